//! Decoding HPACK's Huffman code (RFC 7541 §5.2). The library that has the code takes a few bits at a time.

use std::sync::LazyLock;

use httlib_huffman::encoder::table::ENCODE_TABLE;

/// One look at this many bits finds the symbol of nearly any printable character.
const QUICK_BITS: u32 = 11;
const END: u16 = 256;

struct Codes {
    /// Each code moved to the top of a word, its length and its symbol, in order.
    all: Vec<(u32, u8, u16)>,
    /// The length and the symbol for each beginning. A longer code has the length zero.
    quick: [(u8, u8); 1 << QUICK_BITS],
}

impl Codes {
    fn find(&self, bits: u32) -> (u8, u16) {
        let (_, len, symbol) = self.all[self.all.partition_point(|code| code.0 <= bits) - 1];
        (len, symbol)
    }
}

static CODES: LazyLock<Codes> = LazyLock::new(|| {
    let mut all: Vec<_> = ENCODE_TABLE
        .iter()
        .zip(0..)
        .map(|(&(len, code), symbol)| (code << (32 - len), len, symbol))
        .collect();
    all.sort_unstable();
    let mut codes = Codes { all, quick: [(0, 0); _] };
    codes.quick =
        std::array::from_fn(|start| match codes.find((start as u32) << (32 - QUICK_BITS)) {
            (len, symbol) if u32::from(len) <= QUICK_BITS => (len, symbol as u8),
            _ => (0, 0),
        });
    codes
});

/// Replaces the content of `out`. `None` if `coded` has the end symbol, or is padded wrongly.
pub fn decode(mut coded: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let (codes, mut bits, mut count) = (&*CODES, 0u64, 0);
    out.clear();
    loop {
        while count <= 56
            && let Some(&byte) = coded.split_off_first()
        {
            (bits, count) = (bits | u64::from(byte) << (56 - count), count + 8);
        }
        let (len, symbol) = match codes.quick[(bits >> (64 - QUICK_BITS)) as usize] {
            (0, _) => codes.find((bits >> 32) as u32),
            (len, symbol) => (len, symbol.into()),
        };
        if len > count {
            return (count < 8 && bits.leading_ones() == u32::from(count)).then_some(());
        }
        out.push((symbol != END).then_some(symbol as u8)?);
        (bits, count) = (bits << len, count - len);
    }
}

#[cfg(test)]
mod tests {
    proptest::proptest! {
        #[test]
        fn what_the_library_encodes_comes_back(text: Vec<u8>) {
            let (mut coded, mut back) = (Vec::new(), Vec::new());
            httlib_huffman::encode(&text, &mut coded).unwrap();
            assert_eq!((super::decode(&coded, &mut back), &back), (Some(()), &text));
            coded.push(0xff);
            assert_eq!(super::decode(&coded, &mut back), None);
        }
    }
}

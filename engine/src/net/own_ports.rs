//! The source ports whose replies come back to one shard.
//!
//! Toeplitz's hash is linear: a flow's entry in the RSS table is the XOR of a part for its source
//! port and a part for the rest. So the ports are sorted once into classes by their part. For any
//! addresses and any of the shard's own entries, the class that leads there is then one XOR away.

use std::ops::RangeInclusive;

use super::rss::Rss;

#[derive(Debug)]
pub(super) struct OwnPorts {
    /// Rows with a place for each class. A row has the next port of each, or zero.
    cells: Vec<u16>,
    /// The place in `cells` of each row and own entry, were the rest's part zero.
    turns: Vec<u32>,
    /// The part of each value of each of the last four bytes of our address.
    by_byte: Box<[[u16; 256]; 4]>,
}

impl OwnPorts {
    /// For addresses of `address_len` bytes. `None` if the entry is not some bits of the hash.
    pub fn new(
        rss: &Rss,
        shard: usize,
        ports: RangeInclusive<u16>,
        address_len: usize,
    ) -> Option<Self> {
        let classes = rss.classes()?;
        let own: Vec<usize> = rss.entries_of(shard).collect();
        let (mut cells, mut sizes) = (Vec::new(), vec![0; classes]);
        for port in ports {
            let class = usize::from(rss.part(&port.to_be_bytes(), 2 * address_len + 2));
            cells.resize(cells.len().max((sizes[class] + 1) * classes), 0);
            cells[sizes[class] * classes + class] = port;
            sizes[class] += 1;
        }
        let rows = (0..cells.len()).step_by(classes);
        let turns =
            rows.flat_map(|row| own.iter().map(move |entry| (row + entry) as u32)).collect();
        let by_byte = std::array::from_fn(|at| {
            std::array::from_fn(|value| rss.part(&[value as u8], 2 * address_len - 4 + at))
        });
        (!own.is_empty()).then(|| Self { cells, turns, by_byte: Box::new(by_byte) })
    }

    /// How many turns it takes to go through all.
    pub fn turns(&self) -> u32 {
        self.turns.len() as u32
    }

    /// The port for this `turn` at the address that ends with `local`, or zero if it has none. `rest`
    /// is the part of all else.
    #[inline(always)]
    pub fn port(&self, turn: u32, local: u32, rest: u16) -> u16 {
        let parts = self.by_byte.iter().zip(local.to_be_bytes());
        let class = parts.fold(rest, |class, (parts, byte)| class ^ parts[usize::from(byte)]);
        self.cells[(self.turns[turn as usize] ^ u32::from(class)) as usize]
    }
}

//! A histogram as a report keeps it: in HdrHistogram's own compressed form, which that library's
//! ports in other languages read too. It stays so in memory, where a report then takes about the
//! size of its file.

use std::io::Read;

use base64::prelude::{BASE64_STANDARD, Engine};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Deserializer, Serializer, V2DeflateSerializer};
use serde::de::Error;
use serde::{Deserialize, Serialize};

use crate::stats::empty_histogram;

/// Above the size of a three-digit histogram with nine bytes in each bucket.
const MAX_ENCODED: u64 = 512 * 1024;
const COMPRESSED: &[u8] = &[0x1c, 0x84, 0x93, 0x14];
/// Far more than any run has, and few enough that no sum overflows.
const MAX_SAMPLES: u64 = 1 << 56;

/// An empty one has no bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Distribution(Box<[u8]>);

fn encode(histogram: &Histogram<u64>) -> Vec<u8> {
    let mut bytes = Vec::new();
    V2DeflateSerializer::new().serialize(histogram, &mut bytes).expect("counts stay below 2^63");
    bytes
}

fn sum(digits: u8, parts: &[&Histogram<u64>]) -> Histogram<u64> {
    let mut total = empty_histogram(digits);
    for at in parts.iter().flat_map(|part| part.iter_recorded()) {
        let room = MAX_SAMPLES - total.len();
        total.saturating_record_n(at.value_iterated_to(), at.count_at_value().min(room));
    }
    total
}

impl Distribution {
    /// The samples of `histogram`, exact to `digits`.
    pub fn of(histogram: &Histogram<u64>, digits: u8) -> Self {
        if histogram.is_empty() {
            Self::default()
        } else {
            Self(encode(&sum(digits, &[histogram])).into())
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn histogram(&self) -> Histogram<u64> {
        if self.is_empty() {
            return empty_histogram(3);
        }
        Deserializer::new().deserialize(&mut &self.0[..]).expect("it was checked when it was made")
    }

    pub fn add(&mut self, other: &Self) {
        if self.is_empty() {
            self.clone_from(other);
        } else if !other.is_empty() {
            let (own, other) = (self.histogram(), other.histogram());
            self.0 = encode(&sum(own.sigfig().max(other.sigfig()), &[&own, &other])).into();
        }
    }

    fn decode(text: &str) -> Option<Self> {
        // The library would believe the sizes in the header, so they are checked here first.
        let (compressed, mut plain) = (BASE64_STANDARD.decode(text).ok()?, Vec::new());
        flate2::read::ZlibDecoder::new(compressed.get(8..)?)
            .take(MAX_ENCODED)
            .read_to_end(&mut plain)
            .ok()?;
        let word = |at: usize| Some(u32::from_be_bytes(*plain.get(at..)?.first_chunk()?));
        let digits = u8::try_from(word(12)?).ok().filter(|digits| (2..=3).contains(digits))?;
        let expected = empty_histogram(digits);
        let bounds = [expected.low(), expected.high()].map(u64::to_be_bytes).concat();
        if !compressed.starts_with(COMPRESSED)
            || word(4)? as usize > plain.len()
            || plain.get(16..32)? != bounds
        {
            return None;
        }
        let histogram: Histogram<u64> =
            Deserializer::new().deserialize(&mut &compressed[..]).ok()?;
        let bytes = if histogram.is_empty() { Box::default() } else { compressed.into() };
        (histogram.len() <= MAX_SAMPLES).then_some(Self(bytes))
    }
}

impl Serialize for Distribution {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let bytes = if self.is_empty() { &encode(&self.histogram())[..] } else { &self.0 };
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }
}

impl<'de> Deserialize<'de> for Distribution {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::decode(&String::deserialize(deserializer)?)
            .ok_or_else(|| D::Error::custom("a histogram is damaged"))
    }
}

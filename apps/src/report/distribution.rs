//! A histogram as a report keeps it: only its used buckets in memory, and HdrHistogram's own
//! compressed form in JSON, which that library's ports in other languages read too.

use std::io::Read;

use base64::prelude::{BASE64_STANDARD, Engine};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Deserializer, Serializer, V2DeflateSerializer};
use serde::de::Error;
use serde::{Deserialize, Serialize};

use crate::stats::empty_histogram;

/// Above the size of a three-digit histogram with nine bytes in each bucket.
const MAX_ENCODED: u64 = 512 * 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Distribution {
    /// Two or three, unless it is empty.
    digits: u8,
    /// The top of each used bucket in nanoseconds, rising, and its count.
    buckets: Vec<(u64, u64)>,
}

fn buckets(histogram: &Histogram<u64>) -> Vec<(u64, u64)> {
    histogram.iter_recorded().map(|at| (at.value_iterated_to(), at.count_at_value())).collect()
}

impl Distribution {
    /// The samples of `histogram`, exact to `digits`.
    pub fn of(histogram: &Histogram<u64>, digits: u8) -> Self {
        let exact = Self { digits, buckets: buckets(histogram) };
        if digits == histogram.sigfig() {
            exact
        } else {
            Self { digits, buckets: buckets(&exact.histogram()) }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.buckets.is_empty()
    }

    pub fn count_up_to(&self, nanos: u64) -> u64 {
        self.buckets.iter().take_while(|bucket| bucket.0 <= nanos).map(|bucket| bucket.1).sum()
    }

    pub fn histogram(&self) -> Histogram<u64> {
        let mut histogram = empty_histogram(self.digits.max(2));
        self.buckets.iter().for_each(|&(nanos, count)| histogram.saturating_record_n(nanos, count));
        histogram
    }

    pub fn add(&mut self, other: &Self) {
        self.digits = self.digits.max(other.digits);
        self.buckets.extend(&other.buckets);
        self.buckets = buckets(&self.histogram());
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
        if word(4)? as usize > plain.len() || plain.get(16..32)? != bounds {
            return None;
        }
        let histogram: Histogram<u64> = Deserializer::new().deserialize(&mut &plain[..]).ok()?;
        // Thousands of these can be added up without overflow.
        (histogram.len() < 1 << 48).then(|| Self::of(&histogram, digits))
    }
}

impl Serialize for Distribution {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut bytes = Vec::new();
        V2DeflateSerializer::new()
            .serialize(&self.histogram(), &mut bytes)
            .map_err(serde::ser::Error::custom)?;
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }
}

impl<'de> Deserialize<'de> for Distribution {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::decode(&String::deserialize(deserializer)?)
            .ok_or_else(|| D::Error::custom("a histogram is damaged"))
    }
}

//! See `maar_fuzz::segments`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    maar_fuzz::segments(input);
});

//! See `maar_fuzz::capture`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    maar_fuzz::capture(input);
});

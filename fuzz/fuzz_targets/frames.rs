//! See `maar_fuzz::frames`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    maar_fuzz::frames(input);
});

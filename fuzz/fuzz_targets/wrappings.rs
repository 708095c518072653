//! See `maar_fuzz::wrappings`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    maar_fuzz::wrappings(input);
});

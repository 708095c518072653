//! See `maar_fuzz::tls`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    maar_fuzz::tls(input);
});

//! See `maar_fuzz::http_server`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    maar_fuzz::http_server(input);
});

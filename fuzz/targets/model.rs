#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| crtbench_fuzz::checks::model(bytes));

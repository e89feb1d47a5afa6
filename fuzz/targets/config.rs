//! A configuration file.
#![no_main]

use countersign::internals::Loaded;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Err(report) = Loaded::parse("fuzz.toml".as_ref(), text.to_owned()) {
        assert!(report.contains(": error: "), "refused with no reason");
    }
});

//! A configuration file.

use countersign::internals::Loaded;

pub fn run(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    if let Err(report) = Loaded::parse("fuzz.toml".as_ref(), text.to_owned()) {
        assert!(report.contains(": error: "), "refused with no reason");
    }
}

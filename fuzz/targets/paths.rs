//! A path that takes the open route must not resolve to the closed one.
#![no_main]

use std::sync::LazyLock;

use countersign::internals::Loaded;
use countersign_fuzz::load;
use percent_encoding::percent_decode;

static ROUTES: LazyLock<Loaded> = LazyLock::new(|| load("routes.toml"));

libfuzzer_sys::fuzz_target!(|rest: &str| {
    let path = format!("/{rest}");
    // The request line has already lost its query, and can hold no space.
    if path.contains(|letter| letter <= ' ' || "?#".contains(letter))
        || ROUTES.route(&path) != Some("/")
    {
        return;
    }
    let mut decoded = path.clone().into_bytes();
    for _ in 0..3 {
        assert_ne!(first_segment(&decoded).to_ascii_lowercase(), b"admin", "{path}");
        decoded = percent_decode(&decoded).collect();
    }
});

/// As the most lenient server reads it.
fn first_segment(path: &[u8]) -> &[u8] {
    let mut segments = Vec::new();
    for segment in path.split(|byte| b"/\\".contains(byte)) {
        match segment.split(|&byte| byte == b';').next().unwrap_or_default() {
            b"" | b"." => {}
            b".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    segments.first().copied().unwrap_or_default()
}

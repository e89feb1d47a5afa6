//! A request, tried on a source of each scheme.
#![no_main]

use std::sync::LazyLock;

use countersign::internals::{Loaded, Request};
use countersign_fuzz::{NOW, load};

static SOURCES: LazyLock<Loaded> = LazyLock::new(|| load("schemes.toml"));
static STRANGERS: LazyLock<Loaded> = LazyLock::new(|| load("strangers.toml"));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some(request) = Request::parse(input) {
        SOURCES.verify(&request, NOW);
        assert_eq!(STRANGERS.verify(&request, NOW), 0, "it passes with other keys");
    }
});

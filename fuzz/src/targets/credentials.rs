//! A request, tried on a source of each scheme.

use std::sync::LazyLock;

use countersign::internals::{Loaded, Request};

use crate::shared::{NOW, load};

static SOURCES: LazyLock<Loaded> = LazyLock::new(|| load("schemes.toml"));
static STRANGERS: LazyLock<Loaded> = LazyLock::new(|| load("strangers.toml"));

pub fn run(input: &[u8]) {
    if let Some(request) = Request::parse(input) {
        SOURCES.verify(&request, NOW);
        assert_eq!(STRANGERS.verify(&request, NOW), 0, "it passes with other keys");
    }
}

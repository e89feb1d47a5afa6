//! `explain`'s input, and its search for mistakes.

use std::sync::LazyLock;

use countersign::internals::{Loaded, Request};

use crate::shared::{NOW, load};

static SOURCES: LazyLock<Loaded> = LazyLock::new(|| load("secrets.toml"));

pub fn run(input: &[u8]) {
    // The search takes a thousand times as long as the parser, so most inputs skip it.
    if let Some(request) = Request::parse(input).filter(|_| input.len().is_multiple_of(16)) {
        SOURCES.explain(&request, NOW);
    }
}

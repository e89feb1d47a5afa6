//! The bytes of a connection to the built-in services, and to a forward-auth listener.
#![no_main]

use std::sync::LazyLock;

use countersign::internals::InProcess;
use countersign_fuzz::{check_answer, load};

static GATEWAY: LazyLock<InProcess> =
    LazyLock::new(|| load("services.toml").start().expect("a gateway"));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for listener in 0..2 {
        check_answer(&GATEWAY.converse(listener, input));
    }
});

//! The bytes of a connection to the built-in services, and to a forward-auth listener.

use std::sync::LazyLock;

use countersign::internals::InProcess;

use crate::shared::{check_answer, load};

static GATEWAY: LazyLock<InProcess> =
    LazyLock::new(|| load("services.toml").start().expect("a gateway"));

pub fn run(input: &[u8]) {
    for listener in 0..2 {
        check_answer(&GATEWAY.converse(listener, input));
    }
}

//! The `Date` of both exchange schemes, and the other schemes' times.

use std::sync::LazyLock;

use countersign::internals::{Loaded, Request};

use crate::shared::{NOW, load};

static SOURCES: LazyLock<Loaded> = LazyLock::new(|| load("schemes.toml"));

pub fn run(input: &[u8]) {
    let Ok(date) = str::from_utf8(input) else { return };
    for credential in [
        "Authorization: exchange-crypto rsa:AAAA\nMessage-Id: 1".to_owned(),
        "Authorization: exchange-keyczar a:AAAA".to_owned(),
        format!("Authorization: Hawk id=\"a\", ts=\"{date}\", nonce=\"n\", mac=\"AAAA\""),
        format!("Stripe-Signature: t={date},v1=00"),
    ] {
        let text = format!("POST / HTTP/1.1\nHost: a\n{credential}\nDate: {date}\n");
        let passes = Request::parse(text.as_bytes()).map(|request| SOURCES.verify(&request, NOW));
        assert_eq!(passes.unwrap_or(0), 0);
    }
}

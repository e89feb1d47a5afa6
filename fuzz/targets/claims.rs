//! A token's header and payload on two lines, with a genuine signature.
#![no_main]

use std::sync::LazyLock;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use countersign::internals::{Loaded, Request};
use countersign_fuzz::{NOW, SECRET, load};
use hmac::{Hmac, KeyInit, Mac};

static SOURCES: LazyLock<Loaded> = LazyLock::new(|| load("schemes.toml"));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let parts = input.splitn(2, |&byte| byte == b'\n').map(|part| BASE64.encode(part));
    let signed = parts.collect::<Vec<_>>().join(".");
    let mac = Hmac::<sha2::Sha512>::new_from_slice(SECRET.as_bytes()).expect("a key");
    let signature = BASE64.encode(mac.chain_update(&signed).finalize().into_bytes());
    let text = format!("GET / HTTP/1.1\nHost: a\nAuthorization: Bearer {signed}.{signature}\n");
    SOURCES.verify(&Request::parse(text.as_bytes()).expect("a request"), NOW);
});

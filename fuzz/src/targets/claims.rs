//! A token's header and payload on two lines, with a genuine signature.

use std::sync::LazyLock;

use aws_lc_rs::hmac::HMAC_SHA512;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use countersign::internals::{Loaded, Request};

use crate::shared::{NOW, SECRET, load, mac};

static SOURCES: LazyLock<Loaded> = LazyLock::new(|| load("schemes.toml"));

pub fn run(input: &[u8]) {
    let parts = input.splitn(2, |&byte| byte == b'\n').map(|part| BASE64.encode(part));
    let signed = parts.collect::<Vec<_>>().join(".");
    let signature = BASE64.encode(mac(HMAC_SHA512, SECRET.as_bytes(), signed.as_bytes()));
    let text = format!("GET / HTTP/1.1\nHost: a\nAuthorization: Bearer {signed}.{signature}\n");
    SOURCES.verify(&Request::parse(text.as_bytes()).expect("a request"), NOW);
}

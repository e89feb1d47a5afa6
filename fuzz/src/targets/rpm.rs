//! An RPM package to sign. Signing must keep its main header and payload, and be possible again.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use countersign::internals::InProcess;

use crate::shared::{check_answer, load, sign};

static GATEWAY: LazyLock<InProcess> =
    LazyLock::new(|| load("services.toml").start().expect("a gateway"));

/// Takes and returns a package in base64.
fn signed(package: &str) -> Option<String> {
    let item = format!(r#""keyid":"rpmsign","files":[{{"name":"a.rpm","content":"{package}"}}]"#);
    let answer = sign(&GATEWAY, "files", &item);
    check_answer(&answer);
    let (_, rest) = str::from_utf8(&answer).ok()?.split_once(r#""content":""#)?;
    Some(rest.split_once('"')?.0.to_owned())
}

pub fn run(package: &[u8]) {
    if let Some(once) = signed(&BASE64_STANDARD.encode(package)) {
        assert!(signed(&once).is_some(), "a signed package was refused");
        let once = BASE64_STANDARD.decode(once).expect("base64");
        assert!(content(&once) == content(package), "signing changed the content");
    }
}

/// What follows the lead, the signature header and its padding.
fn content(package: &[u8]) -> &[u8] {
    let number = |at: usize| u32::from_be_bytes(std::array::from_fn(|index| package[at + index]));
    &package[(112 + 16 * number(104) + number(108)).next_multiple_of(8) as usize..]
}

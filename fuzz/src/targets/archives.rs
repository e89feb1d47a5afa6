//! A file to sign. The first byte chooses the signer.

use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use countersign::internals::InProcess;

use crate::shared::{check_answer, load, sign};

static GATEWAY: LazyLock<InProcess> =
    LazyLock::new(|| load("services.toml").start().expect("a gateway"));

pub fn run(input: &[u8]) {
    let Some((kind, file)) = input.split_first() else { return };
    let file = BASE64_STANDARD.encode(file);
    let (route, item) = match kind {
        0 => ("file", format!(r#""keyid":"mar","input":"{file}""#)),
        1 => ("file", format!(r#""keyid":"apk","input":"{file}""#)),
        2 => (
            "files",
            format!(
                r#""keyid":"debsign","files":[{{"name":"a.dsc","content":"YQ=="}},{{"name":"a.changes","content":"{file}"}}]"#
            ),
        ),
        _ => return,
    };
    check_answer(&sign(&GATEWAY, route, &item));
}

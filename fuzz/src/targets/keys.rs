//! A key or certificate. The first byte says how to wrap it, and where to use it.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::shared::parse;

const SIGNER: &str = "[signing]\npermissions.'a:b' = 'a'\n[signing.signers.a]";
const LABELS: [&str; 8] = [
    "PUBLIC KEY",
    "RSA PUBLIC KEY",
    "CERTIFICATE",
    "PRIVATE KEY",
    "RSA PRIVATE KEY",
    "EC PRIVATE KEY",
    "DSA PRIVATE KEY",
    "PGP PRIVATE KEY BLOCK",
];

pub fn run(input: &[u8]) {
    let Some((&kind, key)) = input.split_first() else { return };
    let text = match LABELS.get(usize::from(kind)) {
        Some(label) => format!(
            "-----BEGIN {label}-----\n\n{}\n-----END {label}-----\n",
            BASE64_STANDARD.encode(key)
        ),
        None => String::from_utf8_lossy(key).into_owned(),
    };
    let _ = parse(&match kind {
        0..=2 | 8 => format!(
            "auth.a = {{ scheme = 'exchange-crypto', keys.a = {text:?} }}
            auth.b = {{ scheme = 'http-signature', keys.a = {text:?} }}
            auth.c = {{ scheme = 'client-cert', ca = {text:?} }}"
        ),
        3..=6 => format!("{SIGNER}\ntype = 'mar'\nprivate_key = {text:?}"),
        7 => format!("{SIGNER}\ntype = 'gpg2'\nprivate_key = {text:?}"),
        9 | 10 => {
            let [meta, first] = [(9, "meta"), (10, "1")].map(|(own, name)| match own == kind {
                true => key.to_vec(),
                false => std::fs::read(format!("a.pub/{name}")).expect("a key set"),
            });
            std::fs::write("changed.pub/meta", meta)
                .and(std::fs::write("changed.pub/1", first))
                .expect("a folder");
            "auth.a = { scheme = 'exchange-keyczar', keys.a.dir = 'changed.pub' }".to_owned()
        }
        _ => {
            let source = "auth.a = { scheme = 'jwt', algorithms = ['RS256', 'ES256', 'EdDSA'], jwks_url = 'http://127.0.0.1:1' }";
            return parse(source).expect("a source").publish(key);
        }
    });
}

//! The time that each scheme takes to verify one request, with no network.

use std::path::Path;
use std::process::Command;

use countersign::internals::{Loaded, Request};
use criterion::{Criterion, criterion_group, criterion_main};
use jiff::Timestamp;

/// A name, the kind of key, and the source. `key.*` are the files that `keygen` makes.
const CASES: [(&str, &str, &str); 12] = [
    ("bearer", "token", "scheme = 'bearer', tokens.a.file = 'key.token'"),
    ("hawk", "secret", "scheme = 'hawk', keys.a.file = 'key.secret'"),
    ("signed-url", "secret", "scheme = 'signed-url', secret.file = 'key.secret'"),
    ("webhook", "secret", "scheme = 'webhook', format = 'stripe', secret.file = 'key.secret'"),
    ("jwt/HS512", "secret", "scheme = 'jwt', algorithms = 'HS512', secret.file = 'key.secret'"),
    ("jwt/ES256, remembered", "p256", "scheme = 'jwt', algorithms = 'ES256', key = 'key.pub'"),
    ("http-signature/hmac", "secret", "scheme = 'http-signature', keys.a.file = 'key.secret'"),
    ("http-signature/ed25519", "ed25519", "scheme = 'http-signature', keys.a.file = 'key.pub'"),
    ("http-signature/p256", "p256", "scheme = 'http-signature', keys.a.file = 'key.pub'"),
    ("exchange-crypto/dsa2048", "dsa", "scheme = 'exchange-crypto', keys.a.file = 'key.pub'"),
    ("exchange-crypto/rsa3072", "rsa", "scheme = 'exchange-crypto', keys.a.file = 'key.pub'"),
    ("exchange-keyczar", "keyczar", "scheme = 'exchange-keyczar', keys.a.dir = 'key.pub'"),
];

fn run(folder: &Path, words: &[&str]) -> Vec<u8> {
    let output = Command::new(env!("CARGO_BIN_EXE_countersign"))
        .args(words)
        .current_dir(folder)
        .output()
        .expect("the binary");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn verifiers(criterion: &mut Criterion) {
    for (name, kind, source) in CASES {
        let folder = tempfile::tempdir().expect("a folder");
        let (folder, path) = (folder.path(), folder.path().join("countersign.toml"));
        let text = format!(
            "listen.address = '127.0.0.1:0'\nauth.a = {{ {source} }}\nroute = {{ path = '/', auth = 'a', upstream = 'http://127.0.0.1:1' }}"
        );
        std::fs::write(&path, &text).expect("a file");
        run(folder, &["keygen", kind, "key"]);

        let mut words = vec!["sign", "--curl", "http://example.com/orders?page=2"];
        let private = ["key.key", "key.priv"].into_iter().find(|file| folder.join(file).exists());
        words.extend(private.into_iter().flat_map(|file| ["--key", file]));
        let request = Request::parse(&run(folder, &words)).expect("a request");
        let (config, now) = (Loaded::parse(&path, text).expect("a source"), Timestamp::now());
        criterion.bench_function(name, |bencher| {
            bencher.iter(|| assert_eq!(config.verify(&request, now), 1))
        });
    }
}

criterion_group!(benches, verifiers);
criterion_main!(benches);

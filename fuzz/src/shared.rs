//! What the targets share. They run in the folder that `seeds.py` has filled.

use aws_lc_rs::hmac;
use aws_lc_rs::signature::Ed25519KeyPair;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use countersign::internals::{InProcess, Loaded};
use jiff::Timestamp;
use memchr::memmem;

/// When the seeds were signed.
pub const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);
pub const SECRET: &str = "c2VjcmV0IG9mIHRoZSBzZWVkcw==";

pub fn load(name: &str) -> Loaded {
    let text = std::fs::read_to_string(name).expect("run this with `make fuzz`");
    Loaded::parse(name.as_ref(), text).unwrap_or_else(|report| panic!("{report}"))
}

/// The sources of `NAME.toml`, whose issuer has published `NAME.json`.
pub fn load_with_issuer(name: &str) -> Loaded {
    let loaded = load(&format!("{name}.toml"));
    loaded.publish(&std::fs::read(format!("{name}.json")).expect("a key set"));
    loaded
}

/// The Ed25519 key in `NAME.der`.
pub fn private_key(name: &str) -> Ed25519KeyPair {
    let der = std::fs::read(format!("{name}.der")).expect("a key file");
    Ed25519KeyPair::from_pkcs8_maybe_unchecked(&der).expect("a key")
}

/// A configuration of `rest`, with a listener and a route.
pub fn parse(rest: &str) -> Result<Loaded, String> {
    let start = "listen.address = '127.0.0.1:0'\nroute = { path = '/', auth = 'anonymous', upstream = 'http://127.0.0.1:1' }";
    Loaded::parse("fuzz.toml".as_ref(), format!("{start}\n{rest}"))
}

/// Posts a batch of one item with these fields to `/sign/ROUTE`, and returns the answer.
pub fn sign(gateway: &InProcess, route: &str, fields: &str) -> Vec<u8> {
    let body = format!("[{{{fields}}}]");
    let request = format!(
        "POST /signing/sign/{route} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {SECRET}\r\n\
         Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    gateway.converse(0, request.as_bytes())
}

/// No input may make the gateway fail by itself.
pub fn check_answer(answer: &[u8]) {
    assert!(
        !answer.starts_with(b"HTTP/1.1 5") || answer.starts_with(b"HTTP/1.1 507"),
        "{}",
        String::from_utf8_lossy(answer)
    );
}

/// The parts of an input, which have a zero byte between them. The last one takes all the rest.
pub fn parts<const N: usize>(input: &[u8]) -> [&[u8]; N] {
    let mut parts = input.splitn(N, |&byte| byte == 0);
    std::array::from_fn(|_| parts.next().unwrap_or_default())
}

/// A size of pieces that varies with the input, and cuts it into a few dozen at most.
pub fn step(input: &[u8]) -> usize {
    1 + input.len() / 32 + input.len() % 7
}

pub fn contains(text: &[u8], part: &[u8]) -> bool {
    memmem::find(text, part).is_some()
}

/// Replaces each `$` and letter for which `value` has a text. It also gets all that came before.
pub fn fill(template: &[u8], mut value: impl FnMut(u8, &[u8]) -> Option<String>) -> Vec<u8> {
    let mut pieces = template.split(|&byte| byte == b'$');
    let mut filled = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        match piece.first().and_then(|&letter| value(letter, &filled)) {
            Some(text) => filled.extend(text.as_bytes().iter().chain(&piece[1..])),
            None => filled.extend(b"$".iter().chain(piece)),
        }
    }
    filled
}

pub fn mac(algorithm: hmac::Algorithm, key: &[u8], text: &[u8]) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(algorithm, key), text).as_ref().to_vec()
}

pub fn jws(header: &[u8], claims: &[u8], sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let signed = format!("{}.{}", BASE64.encode(header), BASE64.encode(claims));
    format!("{signed}.{}", BASE64.encode(sign(signed.as_bytes())))
}

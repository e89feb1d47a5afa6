//! A head, the header and claims of a DPoP proof, and a token's claims. The last are tried both as
//! a genuine JWT and as an issuer's answer. `$T` is the token, `$A` its hash and `$P` the proof.

use std::sync::LazyLock;

use aws_lc_rs::hmac::HMAC_SHA512;
use aws_lc_rs::signature::Ed25519KeyPair;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use countersign::internals::Request;
use serde_json::Value as Json;
use sha2::{Digest, Sha256};

use super::signed::SOURCES;
use crate::shared::{NOW, SECRET, fill, jws, mac, parts, private_key};

static KEYS: LazyLock<[Ed25519KeyPair; 2]> = LazyLock::new(|| ["own", "other"].map(private_key));

pub fn run(input: &[u8]) {
    let [head, proof_header, proof_claims, claims] = parts(input);
    let token =
        jws(br#"{"alg":"HS512"}"#, claims, |text| mac(HMAC_SHA512, SECRET.as_bytes(), text));
    let hash = BASE64.encode(Sha256::digest(&token));
    let proof_claims = fill(proof_claims, |letter, _| (letter == b'A').then(|| hash.clone()));
    let request = |key: &Ed25519KeyPair| {
        let head = fill(head, |letter, _| match letter {
            b'T' => Some(token.clone()),
            b'P' => Some(jws(proof_header, &proof_claims, |text| key.sign(text).as_ref().to_vec())),
            _ => None,
        });
        Request::new(&head, b"")
    };
    let Some(genuine) = request(&KEYS[0]) else { return };
    // An issuer's answers are cached by token, so only this input's own token has these claims.
    let is_own = |value: &http::HeaderValue| {
        let mut words = value.as_bytes().split(u8::is_ascii_whitespace);
        words.next_back() == Some(token.as_bytes())
    };
    let has_own_token = genuine.headers().get("authorization").is_some_and(is_own);
    for source in ["bound", "asked", "strict"] {
        let judge = |request: &Request| SOURCES.judge(source, request, claims, 1, NOW);
        if source != "bound" && !has_own_token {
            continue;
        }
        let passed = judge(&genuine);
        assert_eq!(passed, judge(&genuine), "a cache changes the outcome");
        let (Some(_), Ok(claims)) = (passed, serde_json::from_slice::<Json>(claims)) else {
            continue;
        };
        assert!(source == "bound" || claims["active"] == true || claims["active"] == "true");
        assert!(claims["exp"].as_f64().is_none_or(|end| end > NOW.as_second() as f64 - 300.0));
        let has_certificate = genuine.headers().contains_key("x-c");
        assert!(has_certificate || claims["cnf"]["x5t#S256"].is_null(), "it needs a certificate");
        if !claims["cnf"]["jkt"].is_null() {
            let stolen = request(&KEYS[1]).and_then(|request| judge(&request));
            assert_eq!(stolen, None, "it passes with another key's proof");
            let proof: Json = serde_json::from_slice(&proof_claims).expect("a proof");
            assert_eq!(proof["htm"].as_str().map(str::as_bytes), method(head));
        }
    }
}

fn method(head: &[u8]) -> Option<&[u8]> {
    head.trim_ascii_start().split(|&byte| byte == b' ').next()
}

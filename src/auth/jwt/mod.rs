//! JSON Web Tokens, with the algorithms fixed by configuration.

mod claims;
pub mod shaarli;
mod token;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::{HeaderName, HeaderValue};
use jiff::Timestamp;
use serde::Deserialize;
use serde::de::IgnoredAny;

use self::claims::ClaimRules;
use self::token::Token;
use super::{Carrier, Reason, Rejection, Request, Scheme, Verdict, bearer};
use crate::crypto::{Hash, MacKey};
use crate::settings::{List, Secret, Table};

const ALGORITHMS: &[(&str, (&str, Hash))] = &[
    ("HS256", ("HS256", Hash::Sha256)),
    ("HS384", ("HS384", Hash::Sha384)),
    ("HS512", ("HS512", Hash::Sha512)),
];

struct Jwt {
    /// One entry for each allowed algorithm and each secret.
    keys: Vec<(&'static str, MacKey)>,
    rules: ClaimRules,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    crit: Option<IgnoredAny>,
}

pub fn load(table: &mut Table) -> Option<Box<dyn Scheme>> {
    let algorithms = table.require("algorithms", "[\"HS512\"]");
    let algorithms = algorithms.and_then(|value| value.each(|item| item.choice(ALGORITHMS)));
    let secrets = table.require("secret", "{ env = \"APP_SECRET\" }");
    let secrets = secrets.and_then(|value| value.parse::<List<Secret>>());
    let rules = ClaimRules::load(table);

    let mut keys = Vec::new();
    for secret in secrets?.0 {
        let prepared = |&(name, hash)| (name, MacKey::new(hash, secret.expose()));
        keys.extend(algorithms.as_ref()?.iter().map(prepared));
    }
    Some(Box::new(Jwt { keys, rules }))
}

impl Scheme for Jwt {
    fn locate(&self, request: &Request) -> Option<Carrier> {
        bearer::locate(request)
    }

    fn verify(&self, request: &Request, now: Timestamp) -> Result<Verdict, Rejection> {
        let token = Token::split(bearer::token(request)?)?;
        let header: Header = token::object(&decode(token.header, "header")?, "header")?;
        if header.crit.is_some() {
            return Err(Reason::Policy.because("the token has a `crit` extension"));
        }
        let mut keys = self.keys.iter().filter(|(name, _)| *name == header.alg).peekable();
        if keys.peek().is_none() {
            return Err(Reason::BadSignature.because("the token's `alg` is not in `algorithms`"));
        }
        token.check_mac(keys.map(|(_, key)| key))?;
        self.rules.check(&decode(token.payload, "payload")?, now).map(Verdict::from)
    }

    fn challenge(&self) -> Option<HeaderValue> {
        Some(bearer::CHALLENGE)
    }

    fn asserted_headers(&self) -> Vec<HeaderName> {
        self.rules.headers()
    }
}

fn decode(part: &[u8], name: &str) -> Result<Vec<u8>, Rejection> {
    URL_SAFE_NO_PAD.decode(part).map_err(|_| {
        Reason::Unreadable.because(format!("the token's {name} is not unpadded base64url"))
    })
}

#[cfg(test)]
mod tests;

//! Credentials, made by libraries that are not ours.

use std::time::{SystemTime, UNIX_EPOCH};

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, EncodingKey, Header};

use super::{Request, post};

pub const TOKEN: &str = "a-token-of-alice-for-tests";
const SECRET: &str = "a-shared-secret-for-tests";

pub const SOURCES: &str = "
[auth.token]
scheme = 'bearer'
tokens = { alice = 'a-token-of-alice-for-tests', bob = 'a-token-of-bob-for-tests' }
[auth.hawk]
scheme = 'hawk'
keys = { alice = 'a-shared-secret-for-tests' }
bewit = true
[auth.app]
scheme = 'jwt'
algorithms = ['HS512']
secret = 'a-shared-secret-for-tests'
max_age = '9m'
claim_headers = { email = 'X-User' }
[auth.links]
scheme = 'signed-url'
secret = 'a-shared-secret-for-tests'
";

/// The two ways in which a body reaches the upstream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Forwarding {
    Held,
    Streamed,
}

pub const PATHS: [Forwarding; 2] = [Forwarding::Held, Forwarding::Streamed];

impl Forwarding {
    /// Makes the request alice's.
    pub fn sign(self, request: Request) -> Request {
        match self {
            Self::Held => request.hawk(),
            Self::Streamed => request.bearer(TOKEN),
        }
    }

    pub fn post(self, target: &str) -> Request {
        self.sign(post(target, "a body")).chunked(self == Self::Streamed)
    }
}

impl Request {
    pub fn hawk(self) -> Self {
        self.hawk_for("localhost", 80)
    }

    pub fn hawk_for(self, host: &str, port: u16) -> Self {
        let content_type =
            self.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("content-type"));
        let hash = hawk::PayloadHasher::hash(
            content_type.map_or(&[][..], |(_, value)| value),
            hawk::SHA256,
            &self.body,
        )
        .unwrap();
        let (credentials, request) = hawk_request(&self.method, host, port, &self.target);
        let header = request.hash(&hash[..]).request().make_header(&credentials).unwrap();
        self.with("Authorization", format!("Hawk {header}"))
    }
}

pub fn hawk_request<'a>(
    method: &'a str,
    host: &'a str,
    port: u16,
    target: &'a str,
) -> (hawk::Credentials, hawk::RequestBuilder<'a>) {
    let credentials = hawk::Credentials {
        id: "alice".into(),
        key: hawk::Key::new(SECRET, hawk::SHA256).unwrap(),
    };
    (credentials, hawk::RequestBuilder::new(method, host, port, target))
}

pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

pub fn jwt(claims: serde_json::Value) -> String {
    jsonwebtoken::encode(
        &Header::new(Algorithm::HS512),
        &claims,
        &EncodingKey::from_secret(SECRET.as_bytes()).unwrap(),
    )
    .unwrap()
}

pub fn signed_query(expires: u64) -> String {
    let query = format!("expires={expires}&url=a");
    let mac = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), query.as_bytes());
    format!("{query}&signature={}", URL_SAFE_NO_PAD.encode(mac))
}

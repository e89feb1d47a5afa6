//! What the session cookie holds.

use std::io::{Read, Write};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

/// More than the provider's two answers can come to.
const MAX_PROFILE: u64 = 8 << 20;
/// These claims describe a sign-in or its tokens. UserInfo describes the person, who can often edit
/// what it says, so it is not believed on them.
const ABOUT_SIGN_IN: [&str; 15] = [
    "iss",
    "aud",
    "azp",
    "iat",
    "nbf",
    "exp",
    "jti",
    "uti",
    "nonce",
    "sid",
    "auth_time",
    "acr",
    "amr",
    "scope",
    "scp",
];

#[derive(Serialize, Deserialize)]
pub struct Session {
    /// Random, and the same after a refresh.
    pub id: u64,
    /// The only host on which the session counts.
    pub host: String,
    pub started_at: i64,
    pub grant: Grant,
}

/// What the provider has last said.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Grant {
    pub granted_at: i64,
    /// For how many seconds the provider's tokens were valid.
    pub lasts: i64,
    pub refresh_token: Option<String>,
    /// Compressed apart from the rest, so that a cookie's length tells nothing of the refresh token
    /// to someone who can choose a claim.
    #[serde(skip)]
    pub profile: Profile,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Profile {
    /// `None` in a session that a command has made.
    pub id_token: Option<IdToken>,
    /// The claims that add to those of the ID token, or replace them.
    pub more: Map<String, Json>,
}

/// A verified ID token. Its payload is kept decoded, since base64 compresses badly.
#[derive(Clone, Serialize, Deserialize)]
pub struct IdToken {
    pub header: String,
    pub payload: String,
    pub signature: String,
}

impl Session {
    pub fn to_bytes(&self) -> Option<Vec<u8>> {
        let mut head = serde_json::to_vec(self).ok()?;
        head.push(b'\n');
        let mut encoder = DeflateEncoder::new(head, Compression::default());
        encoder.write_all(&serde_json::to_vec(&self.grant.profile).ok()?).ok()?;
        encoder.finish().ok()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (head, rest) = bytes.split_at(memchr::memchr(b'\n', bytes)? + 1);
        let (mut session, mut profile): (Self, _) = (serde_json::from_slice(head).ok()?, vec![]);
        DeflateDecoder::new(rest).take(MAX_PROFILE).read_to_end(&mut profile).ok()?;
        session.grant.profile = serde_json::from_slice(&profile).ok()?;
        Some(session)
    }
}

impl Profile {
    pub fn claims(&self) -> Map<String, Json> {
        let mut claims = self.id_token.as_ref().map(IdToken::claims).unwrap_or_default();
        claims.extend(self.more.clone());
        claims
    }

    /// Takes over what UserInfo says of the person, where it differs from the ID token.
    pub fn add(&mut self, mut info: Map<String, Json>) {
        let known = self.id_token.as_ref().map(IdToken::claims).unwrap_or_default();
        info.retain(|name, _| !ABOUT_SIGN_IN.contains(&name.as_str()));
        // `email_verified` vouches only for the address that came with it.
        match info.get("email") {
            None => drop(info.remove("email_verified")),
            Some(email) if known.get("email") == Some(email) => {}
            Some(_) => drop(info.entry("email_verified").or_insert(Json::Null)),
        }
        self.more.extend(info.into_iter().filter(|(name, claim)| known.get(name) != Some(claim)));
    }
}

impl IdToken {
    pub fn claims(&self) -> Map<String, Json> {
        serde_json::from_str(&self.payload).unwrap_or_default()
    }

    /// The token as the provider wrote it.
    pub fn text(&self) -> String {
        format!("{}.{}.{}", self.header, URL_SAFE_NO_PAD.encode(&self.payload), self.signature)
    }
}

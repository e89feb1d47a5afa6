//! Secrets and keys: written inline, or taken from `{ env = … }` or `{ file = … }`.

use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use secrecy::{ExposeSecret, SecretSlice};

use super::{FromValue, Value, text};

/// Below this length a secret can be guessed offline from one captured request.
const SHORT_SECRET: usize = 16;
const FILE_ENDINGS: [&str; 11] =
    ["secret", "token", "password", "key", "pub", "pem", "crt", "public", "private", "json", "txt"];

/// Bytes that are never empty, never printed, and wiped when dropped.
pub struct Material(SecretSlice<u8>);

/// Material that keys a MAC or serves as a token, and so draws a warning when short.
pub struct Secret(Material);

impl Material {
    /// For values where a bare string is a path, such as a listener's `cert`.
    pub fn from_path_or_reference(value: &Value) -> Option<Self> {
        match value.as_str() {
            Some(text) if !text.contains("-----BEGIN") => {
                value.check(Self::from_file(&value.input()?))
            }
            _ => value.parse(),
        }
    }

    pub fn from_file(path: &Path) -> Result<Self, String> {
        let bytes = text::read_bytes(path)?;
        // Editors end a text file with a newline that is no part of the secret.
        let bytes = match text::decode(&bytes) {
            Some(text) => text.trim_end_matches(['\r', '\n']).into(),
            None => bytes,
        };
        Self::new(bytes).ok_or_else(|| format!("{} is empty", path.display()))
    }

    pub fn from_env(name: &str) -> Result<Self, String> {
        let bytes = std::env::var_os(name).map(OsStringExt::into_vec);
        let bytes = bytes.ok_or_else(|| format!("the environment variable {name} is not set"))?;
        Self::new(bytes).ok_or_else(|| format!("the environment variable {name} is empty"))
    }

    pub fn new(bytes: Vec<u8>) -> Option<Self> {
        (!bytes.trim_ascii().is_empty()).then(|| Self(bytes.into()))
    }

    pub fn expose(&self) -> &[u8] {
        self.0.expose_secret()
    }
}

impl FromValue for Material {
    fn from_value(value: &Value) -> Option<Self> {
        let material = match (value.as_str(), value.has("env"), value.has("file")) {
            (Some(text), ..) => {
                Self::new(text.into()).or_else(|| value.fail("is empty; give it a value"))
            }
            (_, true, false) => value.check(Self::from_env(&value.table()?.get::<String>("env")?)),
            (_, false, true) => {
                return value.check(Self::from_file(&value.table()?.value("file")?.input()?));
            }
            _ => value.fail("write a string, { env = \"NAME\" } or { file = \"path\" }"),
        }?;
        // Either would become a secret that anyone can guess.
        match str::from_utf8(material.expose()) {
            Ok(text) if is_variable(text) => value
                .fail("the text is the secret itself; for a variable, write { env = \"NAME\" }"),
            Ok(text) if is_file_name(text) || value.resolve(text).is_file() => {
                value.fail("the text is the secret itself; for a file, write { file = \"path\" }")
            }
            _ => Some(material),
        }
    }
}

fn is_variable(text: &str) -> bool {
    let in_name = |byte: u8| byte.is_ascii_uppercase() || byte == b'_';
    text.strip_prefix('$').is_some_and(|name| {
        name.starts_with('{') && name.ends_with('}') || name.bytes().all(in_name)
    })
}

fn is_file_name(text: &str) -> bool {
    let has_ending =
        text.rsplit_once('.').is_some_and(|(_, ending)| FILE_ENDINGS.contains(&ending));
    has_ending && !text.contains("://") || text.starts_with("/run/secrets/")
}

impl Secret {
    pub fn expose(&self) -> &[u8] {
        self.0.expose()
    }
}

impl FromValue for Secret {
    fn from_value(value: &Value) -> Option<Self> {
        let material: Material = value.parse()?;
        if material.expose().len() < SHORT_SECRET {
            value.warn(format!(
                "shorter than {SHORT_SECRET} bytes; use a longer one if the clients allow it"
            ));
        }
        if str::from_utf8(material.expose()).is_ok_and(|text| text.trim() != text) {
            value.warn("has white space at one end, which counts as part of it");
        }
        match value.document.alter_secret {
            Some(alter) => {
                Some(Self(alter(material.expose()).and_then(Material::new).unwrap_or(material)))
            }
            None => Some(Self(material)),
        }
    }
}

//! Makes a credential that suits a source.

use std::path::{Path, PathBuf};

use jiff::Timestamp;

use super::edit::quoted;
use crate::auth::{CredentialType, SchemeKind, StarterKey};
use crate::cli::keygen::{Kind, generate};
use crate::cli::output::Outcome;
use crate::crypto::{Hash, pem};

/// Where a source lists its keys.
#[derive(Clone, Copy)]
pub enum Place {
    /// A table of callers.
    ByCaller(&'static str),
    /// Files, each of which names its callers.
    Files(&'static str),
    /// Keys that all callers share.
    Shared(&'static str),
}

const PLACES: [Place; 8] = [
    Place::ByCaller("tokens"),
    Place::ByCaller("keys"),
    Place::ByCaller("fingerprints"),
    Place::Files("htpasswd"),
    Place::Shared("secret"),
    Place::Shared("key"),
    Place::Shared("public_key"),
    Place::Shared("cookie_secret"),
];

pub struct Fresh {
    pub files: Vec<(PathBuf, String)>,
    /// The item for the configuration.
    pub item: String,
    /// The file or folder that the item names.
    pub for_gateway: Option<PathBuf>,
    /// What the caller needs, each with the option of `countersign request` that takes it.
    pub for_caller: Vec<(&'static str, PathBuf)>,
}

impl Place {
    /// `None` if the source lists no keys.
    pub fn of(source: &toml::Value) -> Option<Self> {
        PLACES.into_iter().find(|place| source.get(place.key()).is_some())
    }

    pub fn key(self) -> &'static str {
        let (Self::ByCaller(key) | Self::Files(key) | Self::Shared(key)) = self;
        key
    }
}

/// The kind of key that the source takes. Where it takes several, `asked` chooses.
pub fn kind_for(
    scheme: &SchemeKind,
    source: &toml::Value,
    place: Place,
    asked: Option<Kind>,
) -> Outcome<Kind> {
    use Kind::*;
    let usual = match scheme.starter.key {
        _ if place.key() == "key" => pair_for(source.get("algorithms")),
        _ if place.key() == "public_key" => Ed25519,
        _ if source.get("format").and_then(toml::Value::as_str) == Some("standard") => Whsec,
        StarterKey::Secret | StarterKey::CookieSecret => Secret,
        StarterKey::Token => Token,
        StarterKey::Password => Password,
        StarterKey::Ed25519 => Ed25519,
        StarterKey::Rsa => Rsa,
        StarterKey::Keyczar => Keyczar,
        StarterKey::Certificate => Certificate,
    };
    match asked {
        Some(kind @ (Secret | Ed25519 | P256 | P384 | P521 | Rsa | Dsa))
            if scheme.credential_type == CredentialType::SigningKey =>
        {
            Ok(kind)
        }
        Some(kind) if kind != usual => {
            Err(format!("{} takes no key of that kind; leave out --kind", scheme.name))
        }
        _ => Ok(usual),
    }
}

fn pair_for(algorithms: Option<&toml::Value>) -> Kind {
    let written = algorithms.map(ToString::to_string).unwrap_or_default();
    let kinds = [
        ("Ed", Kind::Ed25519),
        ("ES256", Kind::P256),
        ("ES384", Kind::P384),
        ("ES512", Kind::P521),
    ];
    kinds.into_iter().find(|(name, _)| written.contains(name)).map_or(Kind::Rsa, |(_, kind)| kind)
}

impl Fresh {
    /// Writes nothing yet. The files are in `folder`, and named after `caller`.
    pub fn new(
        kind: Kind,
        caller: &str,
        folder: &Path,
        expires: Option<Timestamp>,
    ) -> Outcome<Self> {
        let stem = free_stem(caller, folder);
        let mut files = generate(kind, &folder.join(&stem))?;
        let named = |ending: &str| format!("{stem}.{ending}");
        let (own, theirs): (_, &[_]) = match kind {
            Kind::Secret | Kind::Whsec => ("secret", &[("--secret-file", "secret")]),
            Kind::Token => ("sha256", &[("--secret-file", "token")]),
            Kind::Password => ("htpasswd", &[("--secret-file", "password")]),
            Kind::Keyczar => ("pub", &[("--key", "priv")]),
            Kind::Certificate => ("pem", &[("--cert", "pem"), ("--key", "key")]),
            _ => ("pub", &[("--key", "key")]),
        };
        let file = quoted(&named(own));
        let mut item = match kind {
            Kind::Token => format!("sha256 = {{ file = {file} }}"),
            Kind::Keyczar => format!("dir = {file}"),
            Kind::Certificate => {
                let certificate = pem::certificates(files[0].1.as_bytes())?.swap_remove(0);
                format!("literal = \"{}\"", hex::encode(Hash::Sha256.of(&certificate)))
            }
            _ => format!("file = {file}"),
        };
        item.extend(expires.map(|time| format!(", expires = {time:.0}")));
        if kind == Kind::Password {
            if caller.contains(':') || caller.starts_with('#') {
                return Err("a user's name holds no colon, and does not start with #".into());
            }
            files[1].1.replace_range(..stem.len(), caller);
        }
        Ok(Self {
            files,
            item: format!("{{ {item} }}"),
            for_gateway: (kind != Kind::Certificate).then(|| folder.join(named(own))),
            for_caller: theirs.iter().map(|&(how, end)| (how, folder.join(named(end)))).collect(),
        })
    }
}

/// A start of a file's name that nothing in the folder has. A caller's name never leads out of it.
fn free_stem(caller: &str, folder: &Path) -> String {
    let safe = |letter: char| if letter.is_ascii_alphanumeric() { letter } else { '-' };
    let stem: String = caller.chars().take(60).map(safe).collect();
    let stem = Some(stem.trim_matches('-')).filter(|stem| !stem.is_empty()).unwrap_or("caller");
    let entries = folder.join(".").read_dir().into_iter().flatten().flatten();
    let names: Vec<_> = entries.map(|it| it.file_name().to_string_lossy().into_owned()).collect();
    let is_free = |stem: &String| !names.iter().any(|name| name.starts_with(&format!("{stem}.")));
    let numbered = (2..).map(|number: u32| format!("{stem}-{number}"));
    [stem.to_owned()].into_iter().chain(numbered).find(is_free).unwrap_or_default()
}

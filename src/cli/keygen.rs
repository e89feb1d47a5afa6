//! `countersign keygen`.

use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use clap::{Args, ValueEnum};
use rcgen::{DnType, KeyPair};

use super::new_files::NewFiles;
use super::output::{Outcome, say};
use crate::auth::keyczar_key_set;
use crate::crypto::{Curve, Hash, KeyKind, PrivateKey, certificate_terms};

#[derive(Args)]
pub struct Options {
    kind: Kind,
    /// What the files are named after. It also names the user, node or host
    name: PathBuf,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Kind {
    /// NAME.secret, for jwt, shaarli, hawk, signed-url, http-signature, cavage, aws-sigv4 and most
    /// webhooks
    Secret,
    /// NAME.token, and its digest in NAME.sha256, for bearer
    Token,
    /// NAME.secret, for Standard Webhooks
    Whsec,
    /// NAME.password, and its bcrypt line in NAME.htpasswd, for basic
    Password,
    /// NAME.key and NAME.pub, as for the next five
    Ed25519,
    P256,
    P384,
    P521,
    /// 3072 bits
    Rsa,
    /// 2048 bits, for exchange-crypto
    Dsa,
    /// The key sets NAME.priv and NAME.pub, for exchange-keyczar
    Keyczar,
    /// NAME.key and a self-signed NAME.pem that lasts two years, for a client or a listener
    Certificate,
}

impl Kind {
    fn endings(self) -> &'static [&'static str] {
        match self {
            Self::Secret | Self::Whsec => &["secret"],
            Self::Token => &["token", "sha256"],
            Self::Password => &["password", "htpasswd"],
            Self::Keyczar => &["priv", "pub"],
            Self::Certificate => &["pem", "key"],
            _ => &["key", "pub"],
        }
    }
}

pub fn run(options: &Options) -> Outcome {
    // `alice.key` names one of the files to make, so it means `alice`.
    let (kind, name) = (options.kind, &options.name);
    let is_ending = |ending: &std::ffi::OsStr| kind.endings().iter().any(|known| ending == *known);
    let names_file = name.extension().is_some_and(is_ending);
    let prefix = if names_file { name.with_extension("") } else { name.clone() };
    NewFiles::save(generate(kind, &prefix)?)?.iter().try_for_each(|path| say(path.display()))
}

/// Makes a key, and returns the path and content of each of its files.
pub fn generate(kind: Kind, prefix: &Path) -> Outcome<Vec<(PathBuf, String)>> {
    let name =
        prefix.file_name().and_then(|name| name.to_str()).ok_or("give a name, such as alice")?;
    let secret = hex::encode(rand::random::<[u8; 32]>());
    let pair = |kind| -> Outcome<_> {
        let key = PrivateKey::generate(kind)?;
        Ok(vec![("key", key.private_pem()?), ("pub", key.public_pem()?)])
    };
    let files = match kind {
        Kind::Secret => vec![("secret", secret)],
        Kind::Token => vec![
            ("token", secret.clone()),
            ("sha256", hex::encode(Hash::Sha256.of(secret.as_bytes()))),
        ],
        Kind::Whsec => {
            vec![("secret", format!("whsec_{}", STANDARD.encode(rand::random::<[u8; 32]>())))]
        }
        Kind::Password if name.contains(':') => return Err("a user's name holds no colon".into()),
        Kind::Password => {
            let hash = bcrypt::hash(&secret[..32], 10).map_err(|error| error.to_string())?;
            vec![("password", secret[..32].to_owned()), ("htpasswd", format!("{name}:{hash}\n"))]
        }
        Kind::Ed25519 => pair(KeyKind::Ed25519)?,
        Kind::P256 => pair(KeyKind::Ecdsa(Curve::P256))?,
        Kind::P384 => pair(KeyKind::Ecdsa(Curve::P384))?,
        Kind::P521 => pair(KeyKind::Ecdsa(Curve::P521))?,
        Kind::Rsa => pair(KeyKind::Rsa(3072))?,
        Kind::Dsa => pair(KeyKind::Dsa)?,
        Kind::Keyczar => ["priv/meta", "priv/1", "pub/meta", "pub/1"]
            .into_iter()
            .zip(keyczar_key_set::generate(name)?)
            .collect(),
        Kind::Certificate => certificate(name)?,
    };
    Ok(files
        .into_iter()
        .map(|(ending, content)| (prefix.with_file_name(format!("{name}.{ending}")), content))
        .collect())
}

fn certificate(name: &str) -> Outcome<Vec<(&'static str, String)>> {
    let now = crate::clock::now();
    let mut terms =
        certificate_terms(&[(DnType::CommonName, name)], now - 300, now + 730 * 86_400)?;
    let hosts = [name]
        .into_iter()
        .filter(|name| name.is_ascii())
        .chain((name == "localhost").then_some("127.0.0.1"));
    let make = || {
        terms.subject_alt_names =
            rcgen::CertificateParams::new(hosts.map(str::to_owned).collect::<Vec<_>>())?
                .subject_alt_names;
        let key = KeyPair::generate()?;
        Ok(vec![("pem", terms.self_signed(&key)?.pem()), ("key", key.serialize_pem())])
    };
    make().map_err(|error: rcgen::Error| error.to_string())
}

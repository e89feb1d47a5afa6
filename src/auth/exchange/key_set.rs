//! Keyczar key-set folders.

use std::path::{Path, PathBuf};

use crypto_bigint::BoxedUint;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use sha1::{Digest, Sha1};

use super::dsa_key::DsaKey;
use crate::auth::encoding::decode_any_base64;
use crate::settings::{Value, read_text};

/// One version of a key.
pub struct Version {
    /// What a signature starts with, to say which version made it.
    pub hash: [u8; 4],
    pub key: DsaKey,
}

#[derive(Deserialize)]
struct Meta {
    #[serde(rename = "type")]
    kind: String,
    versions: Vec<MetaVersion>,
}

#[derive(Deserialize)]
struct MetaVersion {
    #[serde(rename = "versionNumber")]
    number: u32,
}

#[derive(Deserialize)]
struct Numbers {
    p: String,
    q: String,
    g: String,
    y: String,
}

/// Reads `{ dir = "node.pub" }`, or a list of them. As in Keyczar, every listed version verifies.
pub fn load(value: &Value) -> Option<Vec<Version>> {
    let sets = value.each(|set| {
        if !set.has("dir") {
            return set.fail("write { dir = \"node.pub\" }, the folder with the `meta` file");
        }
        set.check(read_set(&set.table()?.get::<PathBuf>("dir")?))
    })?;
    Some(sets.into_iter().flatten().collect())
}

fn read_set(folder: &Path) -> Result<Vec<Version>, String> {
    let meta: Meta = read_json(&folder.join("meta"))?;
    let name = folder.display();
    match meta.kind.as_str() {
        "DSA_PUB" if meta.versions.is_empty() => Err(format!("{name} lists no key version")),
        "DSA_PUB" => {
            let path = |version: &MetaVersion| folder.join(version.number.to_string());
            meta.versions.iter().map(|version| read_version(&path(version))).collect()
        }
        "DSA_PRIV" => Err(format!("{name} is a private key set; give the public one")),
        _ => Err(format!("{name} is not a DSA_PUB key set, the only kind that senders use")),
    }
}

fn read_version(path: &Path) -> Result<Version, String> {
    let Numbers { p, q, g, y } = read_json(path)?;
    let invalid = || format!("{} is not a valid DSA public key", path.display());
    let mut hash = Sha1::new();
    let mut number = |text: String| {
        let bytes = decode_any_base64(text.as_bytes()).ok_or_else(invalid)?;
        let bytes = &bytes[bytes.iter().position(|&byte| byte != 0).ok_or_else(invalid)?..];
        hash.update((bytes.len() as u32).to_be_bytes());
        hash.update(bytes);
        Ok::<_, String>(BoxedUint::from_be_slice_vartime(bytes))
    };
    let (p, q, g, y) = (number(p)?, number(q)?, number(g)?, number(y)?);
    let y = crypto_bigint::Resize::try_resize(y, p.bits_precision()).ok_or_else(invalid)?;
    let key = dsa::Components::from_components(p, q, g)
        .and_then(|components| dsa::VerifyingKey::from_components(components, y))
        .map_err(|_| invalid())?;
    let hash = hash.finalize();
    Ok(Version { hash: std::array::from_fn(|index| hash[index]), key: DsaKey::new(&key)? })
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T, String> {
    serde_json::from_str(&read_text(path)?).map_err(|error| {
        format!("{} is not a Keyczar file (line {})", path.display(), error.line())
    })
}

//! The keys with which an operator describes a sender that has no format of its own.

use http::HeaderName;

use super::layout::{Layout, TimePlace};
use super::notation::{Encoding, TimeFormat};
use super::template::Template;
use crate::crypto::{Algorithm, Hash};
use crate::settings::{Choice, Table, keys};

keys! {
    pub mod keys {
        /// With `"custom"`, this header carries the signature, and you must name it.
        header: HeaderName;
        /// With `"custom"`, this text comes before the signature, such as `"sha256="`.
        prefix: String;
        /// With `"custom"`, this text separates the parts of a header that has several signatures
        /// or a timestamp.
        separator: String = default(",");
        /// With `"custom"`, the signature is written in this encoding.
        encoding: Encoding = default("hex");
        /// With `"custom"`, the signature is made with this algorithm. For `"ed25519"`, a source
        /// needs a `public_key`, and `sign_as` needs a `key`.
        algorithm: Named = default("hmac-sha256");
        /// With `"custom"`, this is the template of the signed text. It must have `{body}`, and may
        /// have `{timestamp}`, `{id}`, `{method}`, `{url}`, `{target}` and `{header:NAME}`.
        signed: String = default("{body}");
        /// With `"custom"`, this header carries `{timestamp}`.
        timestamp_header: HeaderName;
        /// With `"custom"`, this text comes before `{timestamp}` if that is in the signature's
        /// header.
        timestamp_prefix: String;
        /// With `"custom"`, `{timestamp}` is written in this format.
        timestamp_format: TimeFormat = default("seconds");
        /// With `"custom"`, this header carries `{id}`, which stays the same when a delivery is
        /// retried.
        id_header: HeaderName;
        /// With `"custom"`, the secret is decoded from this encoding to get the key.
        secret_encoding: Encoding = described("its text is the key");
    }
}

#[derive(Clone, Copy)]
pub struct Named(Algorithm);

impl Choice for Named {
    const WORDS: &[(&str, Self)] = &[
        ("hmac-sha1", Self(Algorithm::Hmac(Hash::Sha1))),
        ("hmac-sha256", Self(Algorithm::Hmac(Hash::Sha256))),
        ("hmac-sha384", Self(Algorithm::Hmac(Hash::Sha384))),
        ("hmac-sha512", Self(Algorithm::Hmac(Hash::Sha512))),
        ("ed25519", Self(Algorithm::Ed25519)),
    ];
}

pub fn read(table: &mut Table) -> Option<Layout> {
    read_if(true, table)
}

/// Checks the keys that the table has, and reports a missing one only if the layout `is_needed`.
pub fn read_if(is_needed: bool, table: &mut Table) -> Option<Layout> {
    let header = table.require_if(is_needed, &keys::header, "\"X-Signature\"");
    let header = header.and_then(|value| value.parse());
    let signed =
        table.get_with(&keys::signed, |value| value.check(Template::parse(value.string()?)));
    let time = match (table.optional(&keys::timestamp_header), table.value(&keys::timestamp_prefix))
    {
        (Some(_), Some(prefix)) => prefix.fail("give only one of this and `timestamp_header`"),
        (Some(name), None) => Some(TimePlace::Header(name)),
        (None, prefix) => prefix.and_then(|value| value.parse()).map(TimePlace::Item),
    };
    let layout = Layout {
        separator: table.get(&keys::separator),
        prefix: table.optional(&keys::prefix).unwrap_or_default(),
        encoding: table.get(&keys::encoding),
        algorithm: table.get(&keys::algorithm).0,
        signed,
        time,
        time_format: table.get(&keys::timestamp_format),
        id: table.optional(&keys::id_header),
        secret_encoding: table.optional(&keys::secret_encoding),
        aliases: &[],
        header: header?,
    };
    table.itself().check(check(&layout)).map(|()| layout)
}

fn check(layout: &Layout) -> Result<(), &'static str> {
    let is_divided = |prefix: &str| prefix.contains(&layout.separator);
    let mut signed = layout.signed.headers().chain(&layout.id).chain(layout.time_header());
    match (layout.signed.has_timestamp(), &layout.time, layout.signed.has_id(), &layout.id) {
        (true, None, ..) => Err("{timestamp} needs `timestamp_header` or `timestamp_prefix`"),
        (false, Some(_), ..) => {
            Err("anyone can change a time that is not signed; add {timestamp} to `signed`")
        }
        (.., true, None) => Err("{id} needs `id_header`"),
        (.., false, Some(_)) => {
            Err("anyone can change an id that is not signed; add {id} to `signed`")
        }
        (_, Some(TimePlace::Item(prefix)), ..) if is_divided(prefix) => {
            Err("`timestamp_prefix` holds the `separator`; choose another separator")
        }
        _ if is_divided(&layout.prefix) => {
            Err("`prefix` holds the `separator`; choose another separator")
        }
        _ if signed.any(|name| *name == layout.header) => Err(
            "the signature's own header cannot be signed; for a time in it, use `timestamp_prefix`",
        ),
        _ => Ok(()),
    }
}

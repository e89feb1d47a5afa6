//! The `[signing]` table.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::sync::Arc;

use super::permissions::Permissions;
use super::signer::ArchiveLimits;
use super::signers::Named;
use crate::services::source_names::SourceNames;
use crate::settings::{List, Map, Size, Table, keys};

keys! {
    pub mod keys {
        /// Defines the signers by id. An id has up to 64 letters, digits, `-` and `_`.
        signers: Map<Named> = required;
        /// Maps each `"source:subject"` or `"source:*"` to the ids of the signers that it may use.
        /// The first is its default.
        permissions: Map<List<String>> = required;
        /// Limits the size of a signing request's body.
        max_body: Size = default("256MiB");
        /// One request may have at most this many items to sign.
        max_batch: NonZeroUsize = default(256);
        /// An archive to be signed may have at most this many entries.
        max_entries: NonZeroUsize = default(50000);
        /// Limits the unpacked size of an archive to be signed.
        max_unpacked: Size = default("1GiB");
    }
}

pub struct Signing {
    pub(super) signers: BTreeMap<String, Arc<Named>>,
    pub(super) permissions: Permissions,
    pub(super) max_body: u64,
    pub(super) max_batch: usize,
    pub(super) archives: ArchiveLimits,
}

impl Signing {
    pub fn load(table: &mut Table, sources: SourceNames) -> Option<Self> {
        let signers = table.require(
            &keys::signers,
            "{ appkey1 = { type = \"contentsignature\", private_key = … } }",
        );
        let signers: BTreeMap<_, _> = signers
            .iter()
            .flat_map(|value| value.entries())
            .map(|(id, value)| (id, Named::load(id, &value)))
            .collect();
        let permissions =
            table.require(&keys::permissions, "{ \"release:alice\" = [\"appkey1\"] }");
        let permissions = permissions
            .map(|value| Permissions::load(&value, sources, |id| signers.contains_key(id)));
        Some(Self {
            max_body: table.get(&keys::max_body).0,
            max_batch: table.get(&keys::max_batch).get(),
            archives: ArchiveLimits {
                entries: table.get(&keys::max_entries).get(),
                unpacked: table.get(&keys::max_unpacked).0,
            },
            permissions: permissions?,
            signers: signers
                .into_iter()
                .map(|(id, signer)| Some((id.to_owned(), Arc::new(signer?))))
                .collect::<Option<_>>()?,
        })
    }
}

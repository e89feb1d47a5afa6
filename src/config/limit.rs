//! `rate_limit`, on a route or a source.

use crate::settings::{Rate, Table};

pub struct Limit {
    /// Names the counter; it stays the same across reloads.
    pub scope: String,
    pub rate: Rate,
    /// Counts each client address, even for callers who have an identity.
    pub by_address: bool,
}

impl Limit {
    pub(super) fn read(table: &mut Table, scope: String) -> Option<Self> {
        let by = table.value("rate_limit_by");
        if let Some(by) = by.as_ref().filter(|_| !table.itself().has("rate_limit")) {
            by.error("has no effect; add a `rate_limit` or remove it");
        }
        let by_address = by.and_then(|by| by.choice(&[("identity", false), ("address", true)]));
        Some(Self { scope, rate: table.get("rate_limit")?, by_address: by_address == Some(true) })
    }
}

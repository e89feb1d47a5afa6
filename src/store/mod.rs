//! State that outlives a configuration.

mod ledger;
mod nonces;
mod rates;
pub mod records;
mod spool;

pub use ledger::Ledger;
pub use nonces::{Claim, ClaimError};
pub use rates::Bucket;
pub use records::{Records, StoreError};
pub use spool::{Spool, SpoolReader, Spools};

const SHARDS: usize = 64;

/// Unix seconds.
pub fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

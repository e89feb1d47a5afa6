//! State that outlives a configuration.

mod admission_store;
mod claim;
mod delivery;
mod handover;
mod journal;
mod leaving_redis;
mod nonces;
mod rates;
pub mod records;
mod redis;
mod shards;
mod spool;
mod spool_budget;
mod successor;

pub use self::redis::{Redis, RedisSettings, SentinelSettings};
pub use admission_store::AdmissionStore;
pub use claim::{Claim, ClaimError};
pub use delivery::Delivery;
pub use handover::Handover;
pub use nonces::Watch;
pub use rates::Bucket;
pub use records::{Records, StoreError};
pub use spool::{Spool, SpoolReader, Spools};

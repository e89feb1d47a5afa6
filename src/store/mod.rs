//! State that outlives a configuration: used nonces and rate counters.

mod nonces;
mod rates;

pub use nonces::{Claim, ClaimError, Nonces};
pub use rates::{Bucket, Rates};

const SHARDS: usize = 64;

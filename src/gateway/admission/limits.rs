//! Applies `rate_limit` and `failure_limit`.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::auth::Identity;
use crate::config::{Limit, Route, Source};
use crate::refusal::{Cause, Refusal};
use crate::store::{Bucket, Ledger};

#[derive(Clone, Copy)]
pub struct Limiter<'a> {
    ledger: &'a Ledger,
    route: &'a Route,
    address: [u8; 16],
}

impl<'a> Limiter<'a> {
    pub fn new(ledger: &'a Ledger, route: &'a Route, client: IpAddr) -> Self {
        Self { ledger, route, address: Bucket::address(client) }
    }

    /// Refuses an address that has failed too often, before any cryptography is spent on it.
    pub async fn check_failures(&self) -> Result<(), Refusal> {
        let Some(bucket) = self.failures() else { return Ok(()) };
        Box::pin(self.ledger.wait_for(bucket)).await.map_or(Ok(()), |wait| Err(over(wait)))
    }

    /// Fails if other attempts have used up the limit meanwhile.
    pub async fn count_failure(&self) -> Result<(), Refusal> {
        let Some(bucket) = self.failures() else { return Ok(()) };
        Box::pin(self.ledger.take(&[bucket])).await.map_err(|(_, wait)| over(wait))
    }

    fn failures(&self) -> Option<Bucket<'_>> {
        let can_fail = !self.route.access.sources.is_empty() || self.route.service().is_some();
        let limit = self.route.failure_limit.as_ref().filter(|_| can_fail)?;
        Some(Bucket { scope: &limit.scope, caller: &self.address, rate: limit.rate })
    }

    pub async fn count_request(
        &self,
        group: &[Arc<Source>],
        identity: Option<&Identity>,
    ) -> Result<(), Refusal> {
        let limits =
            self.route.limit.iter().chain(group.iter().filter_map(|source| source.limit.as_ref()));
        if limits.clone().next().is_none() {
            return Ok(());
        }
        let name = identity.map(Identity::to_string);
        let buckets = limits.map(|Limit { scope, rate, by_address }| {
            let caller =
                name.as_ref().filter(|_| !by_address).map_or(&self.address[..], String::as_bytes);
            Bucket { scope, caller, rate: *rate }
        });
        let buckets: Vec<Bucket> = buckets.collect();
        Box::pin(self.ledger.take(&buckets)).await.map_err(|(index, wait)| {
            Cause::RateLimited(wait)
                .because(format!("over the `rate_limit` of {}", buckets[index].scope))
        })
    }
}

fn over(wait: Duration) -> Refusal {
    Cause::TooManyFailures(wait).because("this address is over `failure_limit`")
}

//! Applies `rate_limit` and `failure_limit`.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Instant;

use crate::auth::Identity;
use crate::config::{Limit, Route, Source};
use crate::gateway::refusal::{Cause, Refusal};
use crate::store::{Bucket, Rates};

#[derive(Clone, Copy)]
pub struct Limiter<'a> {
    rates: &'a Rates,
    route: &'a Route,
    address: [u8; 16],
}

impl<'a> Limiter<'a> {
    pub fn new(rates: &'a Rates, route: &'a Route, client: IpAddr) -> Self {
        let address = match client {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            // One subscriber holds a whole /64.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & (u128::MAX << 64)),
        };
        Self { rates, route, address: address.octets() }
    }

    /// Refuses an address that has failed too often, before any cryptography is spent on it.
    pub fn check_failures(&self) -> Result<(), Refusal> {
        let Some(bucket) = self.failures() else { return Ok(()) };
        self.rates.peek(bucket, Instant::now()).map_err(|wait| {
            Cause::TooManyFailures(wait).because("this address is over `failure_limit`")
        })
    }

    pub fn count_failure(&self) {
        if let Some(bucket) = self.failures() {
            let _ = self.rates.take(bucket, Instant::now());
        }
    }

    fn failures(&self) -> Option<Bucket<'_>> {
        let limit = self.route.failure_limit.as_ref().filter(|_| !self.route.sources.is_empty())?;
        Some(Bucket { scope: &limit.scope, caller: &self.address, rate: limit.rate })
    }

    pub fn count_request(
        &self,
        source: Option<&Source>,
        identity: Option<&Identity>,
    ) -> Result<(), Refusal> {
        let limits = [self.route.limit.as_ref(), source.and_then(|source| source.limit.as_ref())];
        if limits.iter().all(Option::is_none) {
            return Ok(());
        }
        let now = Instant::now();
        let name = identity.map(|identity| format!("{}:{}", identity.source, identity.subject));
        let buckets = limits.map(|limit| {
            let Limit { scope, rate, by_address } = limit?;
            let caller =
                name.as_ref().filter(|_| !by_address).map_or(&self.address[..], String::as_bytes);
            Some(Bucket { scope, caller, rate: *rate })
        });
        // Both are asked first, so that a request which one refuses costs nothing under the other.
        for step in [Rates::peek, Rates::take] {
            for &bucket in buckets.iter().flatten() {
                step(self.rates, bucket, now).map_err(|wait| {
                    Cause::RateLimited(wait)
                        .because(format!("over the `rate_limit` of {}", bucket.scope))
                })?;
            }
        }
        Ok(())
    }
}

//! From an inspected request to a permit.

mod authenticate;
mod limits;

use std::future::ready;
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

pub use self::authenticate::authenticate;
pub use self::limits::Limiter;
use super::Gateway;
use super::body::{Frame, Source};
use super::client::Client;
use super::inspect::Inspected;
use super::refusal::{Cause, Refusal};
use super::spool::Spool;
use crate::auth::{BodyLength, Nonce, Pending, Permit};
use crate::config::{Config, Route};
use crate::store::Claim;

/// The limit on a held body where the route sets no `max_body`.
pub const MAX_HELD_BODY: u64 = 64 << 20;
/// Bytes per second that a held body must average once `body_timeout` has passed.
const SLOWEST_UPLOAD: u64 = 1024;

/// Holds and checks the body where that is due, then claims the nonces.
pub async fn finish_duties(
    gateway: &Gateway,
    config: &Config,
    route: &Route,
    request: &Inspected<'_>,
    mut pending: Pending,
    client: &mut Client<'_>,
) -> Result<(Permit, Option<Spool>), Refusal> {
    let claim_of = |scheme, Nonce { id, signed_at }| {
        let window = config.replay_window(scheme).as_secs() as i64;
        Claim { id, scheme, signed_at, keep_until: signed_at.saturating_add(window) }
    };
    // Only holding a body of unknown length keeps an oversized one from the upstream.
    let must_measure =
        route.max_body.is_some() && request.length == BodyLength::Unknown && !request.is_grpc();
    let holds = request.length != BodyLength::Empty && (pending.needs_body() || must_measure);

    client.body.limit = route.max_body.unwrap_or(if holds { MAX_HELD_BODY } else { u64::MAX });
    if matches!(request.length, BodyLength::Known(length) if length > client.body.limit) {
        return Err(Cause::BodyTooLarge
            .because(format!("Content-Length is over {} bytes", client.body.limit)));
    }

    let mut watches = Vec::new();
    let mut held = None;
    if holds {
        for &(scheme, nonce) in pending.nonces() {
            watches.push(gateway.nonces.watch(&claim_of(scheme, nonce))?);
        }
        let spool = Spool::new(&gateway.spool, &config.server);
        held = Some(
            Box::pin(hold(spool, request, &mut pending, client, config.server.body_timeout))
                .await?,
        );
    }
    let claim = |scheme, nonce| {
        let now = Timestamp::now().as_second();
        ready(
            gateway
                .nonces
                .claim(&claim_of(scheme, nonce), now, config.server.max_nonces)
                .map_err(Refusal::from),
        )
    };
    Ok((pending.finish(claim).await?, held))
}

async fn hold(
    mut spool: Spool,
    request: &Inspected<'_>,
    pending: &mut Pending,
    client: &mut Client<'_>,
    patience: Duration,
) -> Result<Spool, Refusal> {
    if request.expects_continue() {
        client.responder.send_continue().await.map_err(Refusal::client)?;
    }
    let started = Instant::now();
    while let Frame::Data(chunk) = client.body.next().await.map_err(Refusal::client)? {
        if started.elapsed() > patience + Duration::from_secs(spool.len() / SLOWEST_UPLOAD) {
            return Err(Cause::ClientTimeout.because("the body arrived at under 1 KiB a second"));
        }
        pending.feed(&chunk)?;
        spool.push(&chunk).await?;
    }
    Ok(spool)
}

//! From an inspected request to a permit.

mod authenticate;
mod limits;

pub use self::authenticate::{Authenticated, authenticate};
pub use self::limits::Limiter;
use super::body::{Frame, Source};
use super::client::Client;
use super::inspect::Inspected;
use crate::auth::{BodyLength, Nonce, Pending, Permit, Rejection};
use crate::config::{Config, Route};
use crate::refusal::Refusal;
use crate::services::Context;
use crate::store::{Claim, Spool};

/// The limit on a held body where the route sets no `max_body`.
pub const MAX_HELD_BODY: u64 = 64 << 20;

/// Holds and checks the body where that is due, then claims the nonces.
pub async fn finish_duties(
    context: &Context,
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
    let holds = request.length != BodyLength::Empty && pending.needs_body();
    let usual_limit = route.service().map_or(MAX_HELD_BODY, |service| service.max_body());
    client.body.restrict(route.max_body.unwrap_or(if holds { usual_limit } else { u64::MAX }))?;

    let mut watches = Vec::new();
    let mut held = None;
    if holds {
        for &(scheme, nonce) in pending.nonces() {
            watches.push(context.ledger.watch(&claim_of(scheme, nonce))?);
        }
        held = Some(Box::pin(hold(context, request, client, |chunk| pending.feed(chunk))).await?);
    }
    let claim = |scheme, nonce| {
        let claim = claim_of(scheme, nonce);
        async move { context.ledger.claim(claim).await.map_err(Refusal::from) }
    };
    Ok((pending.finish(claim).await?, held))
}

/// Reads the whole body, and shows each piece to `check`.
pub async fn hold(
    context: &Context,
    request: &Inspected<'_>,
    client: &mut Client<'_>,
    mut check: impl FnMut(&[u8]) -> Result<(), Rejection>,
) -> Result<Spool, Refusal> {
    if request.expects_continue() {
        client.responder.send_continue().await.map_err(Refusal::client)?;
    }
    let mut spool = context.spools.open();
    while let Frame::Data(chunk) = client.body.next().await.map_err(Refusal::client)? {
        check(&chunk)?;
        spool.push(&chunk).await.map_err(Refusal::spool)?;
    }
    Ok(spool)
}

//! A refused request, with what is needed to try variations of it.

use jiff::Timestamp;

use super::budget::{Budget, Cost};
use super::size;
use crate::auth::{CredentialType, Parts, Reason, Rejection, RequestMessage, Verdict};
use crate::config::{Config, Source};
use crate::http::address::BaseUrl;

pub struct Case<'a> {
    pub config: &'a Config,
    pub message: &'a RequestMessage,
    /// `None` if it was not kept.
    pub body: Option<&'a [u8]>,
    /// Those that the client may have had in mind.
    pub addresses: Vec<BaseUrl>,
    pub now: Timestamp,
    pub reader_has_secrets: bool,
}

impl Case<'_> {
    /// How `source` describes the signature of `message`, if that can be checked here.
    pub(super) fn parts(&self, source: &Source, message: &RequestMessage) -> Option<Parts> {
        if size::repeats_a_header(message) {
            return None;
        }
        let parts = source.scheme.parts(&message.request(), self.body.unwrap_or_default())?;
        let lacks_body = self.body.is_none() && parts.needs_body();
        (!lacks_body && !size::has_too_many_fields(&parts)).then_some(parts)
    }

    /// Runs the source's real check. It passes only what has been shown to come from a known key.
    pub(super) fn verify(
        &self,
        source: &Source,
        message: &RequestMessage,
        budget: &Budget,
    ) -> Result<(), Rejection> {
        let (request, scheme) = (message.request(), &*source.scheme);
        let unchecked = || Reason::BadSignature.because("it was not checked");
        let pay = |cost, bytes| budget.spend(cost, bytes).then_some(()).ok_or_else(unchecked);
        scheme.locate(&request).ok_or(Reason::Unreadable.because("it is not where it belongs"))?;
        pay(Cost::PublicKey, 0)?;
        let verdict = scheme.verify(&request, self.now)?;
        if let Verdict::Costly(_) = verdict {
            let is_password = source.kind.credential_type == CredentialType::Password;
            pay(if is_password { Cost::PasswordHash } else { Cost::SlowPublicKey }, 0)?;
        }
        match (verdict.finish()?.body, self.body) {
            (None, _) => Ok(()),
            (Some(mut check), Some(body)) => {
                pay(Cost::Mac, body.len())?;
                check.update(body)?;
                check.finish().map(drop)
            }
            (Some(_), None) => self.parts(source, message).map(drop).ok_or_else(unchecked),
        }
    }
}

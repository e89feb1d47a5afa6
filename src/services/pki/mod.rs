//! The paste service's certificate authority: its routes and who may use them.

mod authority;
mod order;
mod published;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use jiff::Timestamp;
use serde_json::{Value as Json, json};
use tokio::sync::Mutex;
use tracing::{info, warn};

use self::authority::{Authority, DAY, Unlocked};
use self::order::{Order, common_name, proven_key};
use self::published::{Published, SignedList};
use super::call::ServiceCall;
use super::reply::Reply;
use super::service::{AUDIT, Gauge};
use super::source_names::SourceNames;
use super::token_health::TokenHealth;
use crate::auth::Allow;
use crate::clock::now;
use crate::crypto::{SignError, SignerKey};
use crate::refusal::{Cause, Refusal};
use crate::settings::{Defaulted, Key, List, OrOff, Rate, Secret, Value, keys};
use crate::store::records::Certificate;
use crate::store::{Bucket, Records};

keys! {
    pub mod keys {
        /// Encrypts the private key that the gateway generates for the CA. Without it or `ca_key`,
        /// no certificate can be issued.
        ca_password: List<Secret>;
        /// The CA uses this key, such as one [in a hardware token](signing.md#keys-in-hardware), in
        /// place of a generated one.
        ca_key: SignerKey;
        /// An issued certificate is valid for this many days.
        cert_days: NonZeroUsize = default(365);
        /// The CA's own certificate is valid for this many days.
        ca_days: NonZeroUsize = default(3650);
        /// A copy of the CA's revocation list is valid for this many days.
        crl_days: NonZeroUsize = default(7);
        /// These callers may create the CA and request certificates. Write each as
        /// `"source:subject"` or `"source:*"`.
        issuers: List<String> = described("all whom the route admits");
        /// Limits how many certificates each client address may request.
        issue_rate_limit: OrOff<Rate> = default("60 per hour");
    }
}

const STORED: &str = "pki/ca";
const WARNING_INTERVAL: Duration = Duration::from_secs(DAY as u64);

pub struct Pki {
    /// The first password seals the CA's key, and any of them may open it.
    passwords: Arc<[Secret]>,
    key: Option<Arc<SignerKey>>,
    token: Option<TokenHealth>,
    cert_days: i64,
    ca_days: i64,
    crl_days: i64,
    issuers: Option<Allow>,
    issue_rate: Option<Rate>,
    /// Held while the key is opened, so that many callers cause that work once.
    unlocked: Mutex<Option<Arc<Unlocked>>>,
    published: Published,
}

/// `pki` is `None` where the configuration has no `[pki]`.
pub async fn call(pki: Option<&Pki>, call: ServiceCall<'_>) -> Result<Reply, Refusal> {
    let segments = call.segments();
    call.method_in(match segments[1..] {
        [] | ["ca.crt" | "certs" | "crl.pem" | "crl.der"] => "GET, HEAD",
        ["ca" | "issue" | "sign"] | ["revoke", _] => "POST",
        _ => return Err(Refusal::not_found("Not found")),
    })?;
    match (pki, &segments[1..]) {
        (None, []) => Ok(Reply::json(StatusCode::OK, &json!({ "enabled": false }))),
        (None, _) => Err(Refusal::not_found("PKI not enabled")),
        (Some(pki), ["ca"]) => pki.create(call).await,
        (Some(pki), [action @ ("issue" | "sign")]) => pki.issue(call, *action == "sign").await,
        (_, ["ca.crt"]) => Ok(Reply::new(
            StatusCode::OK,
            "application/x-pem-file",
            require_authority(&call).await?.certificate_pem,
        )),
        (_, ["certs"]) => list(&call).await,
        (Some(pki), ["crl.pem"]) => Ok(Reply::new(
            StatusCode::OK,
            "application/x-pem-file",
            pki.revocation_list(&call).await?.pem,
        )),
        (Some(pki), ["crl.der"]) => Ok(Reply::new(
            StatusCode::OK,
            "application/pkix-crl",
            pki.revocation_list(&call).await?.der,
        )),
        (Some(pki), ["revoke", serial]) => {
            revoke(&call, serial).await.inspect(|_| pki.published.note_revocation())
        }
        (Some(pki), _) => pki.status(&call).await,
    }
}

impl Pki {
    pub fn load(value: &Value, sources: SourceNames) -> Option<Self> {
        let mut table = value.table()?;
        if !table.has(&keys::ca_password) && !table.has(&keys::ca_key) {
            value.warn("has no `ca_password`, so no CA can be made and nothing issued");
        }
        let key = table.value(&keys::ca_key).and_then(|value| {
            let key = value.parse()?;
            value.check(key.certificate_algorithm())?;
            Some(Arc::new(key))
        });
        let in_token = key.as_ref().and_then(|key| key.in_token());
        let token = TokenHealth::of(in_token.map(|key| ("the CA".to_owned(), key.clone())));
        let mut days = |key: &'static Key<NonZeroUsize, Defaulted>| {
            table.get_with(key, |value| {
                let days = value.parse()?.get();
                if days <= 36_500 { Some(days as i64) } else { value.fail("use 36500 or fewer") }
            })
        };
        Some(Self {
            key,
            token,
            cert_days: days(&keys::cert_days),
            ca_days: days(&keys::ca_days),
            crl_days: days(&keys::crl_days),
            passwords: table.optional(&keys::ca_password).unwrap_or_default().0.into(),
            issuers: table.value(&keys::issuers).and_then(|value| sources.callers(&value)),
            issue_rate: table.get(&keys::issue_rate_limit).0,
            unlocked: Mutex::default(),
            published: Published::default(),
        })
    }

    /// Empty while there is no CA, or the store does not answer.
    pub async fn gauges(&self, records: &Records) -> Vec<Gauge> {
        let Ok(Some(ca)) = authority(records).await else { return Vec::new() };
        vec![Gauge {
            name: "ca_expiry_timestamp_seconds",
            help: "When the built-in CA's own certificate expires.",
            label: "sha1",
            samples: vec![(ca.fingerprint, ca.expires_at)],
        }]
    }

    /// Warns once a day while the CA's end shortens the certificates that it issues. It never ends.
    pub async fn warn_of_expiry(&self, records: &Records) {
        loop {
            if let Ok(Some(ca)) = authority(records).await
                && ca.expires_at < now() + self.cert_days * DAY
            {
                let end = Timestamp::from_second(ca.expires_at).unwrap_or_default();
                warn!(
                    "the built-in CA is valid only until {end}, and so are its certificates; replace it"
                );
            }
            tokio::time::sleep(WARNING_INTERVAL).await;
        }
    }

    async fn create(&self, mut call: ServiceCall<'_>) -> Result<Reply, Refusal> {
        let exists = || Refusal::public(StatusCode::CONFLICT, "conflict", "CA already exists");
        self.check_issuer(&call)?;
        if self.passwords.is_empty() && self.key.is_none() {
            return Err(Refusal::public(
                StatusCode::INTERNAL_SERVER_ERROR,
                "misconfigured",
                "PKI_CA_PASSWORD not configured",
            ));
        }
        if authority(&call.context.records).await?.is_some() {
            return Err(exists());
        }
        let name = common_name(&mut call).await?.unwrap_or_else(|| "FlaskPaste CA".into());
        let (passwords, key, days) = (self.passwords.clone(), self.key.clone(), self.ca_days);
        let create = move || match key {
            Some(key) => Authority::create_with(name, days, &key),
            None => Authority::create(name, days, passwords[0].expose()),
        };
        let authority = call
            .context
            .pool
            .run(create)
            .await?
            .map_err(|error| refusal("CA generation failed", error))?;
        if !call.context.records.offer_value(STORED, &authority.to_bytes(), None).await? {
            return Err(exists());
        }
        let mut answer = authority.describe();
        answer["message"] = json!("CA generated");
        answer["download"] = json!(format!("{}/pki/ca.crt", call.mount));
        Ok(Reply::json(StatusCode::CREATED, &answer))
    }

    async fn issue(&self, mut call: ServiceCall<'_>, has_csr: bool) -> Result<Reply, Refusal> {
        self.check_issuer(&call)?;
        let authority = require_authority(&call).await?;
        let Order { common_name, request } = match has_csr {
            true => Order::for_request(&mut call).await?,
            false => Order::for_new_key(&mut call).await?,
        };
        // By address, since each certificate would be a new identity with a new allowance.
        if let Some(rate) = self.issue_rate {
            let bucket = Bucket { scope: "pki issue", caller: &Bucket::address(call.client), rate };
            let limited = |(_, wait)| Cause::RateLimited(wait).because("over `issue_rate_limit`");
            call.context.admission_store.take(&[bucket]).await.map_err(limited)?;
        }
        let key = match request {
            Some(request) => Some(call.context.pool.run(move || proven_key(&request)).await??),
            None => None,
        };
        let unlocked = self.key_of(&call, authority).await?;
        let (records, days) = (&call.context.records, self.cert_days);
        let (serial, name) = (records.next_serial().await?, common_name.clone());
        let issue = move || match key {
            Some(key) => unlocked.certify(&key, serial, &name, days),
            None => unlocked.issue(serial, &name, days),
        };
        let issued = call.context.pool.run(issue).await?.map_err(issuance_failed)?;
        let certificate = Certificate {
            serial: format!("{serial:032x}"),
            fingerprint: issued.fingerprint,
            common_name,
            created_at: now(),
            expires_at: issued.expires_at,
            revoked_at: None,
            owner: call.identity().map(ToString::to_string),
            issued_to: call.caller.shown_name(),
        };
        records.add_certificate(&certificate).await?;
        let Certificate { owner, serial, fingerprint, .. } = &certificate;
        let caller = owner.as_deref().unwrap_or("anonymous");
        info!(target: AUDIT, caller, serial, fingerprint, request_id = call.request_id, "issued");
        let mut answer = describe(&certificate);
        answer["message"] = json!("Certificate issued");
        answer["certificate_pem"] = json!(issued.certificate_pem);
        if let Some(key) = issued.private_key_pem {
            answer["private_key_pem"] = json!(key);
        }
        Ok(Reply::json(StatusCode::CREATED, &answer))
    }

    async fn revocation_list(&self, call: &ServiceCall<'_>) -> Result<SignedList, Refusal> {
        let (records, days) = (&call.context.records, self.crl_days);
        let sign = |count| async move {
            let authority = require_authority(call).await?;
            let unlocked = self.key_of(call, authority).await?;
            // An entry stays for one list's life after its certificate's (RFC 5280, section 3.3).
            let revoked = records.revocations(now() - days * DAY).await?;
            let signed = call.context.pool.run(move || unlocked.sign_list(&revoked, count, days));
            signed.await?.map_err(|error| refusal("CRL generation failed", error))
        };
        self.published.current(records, STORED, sign).await
    }

    /// Opens the key again only if the store has another CA than before.
    async fn key_of(
        &self,
        call: &ServiceCall<'_>,
        authority: Authority,
    ) -> Result<Arc<Unlocked>, Refusal> {
        let mut kept = self.unlocked.lock().await;
        if let Some(unlocked) = kept.as_ref().filter(|one| one.belongs_to(&authority)) {
            return Ok(unlocked.clone());
        }
        let unlocked = self.unlock(call, authority).await?;
        *kept = Some(unlocked.clone());
        Ok(unlocked)
    }

    /// If an older password opens the key, it is sealed anew under the first.
    async fn unlock(
        &self,
        call: &ServiceCall<'_>,
        mut authority: Authority,
    ) -> Result<Arc<Unlocked>, Refusal> {
        if let Some(key) = &self.key {
            return authority.unlock_with(key.clone()).map(Arc::new).map_err(issuance_failed);
        }
        let passwords = self.passwords.clone();
        let open = move || {
            authority
                .unlock(&passwords)
                .map(|(unlocked, resealed)| (unlocked, resealed.then(|| authority.to_bytes())))
        };
        let (unlocked, resealed) = call.context.pool.run(open).await?.map_err(issuance_failed)?;
        // The operator may have replaced the CA meanwhile, and the new one must stay.
        if let Some(resealed) = resealed
            && let Some(stored) = call.context.records.value(STORED).await?
            && serde_json::from_slice::<Authority>(&stored).is_ok_and(|ca| unlocked.belongs_to(&ca))
        {
            call.context.records.replace_value(STORED, &stored, &resealed).await?;
        }
        Ok(Arc::new(unlocked))
    }

    async fn status(&self, call: &ServiceCall<'_>) -> Result<Reply, Refusal> {
        let authority = authority(&call.context.records).await?;
        let mut answer = authority.as_ref().map_or_else(
            || json!({ "hint": format!("POST {}/pki/ca to generate CA", call.mount) }),
            Authority::describe,
        );
        (answer["enabled"], answer["ca_exists"]) = (json!(true), json!(authority.is_some()));
        if let Some(token) = &self.token {
            answer["hsm_accessible"] = json!(token.is_accessible().await);
        }
        Ok(Reply::json(StatusCode::OK, &answer))
    }

    fn check_issuer(&self, call: &ServiceCall) -> Result<(), Refusal> {
        match &self.issuers {
            Some(issuers) if !issuers.includes(call.require_identity()?) => {
                Err(Refusal::forbidden("Permission denied"))
            }
            _ => Ok(()),
        }
    }
}

fn issuance_failed(error: impl Into<SignError>) -> Refusal {
    refusal("Certificate issuance failed", error.into())
}

fn refusal(message: &'static str, error: SignError) -> Refusal {
    match error {
        SignError::Failed(why) => Refusal::internal(message, why),
        unavailable => unavailable.into(),
    }
}

async fn authority(records: &Records) -> Result<Option<Authority>, Refusal> {
    let stored = records.value(STORED).await?.map(|bytes| serde_json::from_slice(&bytes));
    stored
        .transpose()
        .map_err(|_| Refusal::internal("Internal server error", "the stored CA is damaged"))
}

async fn require_authority(call: &ServiceCall<'_>) -> Result<Authority, Refusal> {
    authority(&call.context.records).await?.ok_or_else(|| Refusal::not_found("CA not initialized"))
}

async fn list(call: &ServiceCall<'_>) -> Result<Reply, Refusal> {
    let certificates = match call.identity() {
        Some(caller) => {
            call.context
                .records
                .certificates_of(&caller.to_string(), call.caller.fingerprint())
                .await?
        }
        None => Vec::new(),
    };
    let listed: Vec<Json> = certificates.iter().map(describe).collect();
    Ok(Reply::json(StatusCode::OK, &json!({ "count": listed.len(), "certificates": listed })))
}

async fn revoke(call: &ServiceCall<'_>, serial: &str) -> Result<Reply, Refusal> {
    let (caller, records) = (call.require_identity()?.to_string(), &call.context.records);
    let certificate = records
        .certificate_by_serial(serial)
        .await?
        .ok_or_else(|| Refusal::not_found("Certificate not found"))?;
    if certificate.owner != Some(caller)
        && call.caller.fingerprint() != Some(&certificate.fingerprint)
    {
        return Err(Refusal::forbidden("Permission denied"));
    }
    match records.revoke_certificate(serial, now()).await? {
        true => Ok(Reply::json(
            StatusCode::OK,
            &json!({ "message": "Certificate revoked", "serial": serial }),
        )),
        false => {
            Err(Refusal::public(StatusCode::CONFLICT, "conflict", "Certificate already revoked"))
        }
    }
}

fn describe(certificate: &Certificate) -> Json {
    let Certificate { serial, common_name, fingerprint, created_at, expires_at, .. } = certificate;
    let status = match certificate.revoked_at {
        Some(_) => "revoked",
        None if *expires_at < now() => "expired",
        None => "valid",
    };
    let mut json = json!({
        "serial": serial, "common_name": common_name, "fingerprint_sha1": fingerprint,
        "created_at": created_at, "expires_at": expires_at, "status": status,
    });
    if let Some(issued_to) = &certificate.issued_to {
        json["issued_to"] = json!(issued_to);
    }
    json
}

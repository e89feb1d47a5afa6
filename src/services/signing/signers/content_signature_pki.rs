//! `contentsignaturepki`: content signatures by a short-lived leaf of the operator's CA.
//!
//! A leaf's key lives only in memory. Its chain is stored, so any gateway can serve it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use async_trait::async_trait;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use rcgen::DnType;
use rustls::pki_types::CertificateDer;
use tokio::sync::Mutex;

use super::chain_folder::{ChainFolder, local_path};
use super::content_signature::ContentSignature;
use crate::clock::now;
use crate::crypto::{
    Curve, Issuer, KeyKind, PrivateKey, SignError, SignerKey, certificate_terms, parse_certificate,
    pem,
};
use crate::refusal::Refusal;
use crate::services::call::Context;
use crate::services::signing::keys::{Deterministic, ecdsa_keys, read_certificate, read_issuer};
use crate::services::signing::signer::{
    Chain, Item, Job, Operation, Signed, Signer, failed, is_id,
};
use crate::settings::{Keys, Pem, Table, Timeout, keys};

keys! {
    mod keys {
        /// Holds the P-256 or P-384 key of the CA that issues the signer's leaf certificates.
        issuer_key: SignerKey = required;
        /// Holds the certificate of the CA that `issuer_key` belongs to.
        issuer_certificate: Pem = required;
        /// Holds the root certificate, which issued `issuer_certificate` and ends the chain.
        root_certificate: Pem = required;
        /// Each leaf certificate is valid for this long.
        validity: Timeout = default("30d");
        /// Extends a leaf certificate's validity by this much at both ends, to allow for clients'
        /// clocks.
        clock_skew_tolerance: Duration = default("10m");
        /// A leaf certificate's name is this label followed by `.content-signature.mozilla.org`.
        subdomain: String = described("the signer's id");
        /// The URL below which clients fetch the chains. With a `file:` URL this service serves
        /// them, and also those in that folder.
        x5u: String = described("this service");
        /// A folder that gets a copy of each chain, for a web server to publish at `x5u`.
        chain_dir: PathBuf;
    }
}

pub const KEYS: Keys = &[keys::ALL, ecdsa_keys::ALL];

/// How long a chain is still served after its leaf has expired. With a `file:` URL it is kept for
/// good, as in Autograph.
const GRACE: i64 = 30 * 86_400;

struct ContentSignaturePki {
    terms: Arc<Terms>,
    /// The current leaf, and the Unix time at which to renew it.
    leaf: ArcSwapOption<(ContentSignature, i64)>,
    renewing: Mutex<()>,
}

struct Terms {
    id: String,
    host: String,
    issuer: Issuer,
    root: CertificateDer<'static>,
    curve: Curve,
    is_deterministic: bool,
    x5u: Option<String>,
    /// The folder of a `file:` URL.
    earlier_chains: Option<ChainFolder>,
    copies: Option<ChainFolder>,
    validity: i64,
    tolerance: i64,
}

pub fn load(id: &str, table: &mut Table) -> Option<Box<dyn Signer>> {
    let deterministic = Deterministic::read(table);
    let validity = table.get(&keys::validity).0.as_secs() as i64;
    let tolerance = table.get(&keys::clock_skew_tolerance).as_secs() as i64;
    let (x5u, subdomain) = (
        table.optional(&keys::x5u),
        table.optional(&keys::subdomain).unwrap_or_else(|| id.to_owned()),
    );
    let earlier_chains = x5u.as_deref().and_then(local_path).map(ChainFolder);
    let copies = table.optional(&keys::chain_dir).map(ChainFolder);
    let (root, issuer) = (
        read_certificate(table, &keys::root_certificate),
        read_issuer(table, &keys::issuer_key, &keys::issuer_certificate),
    );
    let (root, issuer, place) = (root?, issuer?, table.itself());
    let KeyKind::Ecdsa(curve @ (Curve::P256 | Curve::P384)) = issuer.key.kind() else {
        return place.fail("needs a P-256 or P-384 `issuer_key`");
    };
    if place.check(parse_certificate(&root))?.subject()
        != place.check(parse_certificate(&issuer.certificate))?.issuer()
    {
        return place.fail("`root_certificate` is not the one that issued `issuer_certificate`");
    }
    if !subdomain.split('.').all(|label| is_id(label, 64)) {
        return place.fail("write `subdomain` with letters, digits, - and _");
    }
    let is_deterministic = deterministic.check(issuer.key.kind())?;
    let host = format!("{subdomain}.content-signature.mozilla.org");
    let terms = Terms {
        id: id.to_owned(),
        host,
        issuer,
        root,
        curve,
        is_deterministic,
        x5u: x5u.filter(|_| earlier_chains.is_none()),
        earlier_chains,
        copies,
        validity,
        tolerance,
    };
    Some(Box::new(ContentSignaturePki {
        terms: Arc::new(terms),
        leaf: ArcSwapOption::empty(),
        renewing: Mutex::new(()),
    }))
}

impl Terms {
    /// Issues a leaf. Returns its signer, and the name and text of its chain.
    fn issue(&self, not_after: i64) -> Result<(ContentSignature, String, String), SignError> {
        let name = [
            (DnType::CountryName, "US"),
            (DnType::StateOrProvinceName, "California"),
            (DnType::LocalityName, "Mountain View"),
            (DnType::OrganizationName, "Mozilla Corporation"),
            (DnType::OrganizationalUnitName, "Cloud Services"),
            (DnType::CommonName, &self.host),
        ];
        let key = PrivateKey::generate(KeyKind::Ecdsa(self.curve))?;
        let key = if self.is_deterministic { key.into_deterministic()? } else { key };
        let leaf = self.issuer.issue_for_code(
            certificate_terms(&name, now() - self.tolerance, not_after)?,
            &self.host,
            &key,
        )?;
        let end = Timestamp::from_second(not_after).map_err(|error| error.to_string())?;
        let name = format!("{}-{}.chain", self.host, end.strftime("%Y-%m-%d-%H-%M-%S"));
        let chain = match &self.x5u {
            Some(base) => Chain::At(format!("{}/{name}", base.trim_end_matches('/'))),
            None => Chain::Served(name.clone()),
        };
        let public_key = STANDARD.encode(key.public_der()?);
        let signer = ContentSignature {
            key: SignerKey::Memory(key),
            curve: self.curve,
            public_key,
            chain: Some(chain),
            served: None,
            folder: None,
        };
        Ok((
            signer,
            name,
            pem::encode_chain(&[leaf, self.issuer.certificate.clone(), self.root.clone()]),
        ))
    }

    /// Stores a chain, and copies it to `chain_dir`. Returns false if its name is taken.
    async fn publish(
        &self,
        name: String,
        chain: String,
        not_after: i64,
        context: &Context,
    ) -> Result<bool, Refusal> {
        let kept_until = self.earlier_chains.is_none().then_some(not_after + GRACE);
        let stored_as = self.stored_as(&name);
        if let Some(folder) = self.copies.clone() {
            let chain = chain.clone();
            let added = context.pool.run(move || folder.add(&name, &chain)).await?;
            if !added.map_err(|error| failed(format!("cannot write to `chain_dir`: {error}")))? {
                return Ok(false);
            }
        }
        Ok(context.records.offer_value(&stored_as, chain.as_bytes(), kept_until).await?)
    }

    fn stored_as(&self, name: &str) -> String {
        format!("x5u/{}/{name}", self.id)
    }
}

#[async_trait]
impl Signer for ContentSignaturePki {
    fn operations(&self) -> &'static [Operation] {
        &[Operation::Data, Operation::Hash]
    }

    fn key(&self) -> Option<&SignerKey> {
        Some(&self.terms.issuer.key)
    }

    fn sign(&self, item: &Item, job: &Job) -> Result<Signed, Refusal> {
        self.leaf.load_full().ok_or_else(|| failed("there is no leaf yet"))?.0.sign(item, job)
    }

    /// Renews the leaf halfway through its life, so every signature stays good for the other half.
    async fn prepare(&self, context: &Context) -> Result<(), Refusal> {
        let (_one_at_a_time, terms) = (self.renewing.lock().await, &self.terms);
        // Verifiers of content signatures check the dates of the whole chain.
        if terms.issuer.expires_at < now() {
            return Err(failed("the issuer's certificate has expired"));
        }
        if self.leaf.load().as_ref().is_some_and(|leaf| now() < leaf.1) {
            return Ok(());
        }
        // The name tells only the second of expiry, which another gateway may have taken.
        let usual_end = now() + terms.validity + terms.tolerance;
        for not_after in usual_end..usual_end + 1000 {
            let own = terms.clone();
            let (signer, name, chain) = context.pool.run(move || own.issue(not_after)).await??;
            if terms.publish(name, chain, not_after, context).await? {
                self.leaf.store(Some(Arc::new((signer, now() + terms.validity / 2))));
                return Ok(());
            }
        }
        Err(failed("every name for a new chain is taken"))
    }

    fn needs_records(&self) -> bool {
        true
    }

    async fn chain(&self, name: &str, context: &Context) -> Result<Option<String>, Refusal> {
        if let Some(stored) = context.records.value(&self.terms.stored_as(name)).await? {
            return Ok(String::from_utf8(stored).ok());
        }
        let folder = self.terms.earlier_chains.as_ref().or(self.terms.copies.as_ref());
        Ok(match folder {
            Some(folder) if name.ends_with(".chain") => folder.read(name).await,
            _ => None,
        })
    }
}

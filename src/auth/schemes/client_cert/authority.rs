//! Checks that a certificate was issued by one of a source's CAs.

use std::cell::RefCell;
use std::iter::successors;
use std::time::Duration;

use jiff::Timestamp;
use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, UnixTime};
use sha2::{Digest, Sha256};
use webpki::{EndEntityCert, Error, KeyUsage, VerifiedPath};
use x509_parser::certificate::X509Certificate;
use x509_parser::x509::X509Version;

use super::failure;
use super::name::Folded;
use super::revocation::Revocations;
use crate::auth::certificate::{ClientCertificate, Terms};
use crate::auth::verdict::{Reason, Rejection};
use crate::clock;
use crate::crypto::{parse_certificate, pem};
use crate::http::tls::{self, StandIns};
use crate::settings::{FromValue, HasSchema, Schema, Value};

/// Seconds for which a connection's chain is not walked again.
const RECHECK_AFTER: u64 = 10;

pub struct Authorities {
    certificates: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    /// The certificates that are subject to another's name constraints. A chain must go on past
    /// them, since webpki applies only the constraints on its path.
    subordinates: Vec<CertificateDer<'static>>,
    revocations: Option<Revocations>,
    /// For each certificate, the index of its issuer. It is empty unless there are `revocations`.
    issuers: Vec<Option<usize>>,
    /// A digest of the certificates and lists, so that no verdict outlives a change to either.
    id: [u8; 32],
}

impl HasSchema for Authorities {
    const SCHEMA: Schema = Schema::List(&Schema::Pem);
}

impl FromValue for Authorities {
    fn from_value(value: &Value) -> Option<Self> {
        let certificates = value.each(pem::load_certificates)?.concat();
        let roots = value.check(tls::roots(&certificates))?;
        let id = certificates.iter().fold(Sha256::new(), Sha256::chain_update).finalize().into();
        let subordinates = below_name_constraints(&certificates);
        Some(Self { certificates, roots, subordinates, revocations: None, issuers: Vec::new(), id })
    }
}

impl Authorities {
    /// Adds the revocation lists that `value` names.
    pub fn with_lists(self, value: &Value, grace: Duration) -> Option<Self> {
        let parsed = self.certificates.iter().map(|der| parse_certificate(der));
        let parsed = value.check(parsed.collect::<Result<Vec<_>, _>>())?;
        let revocations = Revocations::load(value, grace, &parsed)?;
        let id = Sha256::new_with_prefix(self.id).chain_update(revocations.id).finalize().into();
        let issuers = parsed.iter().map(|own| issuer_among(&parsed, own)).collect();
        Some(Self { revocations: Some(revocations), issuers, id, ..self })
    }

    pub fn names(&self) -> Vec<rustls::DistinguishedName> {
        self.roots.subjects()
    }

    /// Refuses a certificate that is on one of the lists, without a look at its chain.
    pub fn check_alone(&self, certificate: &ClientCertificate) -> Result<(), Rejection> {
        self.revocations.as_ref().map_or(Ok(()), |lists| lists.check_alone(certificate))
    }

    pub fn recently_vouched_for(
        &self,
        certificate: &ClientCertificate,
        now: Timestamp,
    ) -> Option<Terms> {
        let ((id, at, terms), now) = ((*certificate.vouched.lock())?, now.as_second());
        (id == self.id && at.abs_diff(now) < RECHECK_AFTER && now < terms.until).then_some(terms)
    }

    pub fn vouch_for(
        &self,
        certificate: &ClientCertificate,
        now: Timestamp,
    ) -> Result<Terms, Rejection> {
        let own = self.certificates.iter().position(|own| *own == certificate.leaf);
        let stands_alone =
            parse_certificate(&certificate.leaf).is_ok_and(|leaf| may_stand_alone(&leaf));
        let terms = match own.filter(|_| stands_alone) {
            Some(own) => {
                self.check_alone(certificate)?;
                self.check_path(certificate, &[], own, now)?
            }
            None => self.check_chain(certificate, now)?,
        };
        *certificate.vouched.lock() = Some((self.id, now.as_second(), terms));
        Ok(terms)
    }

    fn check_chain(
        &self,
        certificate: &ClientCertificate,
        now: Timestamp,
    ) -> Result<Terms, Rejection> {
        let intermediates = [&certificate.intermediates[..], &self.subordinates[..]].concat();
        let shown = StandIns::new(&certificate.leaf, &intermediates);
        let leaf =
            EndEntityCert::try_from(&shown.leaf).map_err(|error| untrusted(certificate, error))?;
        // webpki offers each path that it has verified, until one is accepted.
        let last = RefCell::new(None);
        let accepts = |path: &VerifiedPath| {
            let anchor = self.roots.roots.iter().position(|root| std::ptr::eq(root, path.anchor()));
            let anchor = anchor.filter(|&own| !self.subordinates.contains(&self.certificates[own]));
            let between = path.intermediate_certificates().map(|one| one.der());
            let below: Vec<_> = [certificate.leaf[..].into()].into_iter().chain(between).collect();
            let outcome =
                self.check_path(certificate, &below, anchor.ok_or(Error::UnknownIssuer)?, now);
            let is_accepted = outcome.is_ok();
            last.replace(Some(outcome));
            is_accepted.then_some(()).ok_or(Error::UnknownIssuer)
        };
        let failure_at = |second: i64| {
            let time = UnixTime::since_unix_epoch(Duration::from_secs(second.unsigned_abs()));
            shown.verify(|algorithms| {
                let (roots, usage) = (&self.roots.roots, KeyUsage::client_auth());
                let chain = &shown.intermediates;
                leaf.verify_for_usage(algorithms, roots, chain, time, usage, None, Some(&accepts))
                    .err()
            })
        };
        let failure = match failure_at(now.as_second()) {
            // A stream is judged as of its admission, and a subordinate may have been renewed since.
            Some(Error::CertNotValidYet { .. }) if !self.subordinates.is_empty() => {
                failure_at(clock::now())
            }
            failure => failure,
        };
        match (failure, last.into_inner()) {
            (None, Some(outcome)) => outcome,
            (_, Some(Err(rejection))) => Err(rejection),
            (failure, _) => Err(untrusted(certificate, failure.unwrap_or(Error::UnknownIssuer))),
        }
    }

    /// Checks what webpki leaves out of a path: the certificates `below`, from the leaf upwards, and
    /// then the one at index `anchor` in `ca`.
    fn check_path(
        &self,
        certificate: &ClientCertificate,
        below: &[CertificateDer],
        anchor: usize,
        now: Timestamp,
    ) -> Result<Terms, Rejection> {
        let refuse = |error| untrusted(certificate, error);
        // A root in `ca` can revoke an intermediate that is there too. The count ends a circle.
        let above = successors(Some(anchor), |&own| *self.issuers.get(own)?);
        let above = above.take(self.certificates.len()).map(|own| &self.certificates[own][..]);
        let path = below.iter().map(|der| &der[..]).chain(above).map(parse_certificate);
        let path = path.collect::<Result<Vec<_>, _>>().map_err(|_| refuse(Error::BadDer))?;
        let (leaf, issuers) = (&path[0], &path[1..=below.len()]);
        // webpki takes all of `ca` for authorities. One holder there must not issue for another.
        if issuers.last().is_some_and(|top| !may_issue(top)) {
            return Err(refuse(Error::EndEntityUsedAsCa));
        }
        check_limits(issuers, now.as_second()).map_err(|why| fails(certificate, why))?;
        let is_constrained = issuers.iter().any(has_name_constraints);
        // Constraints apply to a subjectAltName, which version 1 cannot have.
        if leaf.version() != X509Version::V3 && is_constrained {
            return Err(refuse(Error::NameConstraintViolation));
        }
        let until = match &self.revocations {
            Some(lists) => lists.check_path(&path, now.as_second())?,
            None => i64::MAX,
        };
        Ok(Terms { is_constrained, until })
    }
}

fn untrusted(certificate: &ClientCertificate, error: Error) -> Rejection {
    fails(certificate, &failure::explain(&error))
}

fn fails(certificate: &ClientCertificate, why: &str) -> Rejection {
    let sha1 = hex::encode(certificate.sha1);
    Reason::BadCertificate.because(format!("certificate {sha1} fails against `ca`: {why}"))
}

/// The index of the certificate's issuer. Where the signature cannot be checked, as with SHA-1, the
/// name is enough if only one key has it.
fn issuer_among(all: &[X509Certificate], own: &X509Certificate) -> Option<usize> {
    let by_name = || {
        let mut named = all.iter().enumerate().filter(|(_, other)| may_be_named_by(other, own));
        let (index, first) = named.next()?;
        named.all(|(_, other)| other.public_key().raw == first.public_key().raw).then_some(index)
    };
    all.iter()
        .position(|other| has_issued(other, own))
        .or_else(|| all.iter().position(|other| has_signed(other, own)))
        .or_else(by_name)
}

/// Whether the certificate names `issuer`, and not itself, in any spelling (RFC 5280, 7.1).
fn may_be_named_by(issuer: &X509Certificate, certificate: &X509Certificate) -> bool {
    certificate.subject().as_raw() != certificate.issuer().as_raw()
        && Folded::new(certificate.issuer()) == Folded::new(issuer.subject())
}

fn has_issued(issuer: &X509Certificate, certificate: &X509Certificate) -> bool {
    issuer.subject().as_raw() == certificate.issuer().as_raw() && has_signed(issuer, certificate)
}

/// A certificate that is signed with its own key has no issuer here.
fn has_signed(issuer: &X509Certificate, certificate: &X509Certificate) -> bool {
    let key = issuer.public_key().raw;
    key != certificate.public_key().raw
        && tls::is_signed_by(
            key,
            certificate.tbs_certificate.as_ref(),
            &certificate.signature_value.data,
        )
}

/// Those of `all` that one with name constraints has issued, directly or through others of them.
fn below_name_constraints(all: &[CertificateDer<'static>]) -> Vec<CertificateDer<'static>> {
    let parsed: Vec<_> =
        all.iter().filter_map(|der| Some((der, parse_certificate(der).ok()?))).collect();
    let mut issuers: Vec<_> =
        parsed.iter().map(|(_, own)| own).filter(|own| has_name_constraints(own)).collect();
    // A signature that cannot be checked, such as one with SHA-1, must not lift the constraints.
    let is_unproven =
        |own: &X509Certificate| !parsed.iter().any(|(_, other)| has_issued(other, own));
    let mut found = Vec::<CertificateDer<'static>>::new();
    while let Some(issuer) = issuers.pop() {
        for &(der, ref own) in &parsed {
            let is_named = may_be_named_by(issuer, own);
            // The issuer's name may be spelled in another way, so its signature is enough.
            if !found.contains(der) && (has_signed(issuer, own) || (is_named && is_unproven(own))) {
                found.push(der.clone());
                issuers.push(own);
            }
        }
    }
    found
}

/// Whether a certificate in `ca` may itself be a client's, although it may be marked as a CA.
fn may_stand_alone(own: &X509Certificate) -> bool {
    let usage = own.extended_key_usage();
    usage.is_ok_and(|usage| usage.is_none_or(|usage| usage.value.client_auth))
        && !has_name_constraints(own)
}

/// Old roots have no basicConstraints. As in OpenSSL, one counts as an authority if its keyUsage
/// says so, or if it is of version 1 and names itself as its issuer.
fn may_issue(own: &X509Certificate) -> bool {
    match (own.basic_constraints(), own.key_usage()) {
        (Ok(Some(constraints)), _) => constraints.value.ca,
        (Ok(None), Ok(Some(usage))) => usage.value.key_cert_sign(),
        _ => own.version() == X509Version::V1 && own.subject().as_raw() == own.issuer().as_raw(),
    }
}

/// Holds `issuers`, from the leaf's upwards, to the limits in their own certificates. webpki reads
/// no keyUsage, and none of these limits in a certificate from `ca`.
fn check_limits(issuers: &[X509Certificate], now: i64) -> Result<(), &'static str> {
    let mut usages = issuers.iter().filter_map(|one| one.key_usage().ok().flatten());
    if usages.any(|usage| !usage.value.key_cert_sign()) {
        return Err("an authority in its chain may not sign certificates; issue that with \
                    keyUsage=keyCertSign");
    }
    let Some((top, between)) = issuers.split_last() else { return Ok(()) };
    let dates = top.validity();
    // A stream is judged as of its admission, and the authority may have been renewed since.
    if dates.not_before.timestamp() > now.max(clock::now()) || dates.not_after.timestamp() < now {
        return Err("its authority there is outside its validity dates; add a current \
                    certificate of that authority");
    }
    if let Ok(Some(usage)) = top.extended_key_usage()
        && !(usage.value.client_auth || usage.value.any)
    {
        return Err("its authority there is not for client use; issue that with \
                    extendedKeyUsage=clientAuth");
    }
    // A certificate that an authority gives its own new key does not count (RFC 5280, 4.2.1.9).
    let depth =
        between.iter().filter(|one| one.subject().as_raw() != one.issuer().as_raw()).count();
    if let Ok(Some(constraints)) = top.basic_constraints()
        && constraints.value.path_len_constraint.is_some_and(|limit| depth > limit as usize)
    {
        return Err("it has more intermediates than its authority's pathlen allows; if you \
                    trust the one that issued it, add that to `ca`");
    }
    Ok(())
}

fn has_name_constraints(authority: &X509Certificate) -> bool {
    !matches!(authority.name_constraints(), Ok(None))
}

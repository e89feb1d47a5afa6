//! Judges certificates by a source's revocation lists.

use std::collections::HashMap;
use std::iter::Chain;
use std::slice::Iter;
use std::time::Duration;

use jiff::Timestamp;
use sha2::{Digest, Sha256};
use x509_parser::certificate::X509Certificate;

use super::list::RevocationList;
use super::name::Folded;
use crate::auth::certificate::ClientCertificate;
use crate::auth::verdict::{Reason, Rejection};
use crate::clock::now;
use crate::crypto::pem;
use crate::settings::{Material, Value};

pub struct Revocations {
    by_issuer: HashMap<Folded, Vec<RevocationList>>,
    /// Seconds for which a list counts after its `nextUpdate`.
    grace: i64,
    /// Tells these lists and terms from others.
    pub id: [u8; 32],
}

impl Revocations {
    /// A list that is out of date draws only a warning, so that other routes still start.
    pub fn load(value: &Value, grace: Duration, authorities: &[X509Certificate]) -> Option<Self> {
        let files = value.each(|item| {
            let file = Material::from_path_or_reference(item)?;
            let lists = item.check(pem::all_or_der(file.expose(), "CRL"))?;
            let read = |der: &Vec<u8>| item.check(read_list(der, authorities));
            lists.iter().map(read).collect::<Option<Vec<_>>>()
        })?;
        let grace = grace.as_secs() as i64;
        let mut id = Sha256::new_with_prefix(grace.to_be_bytes());
        let mut by_issuer = HashMap::<_, Vec<_>>::new();
        for list in files.into_iter().flatten() {
            id.update(list.digest);
            by_issuer.entry(Folded::read(&list.issuer)).or_default().push(list);
        }
        let loaded = Self { by_issuer, grace, id: id.finalize().into() };
        loaded.warn(value, authorities);
        Some(loaded)
    }

    fn warn(&self, value: &Value, authorities: &[X509Certificate]) {
        let newest =
            self.by_issuer.values().filter_map(|lists| lists.iter().max_by_key(|list| due(list)));
        for list in newest.filter(|list| due(list) < now()) {
            let effect = match self.end_of(list) <= now() {
                true => "its certificates are refused",
                false => "its certificates will be refused when `crl_grace` ends",
            };
            value.warn(format!("{}, so {effect}; get a new one", out_of_date(list)));
        }
        for authority in authorities.iter().filter(|authority| authority.is_ca()) {
            let name = authority.subject();
            let is_above_another =
                authorities.iter().any(|other| other.issuer() == name && other.subject() != name);
            if self.of(name.as_raw()).is_empty() && !is_above_another {
                value.warn(format!(
                    "has no list from \"{name}\", so the clients' certificates that it issued itself \
                     are refused; add its list, or add its intermediates to `ca`"
                ));
            }
        }
    }

    /// For a certificate that is accepted without its chain, and so is looked up by its issuer's name.
    pub fn check_alone(&self, certificate: &ClientCertificate) -> Result<(), Rejection> {
        self.check_by_name("the certificate", &certificate.issuer, &certificate.serial)
    }

    fn check_by_name(&self, what: &str, issuer: &[u8], serial: &[u8]) -> Result<(), Rejection> {
        match self.of(issuer).iter().find(|list| list.has(serial)) {
            Some(list) => Err(revoked(what, serial, list)),
            None => Ok(()),
        }
    }

    /// Judges a verified path, in which each certificate is followed by its issuer. The leaf needs
    /// a list, and an intermediate is checked if there is one. Returns the Unix second from which
    /// the answer no longer holds.
    pub fn check_path(&self, path: &[X509Certificate], now: i64) -> Result<i64, Rejection> {
        let links = || path.iter().zip(path.iter().skip(1)).enumerate();
        // Revocations come first, since they are final whatever the state of the other lists.
        for (depth, (certificate, issuer)) in links() {
            let serial = certificate.serial.to_bytes_be();
            let mut lists = self.of_link(certificate, issuer);
            if let Some(list) = lists.find(|list| list.has(&serial) && list.is_signed_by(issuer)) {
                let what = if depth == 0 { "the certificate" } else { "an intermediate" };
                return Err(revoked(what, &serial, list));
            }
        }
        // If the path ends at an intermediate, its issuer's key is unknown, and the name must do.
        if let Some(top) = path.last().filter(|top| top.issuer() != top.subject()) {
            self.check_by_name(
                "an intermediate",
                top.issuer().as_raw(),
                &top.serial.to_bytes_be(),
            )?;
        }
        let mut end = i64::MAX;
        for (depth, (certificate, issuer)) in links() {
            let lists = self.of_link(certificate, issuer);
            let covering: Vec<_> = lists.filter(|list| list.covers(certificate)).collect();
            if covering.is_empty() && depth > 0 {
                continue;
            }
            let genuine = covering.into_iter().filter(|list| list.is_signed_by(issuer));
            let newest = genuine.max_by_key(|list| due(list)).ok_or_else(|| {
                Reason::RevocationUnknown.because(format!(
                    "`crl` has no list that \"{}\" signed for the certificate; add one",
                    issuer.subject()
                ))
            })?;
            end = end.min(self.end_of(newest));
            if end <= now {
                let detail = format!("{}; get a new one, and reload", out_of_date(newest));
                return Err(Reason::RevocationUnknown.because(detail));
            }
        }
        Ok(end)
    }

    /// The lists under the issuer's name, as either of the two certificates gives it.
    fn of_link(
        &self,
        certificate: &X509Certificate,
        issuer: &X509Certificate,
    ) -> Chain<Iter<'_, RevocationList>, Iter<'_, RevocationList>> {
        let (named, own) = (certificate.issuer().as_raw(), issuer.subject().as_raw());
        let respelled = if named == own { &[][..] } else { self.of(own) };
        self.of(named).iter().chain(respelled.iter())
    }

    fn of(&self, issuer: &[u8]) -> &[RevocationList] {
        self.by_issuer.get(&Folded::read(issuer)).map_or(&[], Vec::as_slice)
    }

    /// The first Unix second at which the list no longer counts.
    fn end_of(&self, list: &RevocationList) -> i64 {
        due(list).saturating_add(self.grace + 1)
    }
}

fn read_list(der: &[u8], authorities: &[X509Certificate]) -> Result<RevocationList, String> {
    let list = RevocationList::parse(der)?;
    let mut named =
        authorities.iter().filter(|one| one.subject().as_raw() == list.issuer).peekable();
    if named.peek().is_some() && !named.any(|authority| list.is_signed_by(authority)) {
        return Err(format!(
            "the list of \"{}\" is not signed by that authority in `ca`, or is signed with SHA-1",
            list.issuer_text
        ));
    }
    Ok(list)
}

fn due(list: &RevocationList) -> i64 {
    list.next_update.unwrap_or(i64::MAX)
}

fn out_of_date(list: &RevocationList) -> String {
    let since = Timestamp::from_second(due(list)).unwrap_or(Timestamp::MIN);
    format!("the list of \"{}\" has been out of date since {since}", list.issuer_text)
}

fn revoked(what: &str, serial: &[u8], list: &RevocationList) -> Rejection {
    let (issuer, serial) = (&list.issuer_text, hex::encode_upper(serial));
    Reason::Revoked.because(format!("\"{issuer}\" has revoked {what}, serial number {serial}"))
}

//! Verifies the formats that sign the body's own bytes, which are all but Twilio's and GitLab's
//! plain token.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::HeaderName;
use jiff::Timestamp;

use super::format::Format;
use super::key::{Check, Key};
use super::linear::TimeScanner;
use super::outcome::{check_signer, keep, longest_lived, nonce};
use crate::auth::checks::check_skew;
use crate::auth::keys::{KeyInfo, Listed};
use crate::auth::parts::{KeyCheck, Location, Parts};
use crate::auth::request::Request;
use crate::auth::scheme::{Assumed, Explanation, Scheme};
use crate::auth::verdict::{BodyCheck, Carrier, Nonce, Reason, Rejection, Verdict, Verified};
use crate::auth::webhook_layout::Layout;
use crate::crypto::{Algorithm, Hash, SignatureCheck, Usage};

const SHOPIFY_TOPIC: HeaderName = HeaderName::from_static("x-shopify-topic");
/// Each Ed25519 signature costs a pass over the body.
const MAX_PUBLIC_SIGNATURES: usize = 4;

pub struct SignedBody {
    format: Format,
    layout: Layout,
    keys: Vec<Listed<Key>>,
    max_skew: Duration,
    is_remembered: bool,
}

struct Delivery {
    keys: Vec<Listed<Key>>,
    claimed: Vec<Vec<u8>>,
    /// The signed text so far, if the keys are public ones. A MAC takes it as it comes.
    kept: Option<Vec<u8>>,
    /// What is signed after the body.
    after: Vec<u8>,
    signer: OnceLock<Option<Arc<KeyInfo>>>,
    id: Option<String>,
    /// A custom template may let the same signed text be divided so that it has another id.
    can_id_move: bool,
    /// Tells apart events that have one body.
    topic: Vec<u8>,
    time: Option<i64>,
    time_in_body: Option<TimeScanner>,
    now: Timestamp,
    max_skew: Duration,
    is_remembered: bool,
}

impl SignedBody {
    pub fn new(
        format: Format,
        layout: Layout,
        mut keys: Vec<Listed<Key>>,
        max_skew: Duration,
        is_remembered: bool,
    ) -> Self {
        // Each key claims a nonce, so a repeated one would take every delivery for a replay.
        keys.sort_by_key(|key| key.fingerprint);
        keys.dedup_by_key(|key| key.fingerprint);
        Self { format, layout, keys, max_skew, is_remembered }
    }

    /// Shopify can send one body under several topics, and each is an event of its own. The topic
    /// is not signed, so its spelling must not count.
    fn topic(&self, request: &Request) -> Result<Vec<u8>, Rejection> {
        let topic = match self.format {
            Format::Shopify => request.single(&SHOPIFY_TOPIC)?.unwrap_or_default(),
            _ => "",
        };
        let letters = topic.bytes().filter(u8::is_ascii_alphanumeric);
        Ok(letters.map(|letter| letter.to_ascii_lowercase()).collect())
    }
}

impl Scheme for SignedBody {
    fn locate(&self, request: &Request) -> Option<Carrier> {
        self.layout.locate(request).map(Carrier::Header)
    }

    fn locations(&self) -> Vec<Location> {
        super::parts::locations(&self.layout)
    }

    fn parts(&self, request: &Request, _body: &[u8]) -> Option<Parts> {
        super::parts::of(self.format, &self.layout, self.max_skew, request)
    }

    fn key_checks(&self, _id: Option<&str>) -> Vec<KeyCheck> {
        let check = |key: &Listed<Key>| {
            let Check::Signature(verifier) = key.check.clone() else { return None };
            let verify = move |text: &[u8], signature: &[u8]| verifier.verify(text, signature);
            let check = SignatureCheck::new("Ed25519".into(), Usage::Always, 64, Box::new(verify));
            Some(KeyCheck { owner: None, check })
        };
        self.keys.iter().filter_map(check).collect()
    }

    fn verify(&self, request: &Request, now: Timestamp) -> Result<Verdict, Rejection> {
        let (layout, headers) = (&self.layout, self.layout.read(request)?);
        let time = headers.time.map(|text| layout.time_format.parse(text)).transpose()?;
        if let Some(time) = time {
            check_skew("the timestamp", time, now, self.max_skew.as_secs())?;
        }
        let is_public = layout.algorithm == Algorithm::Ed25519;
        let claimed = headers.signatures.iter();
        let claimed = claimed.filter_map(|text| layout.encoding.decode(text.as_bytes()));
        let mut delivery = Delivery {
            keys: self.keys.clone(),
            claimed: claimed
                .take(if is_public { MAX_PUBLIC_SIGNATURES } else { usize::MAX })
                .collect(),
            kept: is_public.then(Vec::new),
            after: headers.frame.after,
            signer: OnceLock::new(),
            id: headers.id.map(str::to_owned),
            can_id_move: self.format == Format::Custom,
            topic: self.topic(request)?,
            time,
            time_in_body: (self.format == Format::Linear).then(TimeScanner::default),
            now,
            max_skew: self.max_skew,
            is_remembered: self.is_remembered,
        };
        delivery.update(&headers.frame.before)?;
        let (body, coverage) = (Box::new(delivery), layout.coverage());
        let bars_query_override = coverage.method && !layout.signed.has_query();
        Ok(Verified { body: Some(body), coverage, bars_query_override, ..Verified::default() }
            .into())
    }

    /// A delivery names nobody.
    fn assume(&self, _: &Request, _: Assumed, _: Timestamp) -> Result<Verified, Rejection> {
        Ok(Verified::default())
    }

    fn explain(&self, request: &Request, body: &[u8]) -> Explanation {
        let Ok(headers) = self.layout.read(request) else { return Explanation::default() };
        Explanation { signed: vec![headers.frame.around(body)], ..Explanation::default() }
    }
}

impl Delivery {
    fn kept_text(&self) -> Vec<u8> {
        [self.kept.as_deref().unwrap_or_default(), &self.after].concat()
    }

    fn is_signed_by(&self, key: &Key) -> bool {
        match &key.check {
            Check::Mac(key) => {
                let mac = key.sign(&self.after);
                self.claimed.iter().any(|claimed| mac.matches(claimed))
            }
            Check::Signature(verifier) => {
                let text = self.kept_text();
                self.claimed.iter().any(|claimed| verifier.verify(&text, claimed))
            }
        }
    }

    /// Stands for the whole signed text.
    fn digest(&self, key: &Key) -> Vec<u8> {
        match &key.check {
            Check::Mac(key) => key.sign(&self.after).to_vec(),
            Check::Signature(_) => Hash::Sha256.of(&self.kept_text()).into(),
        }
    }

    fn nonces_for(&self, key: &Key) -> Vec<Nonce> {
        let now = self.now.as_second();
        let Some(id) = &self.id else {
            let text = self.digest(key);
            return vec![nonce(&key.fingerprint, &[&text, &self.topic], self.time, now)];
        };
        // A retry keeps its id, and is signed with a later time.
        let undated =
            |unique: &[u8]| nonce(&key.fingerprint, &[unique], None, self.time.unwrap_or(now));
        let of_text = self.can_id_move.then(|| undated(&self.digest(key)));
        of_text.into_iter().chain([undated(id.as_bytes())]).collect()
    }
}

impl BodyCheck for Delivery {
    fn update(&mut self, chunk: &[u8]) -> Result<(), Rejection> {
        self.signer.take();
        self.time_in_body.iter_mut().for_each(|scanner| scanner.update(chunk));
        for listed in &mut self.keys {
            if let Check::Mac(key) = &mut listed.key.check {
                key.update(chunk);
            }
        }
        self.kept.as_mut().map_or(Ok(()), |kept| keep(kept, chunk))
    }

    fn signer(&self) -> Option<Arc<KeyInfo>> {
        let signers = self.keys.iter().filter(|key| self.is_signed_by(key));
        self.signer.get_or_init(|| longest_lived(signers.map(|key| &key.info))).clone()
    }

    fn finish(mut self: Box<Self>) -> Result<Vec<Nonce>, Rejection> {
        check_signer(self.signer())?;
        if let Some(scanner) = self.time_in_body.take() {
            let time = scanner.time();
            let time =
                time.ok_or_else(|| Reason::Policy.because("the body has no `webhookTimestamp`"))?;
            check_skew("`webhookTimestamp`", time, self.now, self.max_skew.as_secs())?;
            self.time = Some(time);
        }
        // Each key gets a nonce. During a rotation the sender signs with both, and a replay could
        // carry either signature alone.
        let keys = self.keys.iter().filter(|_| self.is_remembered);
        Ok(keys.flat_map(|key| self.nonces_for(key)).collect())
    }
}

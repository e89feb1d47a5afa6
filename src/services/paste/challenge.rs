//! Proof of work. A challenge is signed rather than stored, and its nonce is claimed on use.

use http::StatusCode;
use serde_json::json;
use sha2::{Digest, Sha256};
use tokio::sync::OnceCell;

use crate::clock::now;
use crate::crypto::{Hash, MacKey};
use crate::refusal::Refusal;
use crate::services::call::{Context, ServiceCall};
use crate::services::reply::Reply;
use crate::settings::{List, Number, Secret, Table, Timeout, keys};
use crate::store::{Claim, ClaimError, StoreError};

keys! {
    pub mod keys {
        /// The hash of a proof of work must start with this many zero bits, up to 40. 0 turns proof
        /// of work off.
        pow_difficulty: Number = default(20);
        /// A proof-of-work challenge is valid for this long.
        pow_ttl: Timeout = default("5m");
        /// The first of these secrets signs proof-of-work challenges, and any of them can verify
        /// one.
        pow_secret: List<Secret> = described("made and stored");
    }
}

const STORED_SECRET: &str = "paste/pow_secret";

pub struct Challenges {
    difficulty: u32,
    lifetime: i64,
    /// The first key signs new challenges. Without `pow_secret`, a key is made and kept in the
    /// store.
    keys: OnceCell<Vec<MacKey>>,
}

/// Whether SHA-256 of `nonce:solution` starts with `difficulty` zero bits.
pub fn solves(nonce: &str, solution: &str, difficulty: u32) -> bool {
    let digest =
        Sha256::new().chain_update(nonce).chain_update(":").chain_update(solution).finalize();
    u64::from_be_bytes(std::array::from_fn(|index| digest[index])).leading_zeros() >= difficulty
}

impl Challenges {
    pub fn load(table: &mut Table) -> Self {
        let difficulty = table.get_with(&keys::pow_difficulty, |value| {
            value
                .as_u64()
                .filter(|&bits| bits <= 40)
                .or_else(|| value.fail("write a number of bits, from 0 to 40"))
        });
        let keys = table
            .optional(&keys::pow_secret)
            .map(|List(secrets)| secrets.iter().map(|secret| key(secret.expose())).collect());
        Self {
            difficulty: difficulty as u32,
            lifetime: table.get(&keys::pow_ttl).0.as_secs() as i64,
            keys: OnceCell::new_with(keys),
        }
    }

    async fn keys(&self, Context { records, .. }: &Context) -> Result<&Vec<MacKey>, StoreError> {
        let stored = async || {
            if records.value(STORED_SECRET).await?.is_none() {
                records.offer_value(STORED_SECRET, &rand::random::<[u8; 32]>(), None).await?;
            }
            let secret = records.value(STORED_SECRET).await?;
            Ok(vec![key(&secret.ok_or(StoreError::Unavailable("it lost a value".into()))?)])
        };
        self.keys.get_or_try_init(stored).await
    }

    pub async fn issue(&self, context: &Context) -> Result<Reply, Refusal> {
        let Self { difficulty, lifetime, .. } = *self;
        if difficulty == 0 {
            return Ok(Reply::json(StatusCode::OK, &json!({ "enabled": false, "difficulty": 0 })));
        }
        let issued_at = now();
        let (nonce, expires) = (new_nonce(issued_at), issued_at + lifetime);
        let terms = format!("{nonce}:{expires}:{difficulty}");
        let token = format!(
            "{terms}:{}",
            hex::encode(&*self.keys(context).await?[0].sign(terms.as_bytes()))
        );
        let challenge = json!({ "enabled": true, "nonce": nonce, "difficulty": difficulty, "expires": expires, "token": token });
        Ok(Reply::json(StatusCode::OK, &challenge))
    }

    /// Checks the request's proof. It counts only once the answer has been passed to [`spend`].
    pub async fn check(&self, call: &ServiceCall<'_>) -> Result<Option<Claim>, Refusal> {
        let (token, solution) = (call.header("x-pow-token"), call.header("x-pow-solution"));
        if self.difficulty == 0 {
            return Ok(None);
        }
        if token.is_empty() || solution.is_empty() {
            let hint = format!("GET {}/challenge for a new challenge", call.mount);
            return Err(Refusal::public(
                StatusCode::BAD_REQUEST,
                "proof_of_work",
                "Proof-of-work required",
            )
            .with_field("hint", hint));
        }
        let [nonce, expires, difficulty, signature] = token.split(':').collect::<Vec<_>>()[..]
        else {
            return Err(failed("Invalid token format"));
        };
        let (terms, signature) =
            (format!("{nonce}:{expires}:{difficulty}"), hex::decode(signature).unwrap_or_default());
        let mut id = [0; 16];
        let genuine = self
            .keys(call.context)
            .await?
            .iter()
            .any(|key| key.sign(terms.as_bytes()).matches(&signature));
        let (true, Ok(expires), Ok(difficulty), Ok(())) =
            (genuine, expires.parse(), difficulty.parse(), hex::decode_to_slice(nonce, &mut id))
        else {
            return Err(failed("Invalid signature"));
        };
        if now() > expires {
            return Err(failed("Challenge expired"));
        }
        if solution.parse::<u64>().is_err()
            || !solves(nonce, solution, self.difficulty.max(difficulty))
        {
            return Err(failed("Insufficient work"));
        }
        Ok(Some(Claim {
            id,
            scheme: Claim::tag(Claim::PROOF_OF_WORK),
            dated: true,
            signed_at: time_of_issue(id, expires).unwrap_or(expires - self.lifetime),
            keep_until: expires,
        }))
    }
}

pub async fn spend(proof: Option<Claim>, context: &Context) -> Result<(), Refusal> {
    let Some(claim) = proof else { return Ok(()) };
    context.admission_store.claim(claim).await.map_err(|error| match error {
        ClaimError::Replayed => failed("Challenge already used"),
        ClaimError::TooOld => failed("Challenge expired"),
        other => other.into(),
    })
}

/// The nonce ends with its time of issue, which must not seem to move when `pow_ttl` changes. A
/// proof could otherwise pass for one that is newer than a loss of nonces.
fn new_nonce(issued_at: i64) -> String {
    format!("{:016x}{issued_at:016x}", rand::random::<u64>())
}

/// Returns `None` for the nonce of an earlier build, which is random throughout.
fn time_of_issue(nonce: [u8; 16], expires: i64) -> Option<i64> {
    let time = i64::from_be_bytes(std::array::from_fn(|index| nonce[8 + index]));
    (0..=expires).contains(&time).then_some(time)
}

fn key(secret: &[u8]) -> MacKey {
    MacKey::new(Hash::Sha256, secret)
}

fn failed(why: &str) -> Refusal {
    Refusal::public(
        StatusCode::BAD_REQUEST,
        "proof_of_work",
        format!("Proof-of-work failed: {why}"),
    )
}

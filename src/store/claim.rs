//! A nonce's claim, and how the journal and an upgrade write one down.

pub type Id = [u8; 16];
/// A scheme's name, cut or padded.
pub type SchemeTag = [u8; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    pub id: Id,
    /// Nonces of one scheme are kept equally long after they were signed.
    pub scheme: SchemeTag,
    pub signed_at: i64,
    pub keep_until: i64,
    /// Whether every copy of the request has this `signed_at`, in UTC.
    pub dated: bool,
}

/// Holds back the copies of a webhook while one of them is with the upstream.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lease {
    /// What is claimed if the delivery succeeds.
    pub claim: Claim,
    /// Tells this copy's lease from another's.
    pub token: u64,
}

#[derive(Debug, PartialEq)]
pub enum ClaimError {
    Replayed,
    /// An upstream has taken this webhook.
    Delivered,
    /// A copy of this webhook is with its upstream, or may be.
    InFlight,
    /// Nonces as old as this one have been dropped or lost, so it may be a replay.
    TooOld,
    Full,
    Unavailable(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Entry {
    Claim(Claim),
    Release(Claim),
    /// The scheme's nonces signed up to this time have been dropped.
    Forgotten(SchemeTag, i64),
    /// A request with this nonce is still sending its body.
    Watch(Id),
}

impl Claim {
    /// The scheme of the paste service's challenges.
    pub const PROOF_OF_WORK: &str = "proof-of-work";

    pub fn tag(scheme: &str) -> SchemeTag {
        std::array::from_fn(|index| scheme.as_bytes().get(index).copied().unwrap_or(0))
    }

    /// Claims in one slot expire together.
    pub(super) fn slot(&self) -> (i64, SchemeTag, i64) {
        (self.keep_until, self.scheme, self.signed_at)
    }
}

impl Entry {
    /// A letter for the kind, then id, scheme, `signed_at` and `keep_until`, big-endian.
    pub const SIZE: usize = 49;

    pub fn encode(self) -> [u8; Self::SIZE] {
        let blank =
            Claim { id: [0; 16], scheme: [0; 16], signed_at: 0, keep_until: 0, dated: false };
        let (kind, claim) = match self {
            Self::Claim(claim) => (b'c', claim),
            Self::Release(claim) => (b'r', claim),
            Self::Forgotten(scheme, signed_at) => (b'f', Claim { scheme, signed_at, ..blank }),
            Self::Watch(id) => (b'w', Claim { id, ..blank }),
        };
        let mut bytes = [kind; Self::SIZE];
        bytes[1..17].copy_from_slice(&claim.id);
        bytes[17..33].copy_from_slice(&claim.scheme);
        bytes[33..41].copy_from_slice(&claim.signed_at.to_be_bytes());
        bytes[41..].copy_from_slice(&claim.keep_until.to_be_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8; Self::SIZE]) -> Option<Self> {
        fn at<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
            std::array::from_fn(|index| bytes[start + index])
        }
        let (signed_at, keep_until) =
            (i64::from_be_bytes(at(bytes, 33)), i64::from_be_bytes(at(bytes, 41)));
        let claim =
            Claim { id: at(bytes, 1), scheme: at(bytes, 17), signed_at, keep_until, dated: false };
        match bytes[0] {
            b'c' => Some(Self::Claim(claim)),
            b'r' => Some(Self::Release(claim)),
            b'f' => Some(Self::Forgotten(claim.scheme, signed_at)),
            b'w' => Some(Self::Watch(claim.id)),
            _ => None,
        }
    }
}

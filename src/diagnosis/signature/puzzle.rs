//! A signature or a digest that does not match, and the tries to make it match.

use std::cell::OnceCell;

use aws_lc_rs::constant_time::verify_slices_are_equal;

use super::keys::KeyChoice;
use super::readings::Readings;
use super::render::render;
use super::variation::{Construction, Edit, Likelihood, Variation};
use super::{algorithms, fields, layout};
use crate::auth::{Parts, RequestMessage, Text};
use crate::config::Source;
use crate::crypto::AnyHash;
use crate::diagnosis::budget::{Budget, Cost};
use crate::diagnosis::case::Case;

/// What the client did wrong. It has no sentences if the signature was right as it stood.
pub struct Finding {
    pub sentences: Vec<String>,
    /// The signature was made with a key of another source.
    pub is_foreign: bool,
    /// The wrong hash that it was made with.
    pub hash: Option<AnyHash>,
}

pub struct Puzzle<'a> {
    case: &'a Case<'a>,
    source: &'a Source,
    message: &'a RequestMessage,
    parts: &'a Parts,
    budget: &'a Budget,
    texts: &'a [Text],
    keys: KeyChoice<'a>,
    hashes: Vec<AnyHash>,
    construction: Construction,
    readings: Readings,
    variations: OnceCell<Vec<Variation>>,
}

impl Finding {
    pub fn of(sentences: Vec<String>) -> Self {
        Self { sentences, is_foreign: false, hash: None }
    }
}

impl<'a> Puzzle<'a> {
    pub fn of_signature(
        case: &'a Case<'a>,
        source: &'a Source,
        message: &'a RequestMessage,
        parts: &'a Parts,
        budget: &'a Budget,
    ) -> Self {
        Self {
            case,
            source,
            message,
            parts,
            budget,
            texts: &parts.texts,
            keys: KeyChoice::new(source, parts, budget),
            hashes: algorithms::right_hashes(parts),
            construction: Construction::Hmac,
            readings: Readings::of("the signature", &parts.signature),
            variations: OnceCell::new(),
        }
    }

    /// `None` if the request states no digest, or its body is not known.
    pub fn of_digest(
        case: &'a Case<'a>,
        source: &'a Source,
        message: &'a RequestMessage,
        parts: &'a Parts,
        budget: &'a Budget,
    ) -> Option<Self> {
        let digest = parts.digest.as_ref().filter(|_| case.body.is_some())?;
        let mut puzzle = Self::of_signature(case, source, message, parts, budget);
        puzzle.texts = std::slice::from_ref(&digest.text);
        (puzzle.hashes, puzzle.construction) = (vec![digest.hash], Construction::Unkeyed);
        puzzle.readings = Readings::of(digest.name, &digest.written);
        puzzle.keys.for_digest();
        Some(puzzle)
    }

    /// Varies nothing but the way in which the signature is written.
    pub fn as_it_is(&self) -> Option<Finding> {
        self.attempt(&[])
    }

    pub fn with_one(&self) -> Option<Finding> {
        let mut all = self.variations().iter().take_while(|_| !self.budget.is_spent());
        all.find_map(|one| self.attempt(&[one]))
    }

    /// Each variation is paired with all that are likelier, so the likeliest pairs come first.
    pub fn with_two(&self) -> Option<Finding> {
        let all = self.variations();
        let all = &all[..all.partition_point(|one| one.likelihood != Likelihood::Remote)];
        // If the tag's length shows that the hash is wrong, that is one of the two.
        let fits = self.hashes.iter().any(|hash| self.readings.may_be_tag(*hash));
        let needs_hash = !fits && self.keys.right_checks.is_empty();
        let sets_hash = |one: &Variation| one.edits.iter().any(|it| matches!(it, Edit::Hash(_)));
        let pairs = all
            .iter()
            .enumerate()
            .flat_map(|(index, second)| all[..index].iter().map(move |first| [first, second]));
        pairs
            .take_while(|_| !self.budget.is_spent())
            .filter(|[first, second]| !needs_hash || sets_hash(first) || sets_hash(second))
            .filter(|[first, second]| !first.clashes_with(second))
            .find_map(|pair| self.attempt(&pair))
    }

    fn variations(&self) -> &[Variation] {
        self.variations.get_or_init(|| {
            let Self { case, source, message, parts, texts, .. } = *self;
            let body = case.body.unwrap_or_default();
            if !self.budget.spend(Cost::SlowPublicKey, 16 * body.len()) {
                return Vec::new();
            }
            let mut all = Vec::new();
            if self.construction == Construction::Hmac {
                all.extend(self.keys.variations(case.config, case.reader_has_secrets));
                all.extend(algorithms::of_mac(&self.hashes));
                all.extend(fields::of_address(case, source, message, parts));
            } else {
                all.extend(algorithms::of_digest(self.readings.subject, &self.hashes));
            }
            let is_cheap = self.keys.right_checks.is_empty();
            for (index, text) in texts.iter().enumerate() {
                let (filled, empty) = fields::of_text(index, text, message, body, is_cheap);
                all.extend(filled);
                all.extend(layout::of_text(index, text, message, body));
                all.extend(empty);
            }
            all.sort_by_key(|one| one.likelihood);
            all
        })
    }

    fn attempt(&self, variations: &[&Variation]) -> Option<Finding> {
        let edits: Vec<_> = variations.iter().flat_map(|one| &one.edits).collect();
        let (mut keys, mut checks) = (&self.keys.right_keys[..], &self.keys.right_checks[..]);
        let (mut hashes, mut construction) = (&self.hashes[..], self.construction);
        for edit in &edits {
            match edit {
                Edit::Keys(others) => (keys, checks) = (&others[..], &[][..]),
                Edit::Checks(others) => (keys, checks) = (&[][..], &others[..]),
                Edit::Hash(other) => (hashes, checks) = (std::slice::from_ref(other), &[][..]),
                Edit::Construction(other) => (construction, checks) = (*other, &[][..]),
                Edit::Text(..) => {}
            }
        }
        // A tag that was cut or garbled is compared only where little else has been varied.
        let is_thorough = variations.len() < 2;
        let fits = |hash: &&AnyHash| is_thorough || self.readings.may_be_tag(**hash);
        let (hashes_used, hashes) = (hashes, hashes.iter().filter(fits));
        if checks.is_empty() && (keys.is_empty() || hashes.clone().next().is_none()) {
            return None;
        }
        let text = render(self.texts, self.case.body.unwrap_or_default(), &edits)?;
        let by_mac = hashes.flat_map(|hash| keys.iter().map(move |key| (*hash, key))).find_map(
            |(hash, key)| {
                let tag =
                    self.pay(Cost::Mac, &text).map(|()| construction.tag(hash, key, &text))?;
                let same = |one: &[u8], other: &[u8]| verify_slices_are_equal(one, other).is_ok();
                self.readings.of_tag(&tag, is_thorough, same)
            },
        );
        let written = by_mac.or_else(|| {
            checks.iter().find_map(|&index| {
                let check = &self.keys.checks[index].check;
                let cost = if check.is_slow { Cost::SlowPublicKey } else { Cost::PublicKey };
                self.readings.of_signature(check, is_thorough, |signature| {
                    self.pay(cost, &text).is_some() && (check.verify)(&text, signature)
                })
            })
        })?;
        let sentences = variations.iter().map(|one| one.sentence.clone()).chain(written);
        let sentences = sentences.filter(|sentence| !sentence.is_empty()).collect();
        let hash = hashes_used.first().copied().filter(|hash| !self.hashes.contains(hash));
        Some(Finding { sentences, is_foreign: variations.iter().any(|one| one.is_foreign), hash })
    }

    fn pay(&self, cost: Cost, text: &[u8]) -> Option<()> {
        // An earlier text of a chain may be the body, which is hashed each time.
        let chained = self.case.body.filter(|_| self.texts.len() > 1).map_or(0, <[u8]>::len);
        self.budget.spend(cost, text.len() + chained).then_some(())
    }
}

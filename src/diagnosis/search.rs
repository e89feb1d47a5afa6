//! Searches each source for the fewest changes that make a request verify.

use std::sync::Arc;

use super::budget::{Budget, Cost};
use super::case::Case;
use super::repair::{self, Repair};
use super::signature::{Finding, Puzzle};
use super::{evident, size, time};
use crate::auth::{Parts, Reason};
use crate::config::Source;

/// No more of a route's sources are searched, and no more of the other sources asked.
const MAX_SOURCES: usize = 16;
/// No more repaired requests have their signatures varied.
const MAX_VARIED: usize = 8;
/// Taking a byte apart and keeping it costs this many times as much as hashing it.
const COPY_COST: usize = 8;

/// The mistakes that keep `sources`, which are a route's, from verifying the request.
pub fn find_mistakes(case: &Case, sources: &[Arc<Source>]) -> Vec<String> {
    let (request, first_look) = (case.message.request(), Budget::new(Budget::TOTAL / 4));
    let passes = |source: &Source| case.verify(source, case.message, &first_look).is_ok();
    let all = sources.iter().take(MAX_SOURCES).map(|it| (&**it, it.scheme.locate(&request)));
    let (passed, mut failed): (Vec<_>, Vec<_>) = all.partition(|(source, _)| passes(source));
    let mut settled: Vec<_> = passed.into_iter().filter_map(|(_, carrier)| carrier).collect();
    failed.sort_by_key(|(_, carrier)| carrier.is_none());
    // A source that sees its credential gets most of the work.
    let weight = |is_present| if is_present { 8 } else { 1 };
    let total: u64 = failed.iter().map(|(_, carrier)| weight(carrier.is_some())).sum();

    let (mut mistakes, mut foreign) = (Vec::new(), None);
    for (source, carrier) in &failed {
        let is_settled = carrier.as_ref().map_or(!mistakes.is_empty(), |it| settled.contains(it));
        if is_settled {
            continue;
        }
        let budget = Budget::new(Budget::TOTAL * weight(carrier.is_some()) / total);
        match (Inquiry { case, source, budget }).run() {
            Some(Finding { sentences, is_foreign: true, .. }) => {
                foreign = foreign.or(Some(sentences))
            }
            Some(Finding { sentences, .. }) => {
                mistakes.extend(sentences);
                settled.extend(carrier.clone());
            }
            None => {}
        }
    }
    if !mistakes.is_empty() || failed.is_empty() {
        return mistakes;
    }
    let is_other = |source: &&Arc<Source>| {
        !sources.iter().any(|own| own.name == source.name)
            && source.scheme.locate(&request).is_some_and(|carrier| !settled.contains(&carrier))
    };
    let others = case.config.sources.iter().filter(is_other).take(MAX_SOURCES);
    let others = others.filter(|source| passes(source)).map(|source| {
        let outcome = case.message.verify(&*source.scheme, case.now);
        let verb = match outcome.is_err_and(|rejection| rejection.reason == Reason::Expired) {
            true => "has its key, which has expired",
            false => "would verify it",
        };
        format!("the source {} {verb}, and is not in this route's `auth`", source.name)
    });
    let evident = || failed.iter().find_map(|(source, _)| evident::mistake(case, source));
    Some(others.collect::<Vec<_>>())
        .filter(|others| !others.is_empty())
        .or(foreign)
        .unwrap_or_else(|| evident().into_iter().collect())
}

/// The search under one source.
struct Inquiry<'a> {
    case: &'a Case<'a>,
    source: &'a Source,
    budget: Budget,
}

impl Inquiry<'_> {
    /// Tries the simpler explanations first: a repair of the request alone, then the signature as
    /// it is, then with one part varied, and then with two.
    fn run(&self) -> Option<Finding> {
        let Self { case, source, budget } = self;
        let repairs = repair::all(source, case.message, case.body.unwrap_or_default());
        let works = |repair: &&Repair| match case.verify(source, &repair.message, budget) {
            Ok(()) => true,
            // Only the token's issuer could tell, and it is not asked about variations.
            Err(rejection) => repair.is_evident && rejection.reason == Reason::Unavailable,
        };
        if let Some(repair) = repairs.iter().find(works) {
            return Some(Finding::of(repair.sentences.clone()));
        }

        let unchanged = Repair::none(case.message);
        let to_read =
            case.body.map_or(0, <[u8]>::len) / 8 + COPY_COST * size::of_head(case.message);
        let described: Vec<_> = std::iter::once(&unchanged)
            .chain(&repairs)
            .take_while(|_| budget.spend(Cost::Mac, to_read))
            .filter_map(|repair| Some((repair, case.parts(source, &repair.message)?)))
            .take_while(|(_, parts)| budget.spend(Cost::Mac, COPY_COST * size::of_parts(parts)))
            .collect();
        let mut varied = Vec::new();
        for (repair, parts) in described.iter().take_while(|_| !budget.is_spent()) {
            let puzzle = Puzzle::of_signature(case, source, &repair.message, parts, budget);
            if let Some(finding) = puzzle.as_it_is() {
                return self.conclude(repair, parts, finding);
            }
            if varied.len() < MAX_VARIED {
                varied.push((*repair, parts, puzzle));
            }
        }
        let (repair, parts, finding) = (varied.iter())
            .find_map(|(repair, parts, puzzle)| Some((repair, parts, puzzle.with_one()?)))
            .or_else(|| {
                let (repair, parts, puzzle) = varied.first()?;
                Some((repair, parts, puzzle.with_two()?))
            })?;
        self.conclude(repair, parts, finding)
    }

    /// The signature has been shown to come from a known key, so what it covers is the client's
    /// own work. This adds whatever else is wrong with that.
    fn conclude(&self, repair: &Repair, parts: &Parts, finding: Finding) -> Option<Finding> {
        let Self { case, source, .. } = self;
        let (budget, mut sentences) = (Budget::new(Budget::TOTAL / 4), finding.sentences);
        sentences.extend(parts.faults.iter().cloned());
        if let Some(puzzle) = Puzzle::of_digest(case, source, &repair.message, parts, &budget) {
            let found =
                puzzle.as_it_is().or_else(|| puzzle.with_one()).or_else(|| puzzle.with_two());
            // Where one setting chooses both hashes, a wrong one is a single mistake.
            let is_new = |it: &Finding| it.hash.is_none() || it.hash != finding.hash;
            sentences.extend(found.filter(is_new).into_iter().flat_map(|it| it.sentences));
        }
        sentences.extend(time::mistake(&parts.times, case.now));
        if sentences.is_empty()
            && let Err(rejection) =
                case.verify(source, &repair.message, &Budget::new(Budget::TOTAL))
            && !matches!(rejection.reason, Reason::BodyMismatch | Reason::Unavailable)
        {
            sentences.push(format!("the signature is right, but {}", rejection.detail));
        }
        let sentences = [repair.sentences.clone(), sentences].concat();
        Some(Finding { sentences, is_foreign: finding.is_foreign, hash: finding.hash })
    }
}

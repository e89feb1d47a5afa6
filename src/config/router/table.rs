//! Finds the route of one reading of a path, in time that does not grow with the number of routes.

use std::borrow::Cow;

use foldhash::HashMap;
use http::Method;
use smallvec::SmallVec;

use super::letters::Literals;
use super::patterns::{Patterns, Spelling};
use crate::config::matcher::Matcher;
use crate::config::route::Route;
use crate::refusal::{Cause, Refusal};

pub struct Router {
    routes: Vec<Route>,
    /// By host pattern: a name, `.suffix` for a wildcard, or empty for any host.
    hosts: HashMap<String, Paths>,
    /// Whether any route names a host.
    by_host: bool,
    /// Whether any route has a `{name}` segment.
    pub(super) has_patterns: bool,
    pub(super) literals: Literals,
}

#[derive(Default)]
struct Paths {
    /// By literal path in lower case: indexes into `routes`.
    routes: HashMap<SmallVec<[u8; 24]>, SmallVec<[usize; 2]>>,
    longest: usize,
    patterns: Option<Box<Patterns>>,
}

#[derive(Debug, PartialEq)]
pub enum Unroutable {
    NoRoute,
    Ambiguous(&'static str),
    /// The path could mean two routes that differ in this key.
    Unlike(Box<str>),
}

impl Router {
    pub(in crate::config) fn new(routes: Vec<Route>) -> Self {
        let mut hosts = HashMap::<String, Paths>::default();
        for (index, route) in routes.iter().enumerate() {
            let (host, path) = route.matcher.slot();
            let paths = hosts.entry(host).or_default();
            if route.matcher.is_pattern() {
                paths.patterns.get_or_insert_default().insert(route.matcher.segments(), index);
            } else {
                paths.longest = paths.longest.max(path.len());
                paths.routes.entry(path.as_bytes().into()).or_default().push(index);
            }
        }
        Self {
            by_host: hosts.keys().any(|host| !host.is_empty()),
            has_patterns: hosts.values().any(|paths| paths.patterns.is_some()),
            literals: Literals::of(&routes),
            routes,
            hosts,
        }
    }

    pub fn depends_on_host(&self) -> bool {
        self.by_host
    }

    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    pub(super) fn find(
        &self,
        host: &str,
        method: &Method,
        path: &[u8],
        spelling: Spelling,
    ) -> Option<usize> {
        let lower = match path.iter().any(u8::is_ascii_uppercase) {
            true => Cow::Owned(path.to_ascii_lowercase()),
            false => Cow::Borrowed(path),
        };
        let wildcards = host.match_indices('.').map(|(dot, _)| &host[dot..]);
        let hosts = [host].into_iter().filter(|host| !host.is_empty()).chain(wildcards).chain([""]);
        let is_loose = spelling == Spelling::Loose;
        hosts.filter_map(|host| self.hosts.get(host)).find_map(|paths| {
            let ends = (0..=path.len().min(paths.longest)).rev();
            let mut ends = ends.filter(|&end| path.get(end).is_none_or(|&byte| byte == b'/'));
            let literal = ends.find_map(|end| {
                self.closest(paths.routes.get(&lower[..end])?, method, |matcher| {
                    is_loose || matcher.path().as_bytes() == &path[..end]
                })
            });
            let Some(patterns) = &paths.patterns else { return literal };
            let pattern = patterns.find(&lower, spelling, |candidates| {
                self.closest(candidates, method, |matcher| is_loose || matcher.is_spelled_in(path))
            });
            // The longer path wins, and the literal one if they are equally long.
            let length = |index: Option<usize>| Some(self.routes[index?].matcher.length());
            if length(pattern) > length(literal) { pattern } else { literal }
        })
    }

    /// Chooses by method among routes that have one path.
    fn closest(
        &self,
        candidates: &[usize],
        method: &Method,
        is_spelled: impl Fn(&Matcher) -> bool,
    ) -> Option<usize> {
        let ranked = candidates.iter().filter_map(|&index| {
            let matcher = &self.routes[index].matcher;
            Some((matcher.rank(method).filter(|_| is_spelled(matcher))?, index))
        });
        ranked.min().map(|(_, index)| index)
    }
}

impl From<Unroutable> for Refusal {
    fn from(unroutable: Unroutable) -> Self {
        match unroutable {
            Unroutable::NoRoute => {
                Cause::NoRoute.because("no route has this host, path and method")
            }
            Unroutable::Unlike(key) => Cause::AmbiguousPath.because(format!(
                "an upstream could read the path as that of another route, whose `{key}` differs"
            )),
            Unroutable::Ambiguous(detail) => Cause::AmbiguousPath.because(detail),
        }
    }
}

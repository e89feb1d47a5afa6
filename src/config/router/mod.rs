//! Finds a request's route, in time that does not grow with the number of routes.

use std::borrow::Cow;
use std::fmt;

use foldhash::HashMap;
use http::Method;
use smallvec::SmallVec;
use smol_str::SmolStr;

use super::{Authority, Route, path};
use crate::refusal::{Cause, Refusal};
use crate::settings::{List, Table, Value};

pub struct Router {
    routes: Vec<Route>,
    /// By host pattern: a name, `.suffix` for a wildcard, or empty for any host.
    hosts: HashMap<String, Paths>,
    /// Whether any route names a host.
    by_host: bool,
}

#[derive(Default)]
struct Paths {
    /// By path in lower case: indexes into `routes`.
    routes: HashMap<SmallVec<[u8; 24]>, SmallVec<[usize; 2]>>,
    longest: usize,
}

/// A route's `host`, `path` and `methods`.
#[derive(Clone)]
pub struct Matcher {
    host: String,
    /// With no slash at its end, so empty for the root.
    path: SmolStr,
    /// Empty for all.
    methods: Vec<Method>,
}

#[derive(Debug, PartialEq)]
pub enum Unroutable {
    NoRoute,
    Ambiguous(&'static str),
}

#[derive(Clone, Copy, PartialEq)]
enum Case {
    Exact,
    Ignored,
}

impl Router {
    pub(super) fn new(routes: Vec<Route>) -> Self {
        let mut hosts = HashMap::<String, Paths>::default();
        for (index, route) in routes.iter().enumerate() {
            let (host, path) = route.matcher.slot();
            let paths = hosts.entry(host).or_default();
            paths.longest = paths.longest.max(path.len());
            paths.routes.entry(path.as_bytes().into()).or_default().push(index);
        }
        Self { by_host: hosts.keys().any(|host| !host.is_empty()), routes, hosts }
    }

    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    /// Answers a route only if every reading of the path leads to it.
    pub fn resolve(&self, host: &str, method: &Method, path: &str) -> Result<&Route, Unroutable> {
        let host = if self.by_host {
            host.trim_end_matches('.').to_ascii_lowercase()
        } else {
            String::new()
        };
        let (text, path) = (path, path.as_bytes());
        let find = |path: &[u8], case| self.find(&host, method, &path::primary(path), case);
        let plain = path::is_plain(path);
        let readings =
            if plain { Vec::new() } else { path::readings(path).map_err(Unroutable::Ambiguous)? };

        let route = find(path, Case::Exact);
        let differs = |other: Option<usize>| other != route;
        // With no route nothing is forwarded, so letter case cannot matter.
        let cases =
            if route.is_some() { &[Case::Exact, Case::Ignored][..] } else { &[Case::Exact] };
        let ambiguous = match plain {
            true => route.is_some() && differs(find(path, Case::Ignored)),
            false => readings
                .iter()
                .any(|reading| cases.iter().any(|&case| differs(find(reading, case)))),
        };
        if ambiguous {
            return Err(Unroutable::Ambiguous(
                "an upstream could read the path as another route's",
            ));
        }
        let route = route.map(|index| &self.routes[index]).ok_or(Unroutable::NoRoute)?;
        let is_stripped = !plain && route.upstream().is_some_and(|upstream| upstream.strip_prefix);
        match is_stripped && path::after_host(route.matcher.split(text).1.as_bytes()).is_some() {
            true => Err(Unroutable::Ambiguous("without its prefix, the path starts like a host")),
            false => Ok(route),
        }
    }

    fn find(&self, host: &str, method: &Method, path: &[u8], case: Case) -> Option<usize> {
        let lower = match path.iter().any(u8::is_ascii_uppercase) {
            true => Cow::Owned(path.to_ascii_lowercase()),
            false => Cow::Borrowed(path),
        };
        let wildcards = host.match_indices('.').map(|(dot, _)| &host[dot..]);
        let patterns =
            [host].into_iter().filter(|host| !host.is_empty()).chain(wildcards).chain([""]);
        patterns.filter_map(|pattern| self.hosts.get(pattern)).find_map(|paths| {
            let ends = (0..=path.len().min(paths.longest)).rev();
            ends.filter(|&end| path.get(end).is_none_or(|&byte| byte == b'/')).find_map(|end| {
                let candidates = paths.routes.get(&lower[..end])?.iter();
                let ranked = candidates.filter_map(|&index| {
                    let matcher = &self.routes[index].matcher;
                    let spelled = case == Case::Ignored || matcher.path.as_bytes() == &path[..end];
                    Some((matcher.rank(method).filter(|_| spelled)?, index))
                });
                ranked.min().map(|(_, index)| index)
            })
        })
    }
}

impl Matcher {
    pub(super) fn read(table: &mut Table) -> Option<Self> {
        let host = table.value("host").map_or(Some(String::new()), |value| read_host(&value));
        let methods = table.value("methods").map_or(Some(List::default()), |value| value.parse());
        let path = read_path(&table.require("path", "\"/\"")?);
        Some(Self { host: host?, path: path?.into(), methods: methods?.0 })
    }

    /// Routes with equal slots compete by method alone.
    pub(super) fn slot(&self) -> (String, String) {
        (self.host.clone(), self.path.to_ascii_lowercase())
    }

    pub(super) fn shares_methods_with(&self, other: &Self) -> bool {
        self.methods == other.methods
            || self.methods.iter().any(|method| other.methods.contains(method))
    }

    /// Lower is a closer match. Servers answer HEAD with their GET handler, so GET covers it.
    fn rank(&self, method: &Method) -> Option<u8> {
        match &self.methods[..] {
            [] => Some(2),
            listed if listed.contains(method) => Some(0),
            listed => (method == Method::HEAD && listed.contains(&Method::GET)).then_some(1),
        }
    }

    /// Splits a matching target into this route's prefix and the rest.
    pub fn split<'a>(&self, target: &'a str) -> (&'a str, &'a str) {
        let segments = self.path.matches('/').count();
        let end =
            target.match_indices(['/', '?']).nth(segments).map_or(target.len(), |(end, _)| end);
        target.split_at(end)
    }
}

impl From<Unroutable> for Refusal {
    fn from(unroutable: Unroutable) -> Self {
        match unroutable {
            Unroutable::NoRoute => {
                Cause::NoRoute.because("no route has this host, path and method")
            }
            Unroutable::Ambiguous(detail) => Cause::AmbiguousPath.because(detail),
        }
    }
}

impl fmt::Display for Matcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let methods: Vec<&str> = self.methods.iter().map(Method::as_str).collect();
        let space = if methods.is_empty() { "" } else { " " };
        let star = if self.host.starts_with('.') { "*" } else { "" };
        let path = if self.path.is_empty() { "/" } else { &self.path };
        write!(f, "{}{space}{star}{}{path}", methods.join(","), self.host)
    }
}

fn read_host(value: &Value) -> Option<String> {
    let text = value.string()?.trim_end_matches('.').to_ascii_lowercase();
    let name = text.strip_prefix("*.").unwrap_or(&text);
    match Authority::parse(name) {
        Some(Authority { port: None, .. }) if !name.starts_with('.') => {
            Some(text.trim_start_matches('*').to_owned())
        }
        _ => value
            .fail("write a name such as \"api.example.com\" or \"*.example.com\", with no port"),
    }
}

fn read_path(value: &Value) -> Option<String> {
    let text = value.string()?;
    let decoded =
        String::from_utf8(path::primary(text.as_bytes()).into_owned()).unwrap_or_default();
    if text.contains('*') {
        return value.fail("a path already covers all below it; remove the *");
    }
    if !decoded.starts_with('/')
        || !path::is_plain(decoded.as_bytes())
        || decoded.contains(['?', '#'])
    {
        return value.fail(
            "write a plain path such as \"/api\", with no query, escapes, dot segments, ; or //",
        );
    }
    Some(decoded.trim_end_matches('/').to_owned())
}

#[cfg(test)]
mod tests;

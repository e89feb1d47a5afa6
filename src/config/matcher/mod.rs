//! The requests that a route matches.

mod syntax;

use std::cmp::Reverse;
use std::fmt;

use http::Method;
use smol_str::SmolStr;

use crate::http::address::Authority;
use crate::settings::{List, Table, Value, keys};

keys! {
    pub mod keys {
        /// The route matches this path and all paths below it. `{name}` matches any one segment.
        path: String = required;
        /// The route matches only this host name, or a wildcard such as `"*.example.com"`.
        host: String = described("any");
        /// The route matches only these methods. GET includes HEAD.
        methods: List<Method> = described("all");
    }
}

/// A route's `host`, `path` and `methods`.
#[derive(Clone)]
pub struct Matcher {
    host: String,
    /// With no slash at its end, so empty for the root.
    path: SmolStr,
    /// An empty list matches every method.
    methods: Vec<Method>,
}

impl Matcher {
    pub(super) fn read(table: &mut Table) -> Option<Self> {
        let host = table.value(&keys::host).map_or(Some(String::new()), |value| read_host(&value));
        let methods =
            table.value(&keys::methods).map_or(Some(List::default()), |value| value.parse());
        let path = table.require(&keys::path, "\"/\"").map(|value| syntax::read_path(&value))?;
        Some(Self { host: host?, path: path?.into(), methods: methods?.0 })
    }

    pub(super) fn of_path(path: &str) -> Self {
        Self { host: String::new(), path: path.into(), methods: Vec::new() }
    }

    /// The host and the path in lower case, with `*` for each `{name}`. Only the method can choose
    /// between two routes that have the same slot.
    pub(super) fn slot(&self) -> (String, String) {
        let path: String = self.segments().flat_map(|text| ["/", text.unwrap_or("*")]).collect();
        (self.host.clone(), path.to_ascii_lowercase())
    }

    /// A name, `.suffix` for a wildcard, or empty for any host.
    pub(super) fn host(&self) -> &str {
        &self.host
    }

    /// Whether the route is for this host, at some path.
    pub fn has_host(&self, host: &str) -> bool {
        let host = host.trim_end_matches('.').to_ascii_lowercase();
        match self.host.starts_with('.') {
            true => host.ends_with(&self.host),
            false => self.host.is_empty() || self.host == host,
        }
    }

    /// The path with no slash at its end, so empty for the root.
    pub(super) fn path(&self) -> &str {
        &self.path
    }

    /// An empty list matches every method.
    pub(super) fn methods(&self) -> &[Method] {
        &self.methods
    }

    /// The segments of the path, with `None` for each `{name}`.
    pub(super) fn segments(&self) -> impl Iterator<Item = Option<&str>> {
        self.path
            .split('/')
            .skip(1)
            .map(|text| Some(text).filter(|text| !syntax::is_variable(text)))
    }

    pub(super) fn is_pattern(&self) -> bool {
        self.segments().any(|segment| segment.is_none())
    }

    /// The number of segments in the path.
    pub(super) fn length(&self) -> usize {
        self.path.matches('/').count()
    }

    /// Whether a matching path has each literal segment in the same letter case.
    pub(super) fn is_spelled_in(&self, path: &[u8]) -> bool {
        let mut pairs = self.segments().zip(path.split(|&byte| byte == b'/').skip(1));
        pairs.all(|(own, sent)| own.is_none_or(|own| own.as_bytes() == sent))
    }

    pub(super) fn shares_methods_with(&self, other: &Self) -> bool {
        self.methods == other.methods
            || self.methods.iter().any(|method| other.methods.contains(method))
    }

    /// Lower is a closer match. Servers answer HEAD with their GET handler, so GET covers it.
    pub(super) fn rank(&self, method: &Method) -> Option<u8> {
        match &self.methods[..] {
            [] => Some(2),
            listed if listed.contains(method) => Some(0),
            listed => (method == Method::HEAD && listed.contains(&Method::GET)).then_some(1),
        }
    }

    /// Whether this one wins over `other` for a request that both match.
    pub(super) fn outranks(&self, other: &Self, method: &Method) -> bool {
        let precedence = |one: &Self| {
            let literals: Vec<bool> = one.segments().map(|text| text.is_some()).collect();
            (one.host.len(), literals.len(), literals, Reverse(one.rank(method)))
        };
        precedence(self) > precedence(other)
    }

    /// The method, host and path of a request that it matches. `None` stands for any.
    pub fn example(&self) -> (Option<&Method>, Option<String>, String) {
        let label = if self.host.starts_with('.') { "www" } else { "" };
        let host = (!self.host.is_empty()).then(|| format!("{label}{}", self.host));
        let segments: Vec<_> = self.segments().map(|text| text.unwrap_or("1")).collect();
        (self.methods.first(), host, format!("/{}", segments.join("/")))
    }

    /// Splits a matching target into this route's prefix and the rest.
    pub fn split<'a>(&self, target: &'a str) -> (&'a str, &'a str) {
        target.split_at(self.prefix_length(target.as_bytes()))
    }

    /// How many bytes of a matching target are this route's prefix.
    pub fn prefix_length(&self, target: &[u8]) -> usize {
        memchr::memchr2_iter(b'/', b'?', target).nth(self.length()).unwrap_or(target.len())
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

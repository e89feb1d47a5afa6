//! Where a request would end up if the upstream obeyed a host or path in one of its headers.

use http::header::FORWARDED;
use http::{HeaderName, Method};

use super::methods::query_overrides;
use super::reference::Reference;
use super::request::Inspected;
use crate::config::steering::Kind;
use crate::config::{Authority, Config, Endpoint, Mode, Route};
use crate::http::fields::list;
use crate::http::message::fold;
use crate::refusal::{Cause, Refusal};

/// Each item of a list is routed with each host and method that the request names. A header does
/// not pass beyond these numbers, which bound the work.
const MAX_ITEMS: usize = 4;
const MAX_HOSTS: usize = 3;
const MAX_METHODS: usize = 2;

/// A request on its route.
#[derive(Clone, Copy)]
pub struct Reach<'a> {
    pub config: &'a Config,
    pub route: &'a Route,
    pub request: &'a Inspected<'a>,
}

impl Reach<'_> {
    /// Whether a proxy's header leaves the request on its route. A proxy usually passes on what
    /// its own caller sent, so the value cannot be taken on trust.
    pub fn stays(&self, name: &HeaderName, kind: Kind) -> bool {
        let headers = &self.request.head.headers;
        let mut items = list(headers, name.clone());
        let mut lines = headers.get_all(name).iter();
        match kind {
            Kind::Prefix | Kind::Internal | Kind::Gateway => false,
            Kind::Path | Kind::Mount | Kind::Host
                if headers.get_all(name).iter().nth(1).is_some() =>
            {
                false
            }
            Kind::Path => lines.all(|line| self.url_stays(line.as_bytes())),
            Kind::Mount => are_few_and(items, |prefix| self.mount_stays(prefix)),
            Kind::Host => are_few_and(items, |authority| self.authority_stays(authority)),
            Kind::Method => items.all(|item| item == self.request.head.method.as_str().as_bytes()),
            Kind::Address if name == FORWARDED => {
                lines.nth(MAX_ITEMS).is_none()
                    && are_few_and(items.flat_map(forwarded_hosts), |host| {
                        self.authority_stays(host)
                    })
            }
            Kind::Override | Kind::Scheme | Kind::Address | Kind::Identity => true,
        }
    }

    /// Whether an upstream could take the header for a `certificate_header`, though no trusted
    /// proxy has written it. A proxy overwrites only the spelling that the source names.
    pub fn forges_certificate(&self, name: &HeaderName, folded: &str) -> bool {
        let named = &self.config.certificate_headers;
        named.iter().any(|one| fold(one) == folded)
            && !(self.request.from_trusted_proxy && named.contains(name))
    }

    /// Whether the host is not that of another route to the same upstream.
    pub fn host_stays(&self, host: &str) -> bool {
        host.eq_ignore_ascii_case(self.request.host)
            || self.for_each_method(|method| !self.is_anothers(host, method, self.request.path()))
    }

    /// The request's host, and each other one that a trusted proxy's headers name, unless they are
    /// too many.
    pub fn possible_hosts(&self) -> Option<Vec<&str>> {
        let request = self.request;
        let mut hosts = vec![request.host, request.origin.host];
        let headers = &request.head.headers;
        if request.from_trusted_proxy && request.peer.mode == Mode::Proxy {
            let names = headers.keys().filter(|name| Kind::of(&fold(name)) == Some(Kind::Host));
            let named = names
                .flat_map(|name| list(headers, name.clone()))
                .chain(list(headers, FORWARDED).flat_map(forwarded_hosts))
                .filter_map(|text| Authority::parse(str::from_utf8(text).ok()?));
            hosts.extend(named.map(|authority| authority.host));
        }
        hosts.sort_unstable();
        hosts.dedup();
        (hosts.len() <= MAX_HOSTS).then_some(hosts)
    }

    /// One server can have many names, so only the port tells two upstreams apart for certain.
    /// A Unix socket has no port, and can have many names too.
    pub fn shares_upstream(&self, other: &Route) -> bool {
        let port = |endpoint: &Endpoint| endpoint.socket.is_none().then_some(endpoint.url.port);
        match (self.route.upstream(), other.upstream()) {
            _ if self.request.peer.mode == Mode::ForwardAuth || other.is_fixed() => true,
            (Some(ours), Some(theirs)) => (ours.endpoints.iter())
                .any(|one| theirs.endpoints.iter().any(|two| port(one) == port(two))),
            _ => false,
        }
    }

    /// The path that a client would call for `route`'s upstream to get `path`. There is none if
    /// `path` is outside the upstream's base path. `within` is any path on that route.
    pub fn public_path(&self, route: &Route, within: &str, path: &str) -> Option<String> {
        let Some(upstream) = route.upstream().filter(|_| self.request.peer.mode == Mode::Proxy)
        else {
            return Some(path.to_owned());
        };
        let mut rests = upstream.endpoints.iter().map(|one| path.strip_prefix(&one.url.prefix));
        let rest = rests.next()??;
        let stripped = if upstream.strip_prefix { route.matcher.split(within).0 } else { "" };
        let is_below = rest.is_empty() || rest.starts_with('/');
        (is_below && rests.all(|other| other == Some(rest))).then(|| [stripped, rest].concat())
    }

    fn authority_stays(&self, text: &[u8]) -> bool {
        let authority = str::from_utf8(text).ok().and_then(Authority::parse);
        authority.is_some_and(|authority| self.host_stays(authority.host))
    }

    fn url_stays(&self, text: &[u8]) -> bool {
        let Some(Reference { origin, target }) = Reference::parse(text) else { return false };
        let path = target.split_once('?').map_or(target, |(path, _)| path);
        let known = self.request.possible_methods();
        !target.contains(['#', ' '])
            && query_overrides(target).all(|asked| known.contains(&asked))
            && origin.is_none_or(|origin| self.host_stays(origin.authority.host))
            && self.path_stays(path, origin.map(|origin| origin.authority.host))
    }

    /// Some middleware cuts the prefix from a path that starts with it.
    fn mount_stays(&self, prefix: &[u8]) -> bool {
        let Ok(prefix) = str::from_utf8(prefix) else { return false };
        let decode = |text| percent_encoding::percent_decode_str(text).decode_utf8_lossy();
        let cut_stays = |path: &str, prefix: &str| {
            path.strip_prefix(prefix.trim_end_matches('/')).is_none_or(|rest| {
                rest.len() == path.len()
                    || self.path_stays(&format!("/{}", rest.trim_start_matches('/')), None)
            })
        };
        let (base, rest) = match self.route.upstream() {
            Some(upstream) if self.request.peer.mode == Mode::Proxy => {
                let path = self.request.path();
                let rest =
                    if upstream.strip_prefix { self.route.matcher.split(path).1 } else { path };
                (upstream.endpoints.first().map_or("", |first| &first.url.prefix), rest)
            }
            _ => ("", self.request.path()),
        };
        let sent = [base, rest].concat();
        cut_stays(&sent, prefix)
            && cut_stays(&decode(&sent), prefix)
            && cut_stays(&decode(&sent), &decode(prefix))
    }

    /// Whether a path, as the upstream would read it, is one that the route could have sent, and
    /// that no other route sends.
    fn path_stays(&self, path: &str, named_host: Option<&str>) -> bool {
        let Self { config, route, request } = *self;
        let Some(public) = self.public_path(route, request.path(), path) else { return false };
        let Some(hosts) = self.possible_hosts() else { return false };
        self.for_each_method(|method| {
            let own = config.router.resolve(request.host, method, &public);
            own.is_ok_and(|own| std::ptr::eq(own, route))
                && hosts.iter().copied().chain(named_host).all(|host| {
                    !self.is_anothers(host, method, &public)
                        && !self.is_anothers(host, method, path)
                })
        })
    }

    fn for_each_method(&self, holds: impl Fn(&Method) -> bool) -> bool {
        let methods = self.request.possible_methods();
        methods.len() <= MAX_METHODS && methods.iter().all(holds)
    }

    /// Whether such a request could belong to another route to the same upstream.
    fn is_anothers(&self, host: &str, method: &Method, path: &str) -> bool {
        host_readings(host).any(|host| match self.config.router.resolve(host, method, path) {
            Ok(other) => !std::ptr::eq(other, self.route) && self.shares_upstream(other),
            Err(why) => Refusal::from(why).cause != Cause::NoRoute,
        })
    }
}

/// The host, and then the empty one if it ends in a dot, since that can lead to a default site.
pub fn host_readings(host: &str) -> impl Iterator<Item = &str> {
    std::iter::once(host).chain(host.ends_with('.').then_some(""))
}

fn are_few_and<T>(mut items: impl Iterator<Item = T>, holds: impl Fn(T) -> bool) -> bool {
    items.by_ref().take(MAX_ITEMS).all(holds) && items.next().is_none()
}

/// The `host` parameters of one element of `Forwarded` (RFC 7239, section 5.3).
fn forwarded_hosts(element: &[u8]) -> impl Iterator<Item = &[u8]> {
    // Lenient parsers find the parameter anywhere, even inside a quoted value.
    let starts =
        element.windows(4).enumerate().filter(|(_, word)| word.eq_ignore_ascii_case(b"host"));
    starts.filter_map(|(start, _)| {
        let value = element[start + 4..].trim_ascii_start().strip_prefix(b"=")?;
        let value = value.split(|&byte| byte == b';').next()?.trim_ascii();
        Some(value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value))
    })
}

/// Headers that signatures cover along with the body. They pass only in their plain spelling.
pub fn is_body_header(folded: &str) -> bool {
    matches!(folded, "content-type" | "content-md5" | "message-id")
}

/// Whether a header whose name folds to `folded` would be merged with a credential of the request.
pub fn respells_credential(route: &Route, request: &Inspected, folded: &str) -> bool {
    let view = request.for_schemes();
    let mut carriers = route.access.sources.iter().filter_map(|source| source.scheme.locate(&view));
    carriers.any(|carrier| carrier.header().is_some_and(|name| name == folded))
}

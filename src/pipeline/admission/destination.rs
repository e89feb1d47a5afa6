//! WebDAV's COPY and MOVE write to a second path (RFC 4918, section 10.3).

use std::collections::BTreeSet;
use std::sync::Arc;

use http::Method;

use super::network::check_network;
use crate::auth::Identity;
use crate::config::{Mode, Route, Source};
use crate::pipeline::inspect::{Inspected, Reach, Reference, host_readings};
use crate::proxy::rewrite::{self, DestinationOrigin};
use crate::refusal::{Cause, Refusal};

const DESTINATION: &str = "destination";

/// Refuses a `Destination` that the caller could not have called directly.
pub fn check(reach: Reach, caller: Option<&Identity>, proved: &[&Identity]) -> Result<(), Refusal> {
    let request = reach.request;
    let mut lines = request.head.headers.get_all(DESTINATION).iter();
    let Some(line) = lines.next() else { return Ok(()) };
    for method in writing_methods(request) {
        let reference = Reference::parse(line.as_bytes()).filter(|_| lines.next().is_none());
        let Reference { origin, target } = reference.ok_or_else(|| {
            Cause::BadRequest.because("Destination is not one absolute URL or path")
        })?;
        let (path, public) = match translate(reach) {
            Some(Translated { sent, public }) => (escape(&sent.path), Some(public)),
            None => (escape(target), None),
        };
        let destination = Destination { reach, caller, proved, method, path, public };
        let named_host = origin.map(|origin| origin.authority.host);
        if !destination.is_open(named_host)? {
            return Err(Cause::NotAllowed
                .because("Destination is not on a route that would admit this caller"));
        }
    }
    Ok(())
}

/// Whether the request has a `Destination` that [`check`] looks at.
pub fn is_named(request: &Inspected) -> bool {
    request.head.headers.contains_key(DESTINATION) && writing_methods(request).next().is_some()
}

/// Servers differ on whether these end the path. Once they are escaped, routing tries both.
fn escape(target: &str) -> String {
    target.replace('?', "%3F").replace('#', "%23").replace(' ', "%20")
}

pub struct Translated {
    pub sent: rewrite::Destination,
    /// The path that the client named.
    public: String,
}

/// What a direct request for the `Destination` would send to the upstream, if that differs from
/// what the client wrote. A path that no route leads to this upstream is left as it is, and is then
/// checked as one of the upstream's own.
pub fn translate(reach: Reach) -> Option<Translated> {
    let Reach { config, route, request } = reach;
    route.upstream().filter(|upstream| upstream.rewrite.destination)?;
    let Reference { origin, target } =
        Reference::parse(request.head.headers.get(DESTINATION)?.as_bytes())?;
    let method = writing_methods(request).next()?;
    let removed = &route.request_edits.removed;
    let is_ours = origin.is_none_or(|origin| {
        [request.host, request.origin.host]
            .iter()
            .any(|own| own.eq_ignore_ascii_case(origin.authority.host))
    });
    if request.peer.mode != Mode::Proxy || removed.contains("destination") || !is_ours {
        return None;
    }
    let inner = target.strip_prefix(request.origin.prefix).filter(|rest| rest.starts_with('/'));
    let inner = inner.unwrap_or(target);
    let public = escape(inner);
    let other = config.router.resolve(request.host, &method, &public).ok()?;
    let theirs = other.upstream().filter(|_| is_same_site(route, other))?;
    let (prefix, rest) = if theirs.strip_prefix { other.matcher.split(inner) } else { ("", inner) };
    let base = theirs.endpoints.first()?.url.prefix.as_str();
    let has_one_base = theirs.endpoints.iter().all(|endpoint| endpoint.url.prefix == base);
    let replaces_host = origin.is_some() && removed.contains("host");
    let path =
        if base.is_empty() && rest.is_empty() { "/".to_owned() } else { [base, rest].concat() };
    let is_cut_alike = !rest.starts_with('?') && !prefix.contains('#');
    if !has_one_base || !is_cut_alike || (path == target && !replaces_host) {
        return None;
    }
    let origin = origin.map(|origin| match replaces_host {
        true => DestinationOrigin::Upstream,
        false => {
            let scheme = if origin.https { "https" } else { "http" };
            DestinationOrigin::Written(format!("{scheme}://{}", origin.written))
        }
    });
    Some(Translated { sent: rewrite::Destination { origin, path }, public })
}

fn writing_methods(request: &Inspected) -> impl Iterator<Item = Method> {
    request.possible_methods().into_iter().filter(|method| method == "COPY" || method == "MOVE")
}

/// Whether a path means the same to the upstreams of both routes. A header that a route sets or
/// strips, `Host` above all, may choose a site or an account there.
fn is_same_site(one: &Route, other: &Route) -> bool {
    let servers = |route: &Route| {
        let endpoints = route.upstream().into_iter().flat_map(|upstream| &upstream.endpoints);
        endpoints.map(|endpoint| endpoint.pool_key).collect::<BTreeSet<_>>()
    };
    let (ours, theirs) = (&one.request_edits, &other.request_edits);
    servers(one) == servers(other)
        && ours.set == theirs.set
        && ours.removed.contains("host") == theirs.removed.contains("host")
}

struct Destination<'a> {
    reach: Reach<'a>,
    caller: Option<&'a Identity>,
    /// Whom each of the request's credentials names.
    proved: &'a [&'a Identity],
    method: Method,
    /// As the upstream gets it.
    path: String,
    /// As the client named it, if it has been translated.
    public: Option<String>,
}

impl Destination<'_> {
    fn is_open(&self, named_host: Option<&str>) -> Result<bool, Refusal> {
        let Reach { config, route, request } = self.reach;
        let resolve = |path| config.router.resolve(request.host, &self.method, path);
        let public = match self
            .public
            .clone()
            .or_else(|| self.reach.public_path(route, request.path(), &self.path))
        {
            Some(public) => public,
            // Outside this route's base path, another route must lead to the very same place.
            None => {
                let leads_there = |other: &Route| {
                    self.reach.shares_upstream(other)
                        && self.reach.public_path(other, &self.path, &self.path).as_ref()
                            == Some(&self.path)
                };
                if !resolve(&self.path).is_ok_and(leads_there) {
                    return Ok(false);
                }
                self.path.clone()
            }
        };
        match resolve(&public).map_err(Refusal::from) {
            Ok(other) if self.admits(other) => {}
            Err(refusal) if refusal.cause != Cause::NoRoute => return Err(refusal),
            _ => return Ok(false),
        }
        // Some servers ignore the URL's host and some obey it.
        let Some(hosts) = self.reach.possible_hosts() else { return Ok(false) };
        let mut hosts = hosts.into_iter().chain(named_host);
        Ok(hosts.all(|host| {
            // A direct request for a translated path would reach the very same place.
            let is_direct = self.public.is_some() && host.eq_ignore_ascii_case(request.host);
            host_readings(host).all(|host| {
                !self.is_guarded(host, &public) && (is_direct || !self.is_guarded(host, &self.path))
            })
        }))
    }

    /// Whether a route to the same upstream would refuse the caller this method, or PUT, at `path`.
    /// A guard on PUT that also covers the request's own path leaves COPY and MOVE open on purpose.
    fn is_guarded(&self, host: &str, path: &str) -> bool {
        let Reach { config, request, .. } = self.reach;
        let own_put = config.router.resolve(request.host, &Method::PUT, request.path()).ok();
        [&self.method, &Method::PUT].into_iter().any(|method| {
            match config.router.resolve(host, method, path).map_err(Refusal::from) {
                Ok(other)
                    if method == Method::PUT
                        && own_put.is_some_and(|own| std::ptr::eq(own, other)) =>
                {
                    false
                }
                Ok(other) => self.reach.shares_upstream(other) && !self.admits(other),
                Err(refusal) => refusal.cause != Cause::NoRoute,
            }
        })
    }

    fn admits(&self, other: &Route) -> bool {
        admits(self.reach, self.caller, self.proved, other)
    }
}

/// Whether what the caller proved on its own route is enough for `other`.
pub fn admits(
    reach: Reach,
    caller: Option<&Identity>,
    proved: &[&Identity],
    other: &Route,
) -> bool {
    let route = reach.route;
    if other.is_fixed() && !std::ptr::eq(other, route) {
        return false;
    }
    // The upstream would write there with this route's credential.
    if !route.treatment.is_shared("sign_as", &other.treatment) {
        return false;
    }
    if std::ptr::eq(other, route) || other.shadow {
        return true;
    }
    if check_network(other, reach.request).is_err() {
        return false;
    }
    if proved.iter().any(|one| other.access.denial(one).is_some()) {
        return false;
    }
    if other.access.anonymous {
        return true;
    }
    let Some(caller) = caller.filter(|caller| other.access.allows(caller)) else {
        return false;
    };
    let names_caller = |group: &[Arc<Source>]| group[0].name == caller.source;
    let is_enough = |proved: &[Arc<Source>]| {
        other.access.groups.iter().filter(|group| names_caller(group)).any(|group| {
            other.access.claims_source(group) == other.access.claims_source(proved)
                && group
                    .iter()
                    .all(|needed| proved.iter().any(|source| Arc::ptr_eq(source, needed)))
        })
    };
    // The identity does not say which of the groups with its source the caller completed.
    route.access.groups.iter().filter(|group| names_caller(group)).all(|group| is_enough(group))
}

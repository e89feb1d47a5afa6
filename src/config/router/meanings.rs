//! The routes that a path could mean, given how differently upstreams read paths.

use std::collections::HashSet;
use std::ptr;

use http::Method;

use super::letters::fold;
use super::patterns::Spelling;
use super::table::{Router, Unroutable};
use crate::config::path;
use crate::config::route::Route;

const ANOTHER: Unroutable =
    Unroutable::Ambiguous("an upstream could read the path as another route's");
const UNROUTED: Unroutable =
    Unroutable::Ambiguous("an upstream could read the path as one that no route covers");
const CLIMBS: Unroutable = Unroutable::Ambiguous(
    "the path has a `..` segment, plain or encoded, that could lead out of its route",
);

pub struct Meanings<'a> {
    /// The route that serves the request.
    pub route: &'a Route,
    /// The caller must satisfy these too. There are none for an ordinary path.
    pub others: Vec<&'a Route>,
}

/// A request's host and method, with which its readings are looked up.
struct Lookup<'a, 'm> {
    router: &'a Router,
    host: String,
    method: &'m Method,
}

impl Router {
    /// Answers a route only if every reading of the path leads to it.
    pub fn resolve(&self, host: &str, method: &Method, path: &str) -> Result<&Route, Unroutable> {
        Ok(Lookup::new(self, host, method).meanings(path, true)?.route)
    }

    /// Answers all routes that some reading of the path leads to, if one can stand in for the rest.
    pub fn meanings(
        &self,
        host: &str,
        method: &Method,
        path: &str,
    ) -> Result<Meanings<'_>, Unroutable> {
        Lookup::new(self, host, method).meanings(path, false)
    }
}

impl<'a, 'm> Lookup<'a, 'm> {
    fn new(router: &'a Router, host: &str, method: &'m Method) -> Self {
        let host = match router.depends_on_host() {
            true => host.trim_end_matches('.').to_ascii_lowercase(),
            false => String::new(),
        };
        Self { router, host, method }
    }

    fn meanings(&self, text: &str, must_agree: bool) -> Result<Meanings<'a>, Unroutable> {
        let path = text.as_bytes();
        let found = self.find(path, Spelling::Exact);
        let readings = if path::is_plain(path) {
            // With no route nothing is forwarded, so a loose spelling cannot matter.
            let route = found.ok_or(Unroutable::NoRoute)?;
            if is(self.find(path, Spelling::Loose), route)
                && !self.router.literals.may_respell(path)
            {
                return Ok(Meanings { route, others: Vec::new() });
            }
            vec![path.to_vec()]
        } else {
            self.readings(path)?
        };
        let climbs = readings.iter().any(|reading| path::has_parent_segment(reading));
        if !climbs && readings.iter().all(|one| self.find(one, Spelling::Exact).is_none()) {
            return Err(Unroutable::NoRoute);
        }
        match found.filter(|route| readings.iter().all(|one| self.leads_only_to(one, route))) {
            Some(route) => {
                if climbs && !self.stays_within(route, path, &readings) {
                    return Err(CLIMBS);
                }
                self.check_stripped(route, text)?;
                Ok(Meanings { route, others: Vec::new() })
            }
            None if climbs => Err(CLIMBS),
            None if must_agree => Err(ANOTHER),
            None => choose(self.routes_of(&readings)?),
        }
    }

    fn routes_of(&self, readings: &[Vec<u8>]) -> Result<Vec<&'a Route>, Unroutable> {
        let (mut routes, mut unrouted) = (Vec::<&Route>::new(), Vec::new());
        for reading in readings {
            let exact = self.find(reading, Spelling::Exact);
            if exact.is_none() {
                unrouted.push(path::primary(reading));
            }
            let loose = self.find(reading, Spelling::Loose);
            let respelled = self.respelled(reading, exact).ok_or(ANOTHER)?;
            for route in exact.into_iter().chain(loose).chain(respelled) {
                if !routes.iter().any(|&known| ptr::eq(known, route)) {
                    routes.push(route);
                }
            }
        }
        let is_harmless = |reading: &[u8]| routes.iter().any(|route| self.extends(reading, route));
        if unrouted.iter().all(|reading| is_harmless(reading)) { Ok(routes) } else { Err(UNROUTED) }
    }

    /// Whether the reading is the route's own path with more in its last segment, as in
    /// `/shop;jsessionid=1` and npm's `/@scope%2fname`. Read literally, that names nothing that was
    /// left without a route on purpose. A PUT could create a file with a `;` beside the route's folder.
    fn extends(&self, reading: &[u8], route: &Route) -> bool {
        let Some(rest) = reading.strip_prefix(route.matcher.path().as_bytes()) else {
            return false;
        };
        let is_extension = match rest {
            [b';', ..] => matches!(*self.method, Method::GET | Method::HEAD | Method::POST),
            [b'%', b'2', b'f' | b'F', ..] => true,
            _ => false,
        };
        is_extension && !rest.contains(&b'/')
    }

    /// Whether the path stays on `route` however its `..` segments are resolved. That only removes
    /// segments, so what remains is the path's floor, and then some of its other segments.
    fn stays_within(&self, route: &Route, path: &[u8], readings: &[Vec<u8>]) -> bool {
        let Some(floor) = path::floor(path) else { return false };
        let mut endpoints = route.upstream().into_iter().flat_map(|upstream| &upstream.endpoints);
        if (floor.may_pass_root && endpoints.any(|endpoint| !endpoint.url.prefix.is_empty()))
            || route.service().is_some()
            || !self.leads_only_to(floor.path, route)
        {
            return false;
        }
        let depth = floor.path.iter().filter(|&&byte| byte == b'/').count();
        let names: HashSet<_> = readings.iter().flat_map(|reading| path::names(reading)).collect();
        let names: HashSet<String> =
            names.iter().flat_map(|name| self.router.literals.folded_names(name)).collect();
        let is_present = |name: &str| names.contains(&fold(name));
        let endings: HashSet<String> = (self.router.routes().iter())
            .map(|other| &other.matcher)
            .filter(|matcher| matcher.segments().skip(depth).flatten().all(is_present))
            .map(|matcher| {
                matcher.segments().skip(depth).flat_map(|name| ["/", name.unwrap_or("*")]).collect()
            })
            .collect();
        endings.iter().all(|end| self.leads_only_to(&[floor.path, end.as_bytes()].concat(), route))
    }

    fn check_stripped(&self, route: &Route, text: &str) -> Result<(), Unroutable> {
        if !strips_prefix(route) {
            return Ok(());
        }
        let (prefix, rest) = route.matcher.split(text);
        let (prefix, rest) = (prefix.as_bytes(), rest.as_bytes());
        if path::after_host(rest).is_some() {
            return Err(Unroutable::Ambiguous("without its prefix, the path starts like a host"));
        }
        // The upstream never sees what a stripped `{name}` held, so it reads the rest alone.
        let leaves = |reading: &Vec<u8>| !self.leads_only_to(&[prefix, reading].concat(), route);
        if !path::is_plain(prefix)
            && route.matcher.is_pattern()
            && self.readings(rest)?.iter().any(leaves)
        {
            return Err(ANOTHER);
        }
        Ok(())
    }

    fn readings(&self, path: &[u8]) -> Result<Vec<Vec<u8>>, Unroutable> {
        path::readings(path, self.router.has_patterns).map_err(Unroutable::Ambiguous)
    }

    fn leads_only_to(&self, path: &[u8], route: &Route) -> bool {
        let exact = self.find(path, Spelling::Exact);
        is(exact, route)
            && is(self.find(path, Spelling::Loose), route)
            && self
                .respelled(path, exact)
                .is_some_and(|routes| routes.iter().all(|&one| ptr::eq(one, route)))
    }

    /// The routes that a reading has for an upstream that folds letters beyond ASCII, or `None` if
    /// it has too many spellings. `own` is the route that it has as it is spelled.
    fn respelled(&self, reading: &[u8], own: Option<&Route>) -> Option<Vec<&'a Route>> {
        let (decoded, mut routes) = (path::primary(reading), Vec::new());
        if self.router.literals.may_respell(&decoded) {
            for spelling in self.router.literals.respell(&decoded)? {
                routes.extend(self.find(&spelling, Spelling::Exact));
                routes.extend(self.find(&spelling, Spelling::Loose));
            }
            // Such an upstream still matches `own` too, so only a closer match takes its place.
            routes.retain(|route| {
                own.is_none_or(|own| route.matcher.outranks(&own.matcher, self.method))
            });
        }
        Some(routes)
    }

    fn find(&self, path: &[u8], spelling: Spelling) -> Option<&'a Route> {
        let index = self.router.find(&self.host, self.method, &path::primary(path), spelling)?;
        self.router.routes().get(index)
    }
}

/// The request is served by the route that asks most of its caller, and then by the longest.
fn choose(mut routes: Vec<&Route>) -> Result<Meanings<'_>, Unroutable> {
    routes.sort_by_key(|route| (!route.shadow, !route.access.anonymous, route.matcher.length()));
    let route = routes.pop().ok_or(Unroutable::NoRoute)?;
    // Both split the path after the route's prefix, and the readings disagree on where that ends.
    if routes.iter().chain([&route]).any(|one| strips_prefix(one) || one.service().is_some()) {
        return Err(ANOTHER);
    }
    match routes.iter().find_map(|other| route.treatment.difference(&other.treatment)) {
        Some(key) => Err(Unroutable::Unlike(key.into())),
        None => Ok(Meanings { route, others: routes }),
    }
}

fn strips_prefix(route: &Route) -> bool {
    route.upstream().is_some_and(|upstream| upstream.strip_prefix)
}

fn is(found: Option<&Route>, route: &Route) -> bool {
    found.is_some_and(|found| ptr::eq(found, route))
}

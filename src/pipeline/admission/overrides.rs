//! Headers by which an upstream could read another request than the one that was verified.

use http::Method;
use http::header::{AUTHORIZATION, CONNECTION, HeaderName};

use super::destination;
use crate::auth::{Carrier, Coverage, Identity, Reason};
use crate::config::{Config, Fixed, Mode, Route, Target};
use crate::http::fields::list;
use crate::http::message::fold;
use crate::pipeline::forward_auth::{passed_on, question};
use crate::pipeline::inspect::{Inspected, Reach, is_body_header, query_overrides};
use crate::refusal::{Cause, Refusal};

/// Each method that a query asks for is routed, so their number is bounded.
const MAX_OVERRIDES: usize = 8;

pub fn check_single_authorization(request: &Inspected) -> Result<(), Refusal> {
    match request.head.headers.get_all(AUTHORIZATION).iter().nth(1) {
        Some(_) => Err(Reason::Ambiguous.because("the Authorization header is repeated").into()),
        None => Ok(()),
    }
}

/// Refuses headers that would edit a verified one. A header named in `Connection` is not forwarded,
/// and a second spelling of a header is merged with it.
pub fn check_nominations(
    request: &Inspected,
    carrier: &Carrier,
    coverage: &Coverage,
) -> Result<(), Refusal> {
    let credential = carrier.header();
    check_spellings(request, credential, coverage)?;
    if !request.head.headers.contains_key(CONNECTION) {
        return Ok(());
    }
    let nominated = |name: &&HeaderName| {
        list(&request.head.headers, CONNECTION).any(|item| item.eq_ignore_ascii_case(name.as_ref()))
    };
    match coverage.headers.iter().chain(credential).find(nominated) {
        Some(name) => {
            Err(Cause::BadRequest.because(format!("Connection names the verified header {name}")))
        }
        None => Ok(()),
    }
}

fn check_spellings(
    request: &Inspected,
    credential: Option<&HeaderName>,
    coverage: &Coverage,
) -> Result<(), Refusal> {
    // A proxy listener removes the other spellings of these.
    let is_mended = |name: &HeaderName| {
        request.peer.mode == Mode::Proxy
            && (Some(name) == credential || is_body_header(name.as_str()))
    };
    for signed in coverage.headers.iter().filter(|name| !is_mended(name)) {
        let respells = |name: &&HeaderName| {
            name.as_str().len() == signed.as_str().len()
                && !coverage.headers.contains(name)
                && fold(name) == fold(signed)
        };
        if let Some(name) = request.head.headers.keys().find(respells) {
            return Err(Cause::BadRequest
                .because(format!("an upstream could read {name} as the signed header {signed}")));
        }
    }
    Ok(())
}

/// An override must not undo a signed method.
pub fn check_signed_method(request: &Inspected) -> Result<(), Refusal> {
    check_methods(request, |_| false)
}

/// Nor may a query that anyone on the way could have added.
pub fn check_unsigned_query(request: &Inspected) -> Result<(), Refusal> {
    match query_overrides(request.target).all(|method| method == request.head.method) {
        true => Ok(()),
        false => Err(Cause::BadRequest
            .because("`_method` in the query would change a method that was signed")),
    }
}

/// Refuses a request whose headers could lead the upstream to what another route guards. `caller`
/// is `None` for one who has proved nothing, and `proved` has whom each of their credentials names.
/// Shadow mode does not excuse this refusal.
pub fn check_route(
    config: &Config,
    route: &Route,
    request: &Inspected,
    caller: Option<&Identity>,
    proved: &[&Identity],
) -> Result<(), Refusal> {
    let keeps_route = |method: &Method| {
        let other = config.router.resolve(request.host, method, request.path());
        other.is_ok_and(|other| std::ptr::eq(other, route))
    };
    check_methods(request, keeps_route)?;
    let reach = Reach { config, route, request };
    if request.peer.mode == Mode::ForwardAuth {
        question::check_host(config, request)?;
        passed_on::check(reach)?;
    } else if route.upstream().is_none() {
        return Ok(());
    }
    if request.target.contains('?')
        && let mut asked = query_overrides(request.target)
        && (!asked.by_ref().take(MAX_OVERRIDES).all(|method| keeps_route(&method))
            || asked.next().is_some())
    {
        return Err(Cause::BadRequest
            .because("`_method` in the query would change a method that was routed on"));
    }
    if request.host.ends_with('.') {
        check_default_site(reach, caller, proved)?;
    }
    destination::check(reach, caller, proved)
}

/// Routes ignore a dot at the end of the host, but Caddy takes such a name for an unknown one and
/// serves its default site. So the routes that have no `host` must admit the caller too.
fn check_default_site(
    reach: Reach,
    caller: Option<&Identity>,
    proved: &[&Identity],
) -> Result<(), Refusal> {
    let Reach { config, route, request } = reach;
    let has_no_host = |one: &&Route| one.matcher.has_host("");
    if has_no_host(&route) && request.other_routes.iter().all(has_no_host) {
        return Ok(());
    }
    let is_passable = |other: &Route| match &other.target {
        // A fixed error is how a path of the upstream is hidden.
        Target::Fixed(fixed) => {
            !matches!(&**fixed, Fixed::Response(response) if response.status.as_u16() >= 400)
        }
        _ => !reach.shares_upstream(other) || destination::admits(reach, caller, proved, other),
    };
    let is_open = |method: &Method| match config.router.meanings("", method, request.path()) {
        Ok(found) => is_passable(found.route) && found.others.into_iter().all(is_passable),
        Err(why) => Refusal::from(why).cause == Cause::NoRoute,
    };
    // Where a route changes paths, the request's path does not say whose resource it reaches.
    let defaults = || config.router.routes().iter().filter(has_no_host);
    let is_moved = request.peer.mode == Mode::Proxy
        && (moves_paths(route)
            || defaults().any(|one| moves_paths(one) && reach.shares_upstream(one)));
    match request.possible_methods().iter().all(is_open)
        && (!is_moved || defaults().all(is_passable))
    {
        true => Ok(()),
        false => Err(Cause::BadRequest
            .because("the host ends in a dot, so an upstream could take it for another route's")),
    }
}

/// Whether the route's upstream gets another path than the one that the client called.
fn moves_paths(route: &Route) -> bool {
    route.upstream().is_some_and(|upstream| {
        upstream.strip_prefix || upstream.endpoints.iter().any(|one| !one.url.prefix.is_empty())
    })
}

/// Refuses an override that names another method, unless that `is_harmless`.
fn check_methods(
    request: &Inspected,
    is_harmless: impl Fn(&Method) -> bool,
) -> Result<(), Refusal> {
    let mut lines = request.override_headers();
    let Some((name, value)) = lines.next() else { return Ok(()) };
    let method = Method::from_bytes(&value.as_bytes().to_ascii_uppercase());
    match method.is_ok_and(|method| method == request.head.method || is_harmless(&method))
        && lines.all(|(_, other)| other == value)
    {
        true => Ok(()),
        false => Err(Cause::BadRequest
            .because(format!("{name} would change a method that was signed or routed on"))),
    }
}

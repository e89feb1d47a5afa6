//! Headers by which an upstream could read another request than the one that was verified.

use http::Method;
use http::header::{AUTHORIZATION, CONNECTION, HeaderName, HeaderValue};

use crate::auth::{Carrier, Coverage, Reason, fold};
use crate::config::{Route, Router};
use crate::gateway::fields::list;
use crate::gateway::inspect::Inspected;
use crate::refusal::{Cause, Refusal};

pub fn check_single_authorization(request: &Inspected) -> Result<(), Refusal> {
    match request.head.headers.get_all(AUTHORIZATION).iter().nth(1) {
        Some(_) => Err(Reason::Ambiguous.because("the Authorization header is repeated").into()),
        None => Ok(()),
    }
}

/// A header named in `Connection` is not forwarded, so naming one would edit a signed request.
pub fn check_nominations(
    request: &Inspected,
    carrier: &Carrier,
    coverage: &Coverage,
) -> Result<(), Refusal> {
    if !request.head.headers.contains_key(CONNECTION) {
        return Ok(());
    }
    let credential = if let Carrier::Header(name) = carrier { Some(name) } else { None };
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

/// Many frameworks obey these headers.
pub fn method_overrides<'a>(
    request: &Inspected<'a>,
) -> impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)> {
    request.head.headers.iter().filter(|(name, _)| {
        name.as_str().starts_with('x')
            && matches!(
                &*fold(name),
                "x-http-method-override" | "x-http-method" | "x-method-override"
            )
    })
}

/// An override must not undo a signed method or a route's `methods`.
pub fn check_method(
    router: &Router,
    route: &Route,
    request: &Inspected,
    signed: bool,
) -> Result<(), Refusal> {
    let mut lines = method_overrides(request);
    let Some((name, value)) = lines.next() else { return Ok(()) };
    let same_route = |method| {
        router
            .resolve(request.host, method, request.path())
            .is_ok_and(|other| std::ptr::eq(other, route))
    };
    let method = Method::from_bytes(&value.as_bytes().to_ascii_uppercase());
    match method
        .as_ref()
        .is_ok_and(|method| method == request.head.method || (!signed && same_route(method)))
        && lines.all(|(_, other)| other == value)
    {
        true => Ok(()),
        false => Err(Cause::BadRequest
            .because(format!("{name} would change a method that was signed or routed on"))),
    }
}

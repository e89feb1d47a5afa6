//! Reads from a proxy's question the request that the proxy is about to serve.
//!
//! A proxy sets some of the headers that describe the request, and passes on the others if its
//! caller sent them. The listener cannot tell which are which, so all of them must agree.

use std::borrow::Cow;
use std::sync::Once;

use http::header::HOST;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};
use pingora::http::RequestHeader;
use tracing::warn;

use crate::config::{Authority, Config, Mode};
use crate::http::fields::{list, text_value};
use crate::http::message::BodyLength;
use crate::http::target;
use crate::pipeline::inspect::{FORWARDED_PROTO, Inspected, NamedOrigin, Reference, is_secure};
use crate::refusal::{Cause, Refusal};

const METHODS: [&str; 2] = ["x-forwarded-method", "x-original-method"];
const TARGETS: [&str; 3] = ["x-forwarded-uri", "x-original-uri", "x-original-url"];
const HOSTS: [&str; 2] = ["x-forwarded-host", "x-original-host"];

/// The request that the proxy asks about, and what is known of its body.
pub fn original(
    question: &RequestHeader,
    length: BodyLength,
) -> Result<(RequestHeader, BodyLength), Refusal> {
    let invalid = || Cause::BadRequest.because("the proxy names no valid method and path");
    let method = agreed(lines(&question.headers, &METHODS), &METHODS)?;
    let texts: Vec<_> = lines(&question.headers, &TARGETS).map(as_text).collect();
    let references: Option<Vec<_>> =
        texts.iter().map(|text| Reference::parse(text.as_bytes())).collect();
    let references = references.ok_or_else(invalid)?;
    // What comes before a target is ASCII, so it is as long in the header as in its text.
    let targets = lines(&question.headers, &TARGETS).zip(&texts).zip(&references);
    let targets = targets
        .map(|((line, text), one)| line.get(text.len() - one.target.len()..).unwrap_or_default());
    let mut head = target::head(method, agreed(targets, &TARGETS)?).ok_or_else(invalid)?;

    let origins: Vec<_> = references.iter().filter_map(|one| one.origin).collect();
    let mut headers = question.headers.clone();
    let asked_of = question.uri.authority().map(|authority| authority.as_str());
    if let Some(host) = agreed_host(&question.headers, &origins)?.or(asked_of) {
        headers.insert(HOST, text_value(host.to_owned()));
    }
    if let Some(scheme) = agreed_scheme(&question.headers, &origins)? {
        headers.insert(FORWARDED_PROTO, HeaderValue::from_static(scheme));
    }
    head.set_version(Version::HTTP_11);
    for (name, value) in &headers {
        head.append_header(name, value)
            .map_err(|_| Cause::BadRequest.because("a header is not valid"))?;
    }
    let announced =
        headers.get_all("x-original-body").iter().any(|value| !value.is_empty() && value != "0");
    let may_have_body = announced || !matches!(head.method, Method::GET | Method::HEAD);
    Ok((
        head,
        if length == BodyLength::Empty && may_have_body { BodyLength::Unknown } else { length },
    ))
}

/// Whether [`original`] has compared this header with the others.
pub fn is_read(name: &str) -> bool {
    METHODS.contains(&name) || TARGETS.contains(&name) || HOSTS.contains(&name)
}

/// Whether nginx is asking, either by the shipped snippet or as ingress-nginx.
pub fn is_from_nginx(question: &HeaderMap) -> bool {
    question.contains_key("x-original-uri") || question.contains_key("x-original-url")
}

/// Where the host decides the route, the proxy must say which host it will serve.
pub fn check_host(config: &Config, request: &Inspected) -> Result<(), Refusal> {
    static WARNING: Once = Once::new();
    let headers = &request.head.headers;
    let is_named = lines(headers, &HOSTS).any(|host| !host.is_empty())
        || lines(headers, &TARGETS).any(|target| !target.starts_with(b"/"));
    let is_unknown = !is_named && is_own_address(config, request);
    let is_unconfirmed =
        !WARNING.is_completed() && is_from_nginx(headers) && !headers.contains_key(HOSTS[1]);
    if !(is_unknown || is_unconfirmed) || !config.router.depends_on_host() {
        return Ok(());
    }
    if is_unconfirmed {
        WARNING.call_once(|| {
            warn!(
                "routes depend on the host, but nginx sends no X-Original-Host, so a caller can \
                 be judged for one host and served another; see the upgrade step in docs/adopting.md"
            );
        });
    }
    match is_unknown {
        true => Err(Cause::BadRequest
            .because("routes depend on the host, and the proxy sent no X-Forwarded-Host")),
        false => Ok(()),
    }
}

/// Whether `Host` looks like the proxy's name for this listener. Some proxies send their caller's
/// `Host` instead, and that is a site's full name.
fn is_own_address(config: &Config, request: &Inspected) -> bool {
    let written = request.authority.as_ref().and_then(|host| host.to_str().ok());
    written.and_then(Authority::parse).is_none_or(|Authority { host, port }| {
        let mut listeners = config.listeners.iter().filter(|one| one.mode == Mode::ForwardAuth);
        !host.contains('.')
            || host.parse::<std::net::Ipv4Addr>().is_ok()
            || listeners.any(|listener| port.is_some() && listener.address.port() == port)
    })
}

fn lines<'a>(headers: &'a HeaderMap, names: &'a [&str]) -> impl Iterator<Item = &'a [u8]> {
    names.iter().flat_map(|&name| headers.get_all(name)).map(HeaderValue::as_bytes)
}

fn as_text(line: &[u8]) -> Cow<'_, str> {
    str::from_utf8(line).map_or_else(|_| target::as_text(line).into(), Cow::Borrowed)
}

fn agreed<'a>(
    mut values: impl Iterator<Item = &'a [u8]>,
    names: &[&str],
) -> Result<&'a [u8], Refusal> {
    let detail = match values.next() {
        Some(first) if values.all(|other| other == first) => return Ok(first),
        Some(_) => format!("{} disagree", names.join(" and ")),
        None => format!("the proxy must send {}", names.join(" or ")),
    };
    Err(Cause::BadRequest.because(detail))
}

/// The host that all headers name, with its port if any of them has one.
fn agreed_host<'a>(
    headers: &'a HeaderMap,
    origins: &[NamedOrigin<'a>],
) -> Result<Option<&'a str>, Refusal> {
    let stated = lines(headers, &HOSTS).filter(|line| !line.is_empty()).map(|line| {
        let written = str::from_utf8(line).ok()?;
        Some((written, Authority::parse(written)?))
    });
    let mut chosen = None::<(&str, Authority)>;
    for named in stated.chain(origins.iter().map(|one| Some((one.written, one.authority)))) {
        let (written, next) = named.ok_or_else(|| {
            Cause::BadRequest.because("the proxy's host is not one host and port")
        })?;
        let (_, known) = *chosen.get_or_insert((written, next));
        let [one, other] = [known, next].map(|authority| authority.host.trim_end_matches('.'));
        if !one.eq_ignore_ascii_case(other)
            || known.port.zip(next.port).is_some_and(|(a, b)| a != b)
        {
            return Err(Cause::BadRequest.because("the headers that name the host disagree"));
        }
        // A caller's header must not hide the final dot that the proxy will choose a site by.
        let hides_dot = known.host.ends_with('.') && !next.host.ends_with('.');
        if known.port.is_none() && next.port.is_some() && !hides_dot {
            chosen = Some((written, next));
        }
    }
    Ok(chosen.map(|(written, _)| written))
}

/// The scheme of a whole URL, if the question has one.
fn agreed_scheme(
    headers: &HeaderMap,
    origins: &[NamedOrigin],
) -> Result<Option<&'static str>, Refusal> {
    let Some(first) = origins.first() else { return Ok(None) };
    let stated = list(headers, FORWARDED_PROTO).map(is_secure);
    match stated.chain(origins.iter().map(|one| one.https)).all(|https| https == first.https) {
        true => Ok(Some(if first.https { "https" } else { "http" })),
        false => Err(Cause::BadRequest.because("the headers that name the scheme disagree")),
    }
}

/// nginx turns any refusal but 401 and 403 into 500.
pub fn status_for(question: &HeaderMap, status: StatusCode) -> StatusCode {
    let is_nginx = is_from_nginx(question);
    if is_nginx && status.is_client_error() && status != StatusCode::UNAUTHORIZED {
        StatusCode::FORBIDDEN
    } else {
        status
    }
}

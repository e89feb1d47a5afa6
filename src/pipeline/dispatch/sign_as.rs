//! Prepares a request for `sign_as`: removes the caller's credential, and picks what is signed.

use std::sync::Arc;

use http::header::{CONTENT_TYPE, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;

use super::header_policy::RequestPolicy;
use crate::config::SignAs;
use crate::http::fields::Fields;
use crate::http::message::fold;
use crate::http::target;
use crate::proxy::sign_as::Unsigned;
use crate::refusal::{Cause, Refusal};

/// The headers that the upstream gets besides the signature, each with its name as it is spelled.
pub struct Lines(Vec<(Vec<u8>, HeaderValue)>);

/// The places that may hold the caller's credential, or one for the upstream.
#[derive(Default)]
struct Removed {
    /// Folded, as are the parameters and the cookies.
    headers: Vec<String>,
    parameters: Vec<String>,
    cookies: Vec<String>,
    /// Headers which say that such a credential is in the body, where it cannot be removed.
    in_body: Vec<&'static str>,
}

/// `target` is the request's, without the route's prefix if that is stripped.
pub fn prepare(
    sign_as: &Arc<SignAs>,
    policy: &RequestPolicy,
    target: &[u8],
) -> Result<(Box<Unsigned>, Lines), Refusal> {
    let head = policy.request.head;
    let methods = policy.request.possible_methods();
    if methods.iter().any(|method| matches!(method.as_str(), "TRACE" | "TRACK")) {
        return Err(Cause::MethodNotAllowed.because("its answer would show the route's credential"));
    }
    let removed = Removed::of(sign_as, policy);
    let (mut lines, mut signed) = (Vec::new(), HeaderMap::new());
    let mut all = Fields::Wire(Vec::with_capacity(1024));
    policy.write(&mut all);
    for (spelling, name, value) in parse(&all) {
        if removed.in_body.contains(&name.as_str()) {
            return Err(Cause::BadRequest.because(format!(
                "{name} says that the body is framed for the caller's signature, so `sign_as` \
                 cannot sign it again"
            )));
        }
        let is_own = || {
            let mut own = policy.route.request_edits.set.iter();
            own.any(|(own, _)| own.as_bytes() == spelling)
        };
        let value = match is_own() {
            true => Some(value),
            false => removed.filter_header(&name, value),
        };
        let Some(value) = value else { continue };
        if sign_as.signs(&name) {
            signed.append(name, value.clone());
        } else {
            check_unsigned(sign_as, &fold(&name))?;
        }
        lines.push((spelling.to_vec(), value));
    }
    check_unambiguous(&signed, &lines)?;
    let unsigned = Unsigned {
        sign_as: sign_as.clone(),
        method: head.method.clone(),
        // Verifiers disagree about bytes that a URL may not hold, so those are sent escaped.
        target: removed.filter_target(sign_as, &target::for_uri(target))?,
        host: policy.sent_host().cloned(),
        headers: signed,
    };
    Ok((Box::new(unsigned), Lines(lines)))
}

impl Lines {
    pub fn write(&self, fields: &mut Fields) {
        self.0.iter().for_each(|(spelling, value)| fields.add(spelling, value));
    }
}

impl Removed {
    fn of(sign_as: &SignAs, policy: &RequestPolicy) -> Self {
        let (mut removed, view) = (Self::default(), policy.request.for_schemes());
        // The route's edits have removed the headers of the upstream's scheme.
        removed.add_parameters(sign_as.kind.envelope.parameters);
        removed.in_body.extend(sign_as.kind.envelope.in_body);
        let routes = policy.request.other_routes.iter().chain([&policy.route]);
        for source in routes.flat_map(|route| &route.access.sources) {
            let own_header = source.properties.credential_header.as_ref();
            removed.headers.extend(own_header.map(|name| fold(name).into_owned()));
            let Some(carrier) = source.scheme.locate(&view) else { continue };
            let envelope = &source.kind.envelope;
            removed.in_body.extend(envelope.in_body);
            removed.headers.extend(envelope.headers.iter().map(|&name| name.to_owned()));
            removed.add_parameters(envelope.parameters);
            let header = carrier.header().filter(|name| *name != COOKIE);
            removed.headers.extend(header.map(|name| fold(name).into_owned()));
            // `locate` names one place, but a token may be in several at once.
            removed.cookies.extend(source.token_cookie.as_deref().map(fold_parameter));
            removed.parameters.extend(source.token_parameter.as_deref().map(fold_parameter));
        }
        removed
    }

    fn add_parameters(&mut self, names: &[&str]) {
        self.parameters.extend(names.iter().copied().map(fold_parameter));
    }

    fn filter_header(&self, name: &HeaderName, value: HeaderValue) -> Option<HeaderValue> {
        if name != COOKIE || self.cookies.is_empty() {
            let folded = fold(name);
            return (!self.headers.iter().any(|removed| *removed == folded)).then_some(value);
        }
        let stays = |pair: &&[u8]| {
            let name = pair.split(|&byte| byte == b'=').next().unwrap_or_default().trim_ascii();
            let name = fold_parameter(&String::from_utf8_lossy(name));
            !pair.is_empty() && !self.cookies.contains(&name)
        };
        let pairs = value.as_bytes().split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        let line = pairs.filter(stays).collect::<Vec<_>>().join(&b"; "[..]);
        HeaderValue::from_bytes(&line).ok().filter(|line| !line.is_empty())
    }

    /// What stays of the query keeps its order and its spelling.
    fn filter_target(&self, sign_as: &SignAs, target: &str) -> Result<String, Refusal> {
        let Some((path, query)) = target.split_once('?') else { return Ok(target.to_owned()) };
        let mut pieces = Vec::new();
        for piece in query.split('&') {
            // Some frameworks also split a query at semicolons.
            let mut pairs = Vec::new();
            for pair in piece.split(';') {
                let name = fold_parameter(pair.split('=').next().unwrap_or_default());
                if !self.parameters.contains(&name) {
                    if !sign_as.lists(&name) {
                        check_unsigned(sign_as, &name)?;
                    }
                    pairs.push(pair);
                }
            }
            pieces.extend((!pairs.is_empty()).then(|| pairs.join(";")));
        }
        Ok(if pieces.is_empty() { path.to_owned() } else { format!("{path}?{}", pieces.join("&")) })
    }
}

fn parse(fields: &Fields) -> impl Iterator<Item = (&[u8], HeaderName, HeaderValue)> {
    let wire = if let Fields::Wire(wire) = fields { &wire[..] } else { &[] };
    wire.split(|&byte| byte == b'\n').filter_map(|line| {
        let (spelling, rest) = line.split_at(memchr::memchr(b':', line)?);
        let mut value = HeaderValue::from_bytes(rest[1..].trim_ascii()).ok()?;
        // Those from `set_headers` may be secrets, and the wire form does not say which they are.
        value.set_sensitive(true);
        Some((spelling, HeaderName::from_bytes(spelling).ok()?, value))
    })
}

/// The name as the most lenient framework reads it. To PHP, `a.b`, `a+b`, `a_b[]` and `a_b%00c`
/// are all `a_b`, and so is `[a_b]` to Rack.
fn fold_parameter(name: &str) -> String {
    let decoded = percent_decode_str(name).decode_utf8_lossy().to_ascii_lowercase();
    let name = decoded.split('\0').next().unwrap_or_default();
    let name = name.trim_start_matches([' ', '+', '[', ']']);
    let unindexed = name.split_once('[').filter(|(_, rest)| rest.contains(']'));
    let name = unindexed.map_or(name, |(name, _)| name).trim_end_matches(']');
    name.replace(|letter: char| letter.is_ascii() && !letter.is_ascii_alphanumeric(), "-")
}

/// Removing such a name could change what the request does, and signing it would let the caller
/// choose what the route's key is used for.
fn check_unsigned(sign_as: &SignAs, folded: &str) -> Result<(), Refusal> {
    match sign_as.kind.envelope.signed_prefix.is_some_and(|start| folded.starts_with(start)) {
        true => Err(Cause::BadRequest.because(format!(
            "{folded} would have to be signed, and `headers` in `sign_as` does not list it"
        ))),
        false => Ok(()),
    }
}

/// The upstream must not read another value than the one that was signed.
fn check_unambiguous(signed: &HeaderMap, lines: &[(Vec<u8>, HeaderValue)]) -> Result<(), Refusal> {
    if signed.get_all(CONTENT_TYPE).iter().nth(1).is_some() {
        return Err(Cause::BadRequest.because("the Content-Type header is repeated"));
    }
    let mut names = lines.iter().filter_map(|(spelling, _)| HeaderName::from_bytes(spelling).ok());
    let respells = |name: &HeaderName| {
        let folded = fold(name);
        folded != name.as_str() && !signed.contains_key(name) && signed.contains_key(&*folded)
    };
    match names.find(respells) {
        Some(name) => Err(Cause::BadRequest
            .because(format!("an upstream could read {name} as a header that `sign_as` signs"))),
        None => Ok(()),
    }
}

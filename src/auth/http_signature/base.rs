//! The signature base (RFC 9421 section 2.5).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderName;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use sfv::{Dictionary, FieldType, InnerList, Item, ListEntry, Parser};

use crate::auth::{Reason, Rejection, Request, fold};

const MAX_COMPONENTS: usize = 64;
const FORM_ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'*').remove(b'-').remove(b'.').remove(b'_');

pub fn of(request: &Request, covered: &InnerList) -> Result<Vec<u8>, Rejection> {
    if covered.items.len() > MAX_COMPONENTS {
        return Err(Reason::Policy.because("the signature covers more than 64 components"));
    }
    let mut base = Vec::with_capacity(512);
    for (index, item) in covered.items.iter().enumerate() {
        let identifier = item.serialize();
        let value = component(request, item).filter(|_| !covered.items[..index].contains(item));
        let unusable = || {
            Reason::Policy.because(format!(
                "the covered component {identifier} is absent, repeated or not supported"
            ))
        };
        base.extend([identifier.as_bytes(), b": ", &value.ok_or_else(unusable)?, b"\n"].concat());
    }
    base.extend(b"\"@signature-params\": ");
    base.extend(serialize(ListEntry::InnerList(covered.clone())));
    Ok(base)
}

pub fn name(item: &Item) -> &str {
    item.bare_item.as_string().map_or("", |name| name.as_str())
}

pub fn text_parameter<'a>(parameters: &'a sfv::Parameters, name: &str) -> Option<&'a str> {
    Some(parameters.get(name)?.as_string()?.as_str())
}

/// A header's lines together, read as a dictionary.
pub fn dictionary(request: &Request, name: &HeaderName) -> Option<Dictionary> {
    Parser::new(&lines(request, name).join(&b", "[..])).parse().ok()
}

pub fn bytes(entry: &ListEntry) -> Option<&[u8]> {
    if let ListEntry::Item(item) = entry { item.bare_item.as_byte_sequence() } else { None }
}

fn component(request: &Request, item: &Item) -> Option<Vec<u8>> {
    let (origin, name) = (request.origin, name(item));
    let authority = || origin.authority().to_ascii_lowercase();
    let derived = match name {
        "@query-param" if item.params.len() == 1 => {
            query_parameter(request, text_parameter(&item.params, "name")?)?
        }
        _ if !name.starts_with('@') => return field(request, name, &item.params),
        _ if !item.params.is_empty() => return None,
        "@method" => request.method.to_string(),
        "@scheme" => origin.scheme().to_owned(),
        "@authority" => authority(),
        "@target-uri" => {
            format!("{}://{}{}{}", origin.scheme(), authority(), origin.prefix, request.target)
        }
        "@request-target" => [origin.prefix, request.target].concat(),
        "@path" => [origin.prefix, request.path()].concat(),
        "@query" => format!("?{}", request.query().unwrap_or_default()),
        _ => return None,
    };
    Some(derived.into())
}

fn field(request: &Request, written: &str, parameters: &sfv::Parameters) -> Option<Vec<u8>> {
    let name = HeaderName::from_lowercase(written.as_bytes()).ok()?;
    // PHP and WSGI would read an unsigned `X_User` in place of a signed `X-User`.
    let has_alias =
        request.headers.keys().any(|other| *other != name && fold(other) == fold(&name));
    let lines = Some(lines(request, &name)).filter(|lines| !lines.is_empty() && !has_alias)?;
    let joined = lines.join(&b", "[..]);
    let is_set = |flag| parameters.get(flag).and_then(|value| value.as_boolean()) == Some(true);
    match (text_parameter(parameters, "key"), parameters.len()) {
        (None, 0) => Some(joined),
        (None, 1) if is_set("bs") => Some(
            lines
                .iter()
                .map(|line| format!(":{}:", STANDARD.encode(line)))
                .collect::<Vec<_>>()
                .join(", ")
                .into(),
        ),
        // A list first: read as a dictionary, one would lose its repeated members.
        (None, 1) if is_set("sf") => match Parser::new(&joined).parse::<sfv::List>() {
            Ok(list) => list.serialize().map(Into::into),
            Err(_) => dictionary(request, &name)?.serialize().map(Into::into),
        },
        (Some(key), count) if count == 1 + usize::from(is_set("sf")) => {
            Some(serialize(dictionary(request, &name)?.swap_remove(key)?))
        }
        _ => None,
    }
}

fn lines<'a>(request: &Request<'a>, name: &HeaderName) -> Vec<&'a [u8]> {
    request.headers.get_all(name).iter().map(|line| line.as_bytes().trim_ascii()).collect()
}

fn query_parameter(request: &Request, wanted: &str) -> Option<String> {
    let normal = |text: &str| {
        Some(
            utf8_percent_encode(
                &percent_decode_str(&text.replace('+', " ")).decode_utf8().ok()?,
                FORM_ESCAPED,
            )
            .to_string(),
        )
    };
    let pairs = request.query()?.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    match pairs.filter(|(name, _)| normal(name).as_deref() == Some(wanted)).collect::<Vec<_>>()[..]
    {
        [(_, value)] => normal(value),
        _ => None,
    }
}

fn serialize(entry: ListEntry) -> Vec<u8> {
    vec![entry].serialize().unwrap_or_default().into()
}

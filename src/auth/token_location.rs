//! Where a source reads its token: `Authorization`, another header, a cookie or the query.

use std::borrow::Cow;

use http::HeaderName;
use http::header::{AUTHORIZATION, COOKIE};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};
use smallvec::SmallVec;
use smol_str::SmolStr;

use super::credential::{Credential, first_string};
use super::message::RequestMessage;
use super::parts::Location;
use super::request::Request;
use super::verdict::{Carrier, Reason, Rejection};
use crate::settings::{Table, Value, keys};

keys! {
    pub mod keys {
        /// A header that [carries the token](requests.md#where-a-token-travels).
        header: HeaderName = described("`Authorization: Bearer`, unless `cookie` or `query` is set");
        /// The token is read from the cookie with this name.
        cookie: String;
        /// The token is read from the query parameter with this name.
        query: String;
    }
}

pub struct TokenLocation(Vec<Place>);

enum Place {
    /// With the header's first word.
    Authorization(&'static str),
    Header {
        name: HeaderName,
        /// The whole value is the token, even if it starts with `Bearer`.
        is_whole: bool,
    },
    Cookie(SmolStr),
    Query(SmolStr),
}

type Tokens<'a> = SmallVec<[Cow<'a, [u8]>; 1]>;

impl Default for TokenLocation {
    fn default() -> Self {
        Self(vec![Place::Authorization("Bearer")])
    }
}

impl TokenLocation {
    pub fn load(table: &mut Table) -> Self {
        let header = table.optional(&keys::header).map(|name| match name == AUTHORIZATION {
            true => Place::Authorization("Bearer"),
            false => Place::Header { name, is_whole: false },
        });
        let cookie = table.value(&keys::cookie).and_then(|value| read_name(&value));
        let query = table.value(&keys::query).and_then(|value| read_name(&value));
        let places = [header, cookie.map(Place::Cookie), query.map(Place::Query)];
        let places: Vec<_> = places.into_iter().flatten().collect();
        if places.is_empty() { Self::default() } else { Self(places) }
    }

    /// For tokens that the operator chooses, and that may start with any word.
    pub fn with_whole_header(mut self) -> Self {
        for place in &mut self.0 {
            if let Place::Header { is_whole, .. } = place {
                *is_whole = true;
            }
        }
        self
    }

    /// Also reads `Authorization` where it starts with `word`.
    pub fn add_auth_scheme(&mut self, word: &'static str) {
        self.0.insert(0, Place::Authorization(word));
    }

    /// The header that the operator chose, if it is not `Authorization`.
    pub fn custom_header(&self) -> Option<HeaderName> {
        self.0.iter().find_map(|place| match place {
            Place::Header { name, .. } => Some(name.clone()),
            _ => None,
        })
    }

    pub fn locations(&self) -> Vec<Location> {
        let location = |place: &Place| match place {
            Place::Authorization(word) => Location::Authorization(word),
            Place::Header { name, .. } => Location::Header(name.clone()),
            Place::Cookie(name) => Location::Cookie(name.to_string()),
            Place::Query(name) => Location::Query(name.to_string()),
        };
        self.0.iter().rev().map(location).collect()
    }

    pub fn reads_authorization(&self) -> bool {
        self.0.iter().any(|place| matches!(place, Place::Authorization(_)))
    }

    /// Of two different tokens it names the second, which a source that reads only the first
    /// cannot vouch for.
    pub fn locate(&self, request: &Request) -> Option<Carrier> {
        let mut found = self.0.iter().flat_map(|place| {
            let values = place.values(request).into_iter();
            values.filter(|value| !place.token_in(value).is_empty()).map(move |it| (place, it))
        });
        let (first, value) = found.next()?;
        let second = found.find(|(place, other)| place.token_in(other) != first.token_in(&value));
        Some(second.map_or(first, |(place, _)| place).carrier())
    }

    /// All copies of the token must agree, since an upstream may read one that was not verified.
    pub fn token<'a>(&self, request: &Request<'a>) -> Result<Cow<'a, [u8]>, Rejection> {
        let mut found = None;
        for place in &self.0 {
            if let Place::Header { name, .. } = place {
                request.single(name)?;
            }
            for value in place.values(request) {
                let token = match value {
                    Cow::Borrowed(value) => Cow::from(place.token_in(value)),
                    Cow::Owned(value) => place.token_in(&value).to_vec().into(),
                };
                if let Place::Authorization(_) = place {
                    check_access_token(request, &token)?;
                }
                if found.as_ref().is_some_and(|first| !token.is_empty() && *first != token) {
                    return Err(Reason::Ambiguous.because("the request has two different tokens"));
                }
                found = found.or((!token.is_empty()).then_some(token));
            }
        }
        let token = found.ok_or_else(|| Reason::Unreadable.because("the token is empty"))?;
        if self.0.iter().any(|place| place.has_lookalike(request, &token)) {
            return Err(Reason::Ambiguous.because(
                "the request has another token, under a name that an upstream could confuse",
            ));
        }
        Ok(token)
    }
}

impl Place {
    fn values<'a>(&self, request: &Request<'a>) -> Tokens<'a> {
        let lines = |name: &HeaderName| {
            request.headers.get_all(name).into_iter().map(|line| line.as_bytes().trim_ascii())
        };
        match self {
            Self::Authorization(word) => {
                request.authorization(word).map(Cow::from).into_iter().collect()
            }
            Self::Header { name, .. } => lines(name).map(Cow::from).collect(),
            Self::Cookie(name) => named(cookie_pairs(request), |own| spells(own, name)),
            Self::Query(name) => {
                let pairs = request.raw_path_and_query().1.split(|&byte| byte == b'&');
                named(pairs, |own| spells(own, name))
            }
        }
    }

    /// Whether an upstream that reads names loosely could find another token in this place.
    fn has_lookalike(&self, request: &Request, token: &[u8]) -> bool {
        let values = match self {
            Self::Authorization(_) | Self::Header { .. } => return false,
            Self::Cookie(name) if cookie_pairs(request).any(|pair| hides_cookie(pair, name)) => {
                return true;
            }
            Self::Cookie(name) => named(cookie_pairs(request), |own| resembles(own, name)),
            Self::Query(name) => named(loose_query_pairs(request), |own| resembles(own, name)),
        };
        values.iter().map(|value| self.token_in(value)).any(|it| !it.is_empty() && it != token)
    }

    /// Some clients and proxies write `Bearer` before the token wherever they put it.
    fn token_in<'v>(&self, value: &'v [u8]) -> &'v [u8] {
        match (self, value.split_at_checked("Bearer".len())) {
            (Self::Authorization(_) | Self::Header { is_whole: true, .. }, _) => value,
            (_, Some((word, rest @ ([] | [b' ', ..])))) if word.eq_ignore_ascii_case(b"Bearer") => {
                rest.trim_ascii()
            }
            _ => value,
        }
    }

    fn carrier(&self) -> Carrier {
        match self {
            Self::Authorization(_) => Carrier::Header(AUTHORIZATION),
            Self::Header { name, .. } => Carrier::Header(name.clone()),
            Self::Cookie(name) => Carrier::Labelled(COOKIE, name.clone()),
            Self::Query(name) => Carrier::Parameter(name.clone()),
        }
    }
}

fn cookie_pairs<'a>(request: &Request<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let lines = request.headers.get_all(COOKIE).into_iter();
    lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
}

/// Whether the cookie `name` starts inside `pair`. Python's `http.cookies` starts one after white
/// space, and parsers that follow RFC 2109 start one after a comma.
fn hides_cookie(pair: &[u8], name: &str) -> bool {
    let before_equals = pair.trim_ascii().rsplit(|&byte| byte == b'=').skip(1);
    before_equals.map(<[u8]>::trim_ascii_end).any(|text| {
        let gap = text.iter().rposition(|&byte| matches!(byte, b' ' | b'\t' | b','));
        gap.is_some_and(|gap| resembles(&text[gap + 1..], name))
    })
}

/// Some frameworks also start a parameter after `;`.
fn loose_query_pairs<'a>(request: &Request<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let pairs = request.raw_path_and_query().1.split(|&byte| byte == b'&');
    pairs.flat_map(|pair| std::iter::once(pair).chain(pair.split(|&byte| byte == b';').skip(1)))
}

fn spells(written: &[u8], name: &str) -> bool {
    percent_decode(written).eq(name.bytes())
}

/// PHP reads `a.b`, `a b`, `a[b` and `a_b[]` as `a_b`, and ASP.NET ignores letter case.
fn resembles(written: &[u8], name: &str) -> bool {
    let fold = |byte: u8| match byte {
        b' ' | b'+' | b'.' | b'[' => b'_',
        _ => byte.to_ascii_lowercase(),
    };
    let mut bytes = percent_decode(written).skip_while(|&byte| matches!(byte, b' ' | b'+'));
    name.bytes().all(|wanted| bytes.next().map(fold) == Some(fold(wanted)))
        && matches!(bytes.next(), None | Some(b'[' | 0))
}

/// The values of the `NAME=VALUE` pairs whose name `is_wanted`, without quotes and escapes.
fn named<'a>(
    pairs: impl Iterator<Item = &'a [u8]>,
    is_wanted: impl Fn(&[u8]) -> bool,
) -> Tokens<'a> {
    let read = |pair: &'a [u8]| {
        let mut parts = pair.splitn(2, |&byte| byte == b'=').map(<[u8]>::trim_ascii);
        let (own, value) = (parts.next()?, parts.next()?);
        let unquoted = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
        is_wanted(own).then(|| Cow::from(percent_decode(unquoted.unwrap_or(value))))
    };
    pairs.filter_map(read).collect()
}

/// An upstream may prefer this unverified parameter to the header (RFC 6750 section 2.3).
fn check_access_token(request: &Request, token: &[u8]) -> Result<(), Rejection> {
    let others = named(loose_query_pairs(request), |own| resembles(own, "access_token"));
    match others.iter().any(|other| **other != *token) {
        true => Err(Reason::Ambiguous.because("the query has another token in `access_token`")),
        false => Ok(()),
    }
}

fn read_name(value: &Value) -> Option<SmolStr> {
    let name = value.string()?;
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"=;&%#\"".contains(&byte);
    match !name.is_empty() && name.bytes().all(is_plain) {
        true => Some(name.into()),
        false => value.fail("write the name alone, such as \"access_token\""),
    }
}

/// Takes the places of an `[auth.NAME]` table, for [`attach`].
pub fn read_sign_options(credential: &mut Credential, source: &Value) {
    let header = || source.field(keys::header.name)?.parse();
    credential.header = credential.header.take().or_else(header);
    credential.cookie = first_string(source, keys::cookie.name);
    credential.query = first_string(source, keys::query.name);
}

/// Adds a token to a request, in the first place that its source reads.
pub fn attach(
    credential: &Credential,
    token: &[u8],
    message: &mut RequestMessage,
) -> Result<(), String> {
    const ESCAPED: &percent_encoding::AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
    let escaped = percent_encode(token, ESCAPED).to_string();
    match (&credential.header, &credential.cookie, &credential.query) {
        (Some(name), ..) if name != AUTHORIZATION => message.set(name, token),
        (None, Some(name), _) => {
            let others = message.headers.get_all(COOKIE).iter().map(|line| line.as_bytes());
            let own = format!("{name}={escaped}");
            let line = others.chain([own.as_bytes()]).collect::<Vec<_>>().join(&b"; "[..]);
            message.set(COOKIE, line)
        }
        (None, None, Some(name)) => {
            message.add_parameter(name, &escaped);
            Ok(())
        }
        _ => message.set(AUTHORIZATION, [b"Bearer ", token].concat()),
    }
}

/// Signs with a token that the caller already has.
pub fn sign(credential: &Credential, message: &mut RequestMessage) -> Result<(), String> {
    attach(credential, credential.secret()?, message)
}

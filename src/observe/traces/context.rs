//! A request's place in a trace, and the headers that carry it (W3C Trace Context).

use std::num::{NonZeroU64, NonZeroU128};
use std::time::Instant;

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::config::Traces;
use crate::http::fields::{list, text_value};

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
const TRACESTATE: HeaderName = HeaderName::from_static("tracestate");
/// The headers in which signatures list the names that they cover.
const SIGNATURE_HEADERS: [&str; 3] = ["authorization", "signature", "signature-input"];

const SAMPLED: u8 = 1;
/// The trace id is random (Trace Context Level 2).
const RANDOM: u8 = 2;
const MAX_STATE_MEMBERS: usize = 32;

pub struct Trace {
    pub(super) id: u128,
    /// The caller's span.
    pub(super) parent: Option<u64>,
    /// The span of the whole request.
    pub(super) server_span: u64,
    /// The span of the call to the upstream.
    pub(super) client_span: u64,
    pub(super) flags: u8,
    pub(super) state: Option<String>,
    /// The caller has signed its own headers, and the upstream may check that signature too.
    pub keeps_headers: bool,
    /// When the request was handed to the proxy.
    pub forwarded_at: Option<Instant>,
}

/// The content of a `traceparent`.
#[derive(Debug, PartialEq)]
struct Parent {
    trace: u128,
    span: u64,
    flags: u8,
}

impl Trace {
    /// Joins the caller's trace, or starts one if the request names none that is valid.
    pub fn start(settings: &Traces, headers: &HeaderMap) -> Box<Self> {
        let mut lines = headers.get_all(TRACEPARENT).iter();
        let only = lines.next().filter(|_| lines.next().is_none());
        let parent = only.and_then(|line| Parent::parse(line.as_bytes().trim_ascii()));
        let is_sampled = match &parent {
            Some(parent) if settings.follow_callers => parent.flags & SAMPLED != 0,
            // The trace id does not decide, because a caller can choose it.
            _ => rand::random::<f64>() < settings.sample,
        };
        let random = parent.as_ref().map_or(RANDOM, |parent| parent.flags & RANDOM);
        Box::new(Self {
            id: parent.as_ref().map_or_else(|| rand::random::<NonZeroU128>().get(), |it| it.trace),
            server_span: rand::random::<NonZeroU64>().get(),
            client_span: rand::random::<NonZeroU64>().get(),
            flags: random | if is_sampled { SAMPLED } else { 0 },
            state: parent.as_ref().and_then(|_| read_state(headers)),
            keeps_headers: is_signed(headers, &TRACEPARENT) || is_signed(headers, &TRACESTATE),
            parent: parent.map(|parent| parent.span),
            forwarded_at: None,
        })
    }

    /// The trace's id, as tracing systems show it.
    pub fn id(&self) -> String {
        format!("{:032x}", self.id)
    }

    pub fn is_sampled(&self) -> bool {
        self.flags & SAMPLED != 0
    }

    /// The headers that make the upstream's spans children of the gateway's.
    pub fn headers(&self) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
        let parent = format!("00-{:032x}-{:016x}-{:02x}", self.id, self.client_span, self.flags);
        let state = self.state.clone().map(|state| (TRACESTATE, text_value(state)));
        [(TRACEPARENT, text_value(parent))].into_iter().chain(state)
    }
}

impl Parent {
    /// Section 3.2. A later version may add fields, and keeps these.
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b'-');
        let mut number = |digits: usize| {
            let is_hex = |byte: &u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
            let field = fields.next().filter(|it| it.len() == digits && it.iter().all(is_hex))?;
            u128::from_str_radix(str::from_utf8(field).ok()?, 16).ok()
        };
        let (version, trace, span, flags) = (number(2)?, number(32)?, number(16)?, number(2)?);
        let is_whole = version != 0 || fields.next().is_none();
        let parent = Self { trace, span: span as u64, flags: flags as u8 };
        (is_whole && version != 0xff && trace != 0 && span != 0).then_some(parent)
    }
}

/// All lines of `tracestate` as one, unless it is empty or malformed (section 3.3).
fn read_state(headers: &HeaderMap) -> Option<String> {
    let is_member = |member: &&str| {
        let in_key =
            |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9') || b"_-*/@".contains(&byte);
        let in_value = |byte: u8| matches!(byte, b' '..=b'~') && byte != b'=';
        member.split_once('=').is_some_and(|(key, value)| {
            [key, value].iter().all(|part| (1..=256).contains(&part.len()))
                && key.bytes().all(in_key)
                && value.bytes().all(in_value)
        })
    };
    let members = list(headers, TRACESTATE).map(|it| str::from_utf8(it).ok().filter(is_member));
    let members: Vec<_> = members.take(MAX_STATE_MEMBERS + 1).collect::<Option<_>>()?;
    (1..=MAX_STATE_MEMBERS).contains(&members.len()).then(|| members.join(","))
}

/// Whether the request has the header, and a signature that names it in any case.
fn is_signed(headers: &HeaderMap, header: &HeaderName) -> bool {
    let name = header.as_str().as_bytes();
    let names_it = |line: &HeaderValue| {
        line.as_bytes().windows(name.len()).any(|word| word.eq_ignore_ascii_case(name))
    };
    let mut lines = SIGNATURE_HEADERS.iter().flat_map(|name| headers.get_all(*name));
    headers.contains_key(header) && lines.any(names_it)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRACE: &str = "0123456789abcdef0123456789abcdef";
    const SPAN: &str = "00000000000000a1";

    #[test]
    fn a_traceparent_is_read_strictly() {
        let parse = |line: String| Parent::parse(line.as_bytes());
        let read = Parent { trace: 0x0123456789abcdef0123456789abcdef, span: 0xa1, flags: 9 };
        assert_eq!(parse(format!("00-{TRACE}-{SPAN}-09")).as_ref(), Some(&read));
        assert_eq!(parse(format!("cc-{TRACE}-{SPAN}-09-more")), Some(read));
        for line in [
            format!("00-{TRACE}-{SPAN}-01-more"),
            format!("cc-{TRACE}-{SPAN}-01.more"),
            format!("ff-{TRACE}-{SPAN}-01"),
            format!("00-{}-{SPAN}-01", TRACE.to_uppercase()),
            format!("00-{:032}-{SPAN}-01", 0),
            format!("00-{TRACE}-{:016}-01", 0),
            format!("00-{TRACE}0-{SPAN}-01"),
            format!("00-{TRACE}-{SPAN}-+1"),
            format!("00-{TRACE}-{SPAN}"),
            String::new(),
        ] {
            assert_eq!(parse(line.clone()), None, "{line}");
        }
    }

    #[test]
    fn a_tracestate_is_joined_or_else_dropped_whole() {
        let read = |lines: &[&str]| {
            read_state(&lines.iter().map(|line| (TRACESTATE, line.parse().unwrap())).collect())
        };
        assert_eq!(read(&["a=1 ,, b@c=x y", "d=:"]).unwrap(), "a=1,b@c=x y,d=:");
        assert!(read(&["a=1"; 32]).is_some());
        let long = format!("a={:0257}", 0);
        for lines in [&["a=1"; 33][..], &["a=1,B=2"], &["a"], &["a="], &["a=b=c"], &[&long], &[""]]
        {
            assert_eq!(read(lines), None, "{lines:?}");
        }
    }
}

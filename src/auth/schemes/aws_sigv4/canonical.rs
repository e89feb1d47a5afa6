//! The canonical request, up to its last line, which stands for the body.
//!
//! Clients differ in how they write the path, the query and the host. Each form that is accepted
//! here decodes to what was sent, so no signature fits two requests that mean different things.

use std::borrow::Cow;

use http::header::HOST;
use percent_encoding::{percent_decode, percent_encode_byte};
use smallvec::SmallVec;

use super::parameters::{Parameters, SIGNATURE_PARAMETER};
use crate::auth::request::Request;
use crate::auth::verdict::{Reason, Rejection};
use crate::http::address::{Authority, Origin};

const MAX_PARAMETERS: usize = 1024;
/// In a path of S3, these must not pass for their signed escapes. Some upstreams end a segment at
/// `;` or `\`, and S3 reads `+` as a space.
pub const AMBIGUOUS_IN_S3: &[u8] = b";\\+";

/// It is usually short enough for the stack.
pub type Text = SmallVec<[u8; 512]>;

pub struct Canonical<'a> {
    pub request: &'a Request<'a>,
    pub signed_headers: &'a str,
    pub is_s3: bool,
}

impl<'a> Canonical<'a> {
    pub fn of(request: &'a Request<'a>, signed: &'a Parameters) -> Self {
        Self { request, signed_headers: &signed.signed_headers, is_s3: signed.scope().is_s3() }
    }

    /// The form that AWS documents.
    pub fn standard(&self) -> Result<Text, Rejection> {
        if self.pieces().nth(MAX_PARAMETERS).is_some() {
            return Err(Reason::Policy.because("the query has more than 1,024 parameters"));
        }
        self.text(&self.standard_path(&self.path()), &self.standard_query(), &self.host())
    }

    /// The other forms that clients sign. curl takes the path and the query as they are, and
    /// botocore sorts the query of a finished URL without escaping it again.
    pub fn others(&self) -> Result<Vec<Text>, Rejection> {
        let (path, host) = (self.path(), self.host());
        let standard_path = self.standard_path(&path);
        // By the ordinary rule, `/a%2520b` is what the signer of `/a%20b` has signed.
        let is_distinct = self.is_s3 || !path.windows(3).any(|three| three == b"%25");
        let paths = distinct([&*standard_path].into_iter().chain(is_distinct.then_some(&*path)));
        let (standard_query, authority) = (self.standard_query(), self.request.origin.authority());
        let sorted = sorted(self.pieces().map(|piece| split(piece).map(Cow::Borrowed)));
        let as_sent = self.pieces().collect::<Vec<_>>().join(&b'&');
        let queries = distinct([&standard_query[..], &sorted[..], &as_sent[..]]);
        let hosts = distinct([&*host, &*authority]);
        let mut texts = Vec::new();
        for path in &paths {
            for query in &queries {
                texts.extend(hosts.iter().map(|host| self.text(path, query, host)));
            }
        }
        texts.into_iter().skip(1).collect()
    }

    fn text(&self, path: &[u8], query: &[u8], host: &str) -> Result<Text, Rejection> {
        let mut text = Text::new();
        for line in [self.request.method.as_str().as_bytes(), path, query] {
            text.extend_from_slice(line);
            text.push(b'\n');
        }
        for name in self.signed_headers.split(';') {
            text.extend_from_slice(name.as_bytes());
            text.push(b':');
            match name {
                "host" => text.extend_from_slice(host.as_bytes()),
                _ => self.write_header(name, &mut text)?,
            }
            text.push(b'\n');
        }
        text.push(b'\n');
        text.extend_from_slice(self.signed_headers.as_bytes());
        text.push(b'\n');
        Ok(text)
    }

    /// Joins the header's lines with commas, and writes each run of spaces as one.
    fn write_header(&self, name: &str, text: &mut Text) -> Result<(), Rejection> {
        let lines = self.request.headers.get_all(name);
        if lines.iter().next().is_none() {
            return Err(
                Reason::BadSignature.because(format!("the signed header {name:?} is absent"))
            );
        }
        for (index, line) in lines.iter().enumerate() {
            text.extend((index > 0).then_some(b','));
            let words = line.as_bytes().split(u8::is_ascii_whitespace);
            for (index, word) in words.filter(|word| !word.is_empty()).enumerate() {
                text.extend((index > 0).then_some(b' '));
                text.extend_from_slice(word);
            }
        }
        Ok(())
    }

    /// `Host` as it was sent, unless the client called another address than that.
    fn host(&self) -> Cow<'a, str> {
        let origin = self.request.origin;
        let names_origin = |text: &&str| {
            Authority::parse(text).is_some_and(|Authority { host, port }| {
                host == origin.host
                    && port.unwrap_or(Origin::default_port(origin.https)) == origin.port
            })
        };
        let sent = self.request.headers.get(HOST).and_then(|value| value.to_str().ok());
        sent.filter(names_origin).map_or_else(|| origin.authority().into(), Cow::Borrowed)
    }

    fn path(&self) -> Cow<'a, [u8]> {
        match (self.request.origin.prefix, self.request.raw_path_and_query().0) {
            ("", path) => path.into(),
            (prefix, path) => [prefix.as_bytes(), path].concat().into(),
        }
    }

    /// S3 escapes each segment once. Other services drop empty and `.` segments, and escape the
    /// rest a second time. They resolve `..` too, which is not done here: anyone could put
    /// `/admin/..` before a signed path, and the upstream might not resolve it.
    fn standard_path<'p>(&self, path: &'p [u8]) -> Cow<'p, [u8]> {
        let is_plain = path.iter().all(|&byte| byte == b'/' || is_unreserved(byte));
        if is_plain && !path.windows(2).any(|pair| pair == b"//" || pair == b"/.") {
            return path.into();
        }
        let mut text = Vec::with_capacity(path.len());
        for segment in path.split(|&byte| byte == b'/').skip(1) {
            let is_ambiguous = segment.iter().any(|byte| AMBIGUOUS_IN_S3.contains(byte));
            if self.is_s3 && (is_ambiguous || has_stray_percent(segment)) {
                text.push(b'/');
                text.extend_from_slice(segment);
            } else if self.is_s3 {
                text.push(b'/');
                escape(percent_decode(segment), &mut text);
            } else if !matches!(segment, b"" | b".") {
                text.push(b'/');
                escape(segment.iter().copied(), &mut text);
            }
        }
        text.extend((text.is_empty() || (!self.is_s3 && path.ends_with(b"/"))).then_some(b'/'));
        text.into()
    }

    fn standard_query(&self) -> Text {
        let pieces = self.pieces().filter(|piece| !piece.is_empty());
        sorted(pieces.map(|piece| split(piece).map(respell)))
    }

    /// The query's pieces as they were sent, apart from a presigned URL's signature.
    fn pieces(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let query = Some(self.request.raw_path_and_query().1).filter(|query| !query.is_empty());
        let is_signature = |piece: &[u8]| {
            let rest = piece.strip_prefix(SIGNATURE_PARAMETER.as_bytes());
            rest.is_some_and(|rest| rest.starts_with(b"="))
        };
        let pieces = query.into_iter().flat_map(|query| query.split(|&byte| byte == b'&'));
        pieces.filter(move |piece| !is_signature(piece))
    }
}

/// Writes each byte as itself if it is unreserved (RFC 3986 section 2.3), and else as `%XX`.
pub fn escape(bytes: impl Iterator<Item = u8>, text: &mut Vec<u8>) {
    for byte in bytes {
        match is_unreserved(byte) {
            true => text.push(byte),
            false => text.extend_from_slice(percent_encode_byte(byte).as_bytes()),
        }
    }
}

fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.' | b'_' | b'~')
}

/// Such text must be signed as it is sent. Some upstreams drop it, and some decode `%u0041`.
fn has_stray_percent(written: &[u8]) -> bool {
    let is_escape =
        |rest: &[u8]| rest.get(..2).is_some_and(|two| two.iter().all(u8::is_ascii_hexdigit));
    !written.split(|&byte| byte == b'%').skip(1).all(is_escape)
}

/// Escapes a name or value of the query. A bare `;` stays bare, since some upstreams split the
/// query there, and it must not pass for a signed `%3B`.
fn respell(written: &[u8]) -> Cow<'_, [u8]> {
    if written.iter().copied().all(is_unreserved) || has_stray_percent(written) {
        return written.into();
    }
    let mut text = Vec::with_capacity(written.len());
    for part in written.split_inclusive(|byte| b"+;".contains(byte)) {
        let (part, end) = match part {
            [start @ .., b'+'] => (start, "%20"),
            [start @ .., b';'] => (start, ";"),
            _ => (part, ""),
        };
        escape(percent_decode(part), &mut text);
        text.extend_from_slice(end.as_bytes());
    }
    text.into()
}

fn split(piece: &[u8]) -> [&[u8]; 2] {
    let mut parts = piece.splitn(2, |&byte| byte == b'=');
    [parts.next().unwrap_or_default(), parts.next().unwrap_or_default()]
}

fn sorted<'a>(pairs: impl Iterator<Item = [Cow<'a, [u8]>; 2]>) -> Text {
    let (mut pairs, mut text) = (pairs.collect::<SmallVec<[_; 8]>>(), Text::new());
    pairs.sort_unstable();
    for (index, [name, value]) in pairs.iter().enumerate() {
        text.extend((index > 0).then_some(b'&'));
        text.extend_from_slice(name);
        text.push(b'=');
        text.extend_from_slice(value);
    }
    text
}

fn distinct<T: PartialEq>(forms: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut kept = Vec::new();
    for form in forms {
        if !kept.contains(&form) {
            kept.push(form);
        }
    }
    kept
}

//! The ways in which an upstream might read a request's path.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// A path with more readings than this is refused rather than explored.
const MAX_READINGS: usize = 64;
/// A limit on the bytes in all readings of a path together, which bounds the time spent on it.
const MAX_EXPLORED: usize = 96 << 10;

type Rewrite = fn(&[u8]) -> Vec<u8>;

/// What various servers do to a path before they look it up, in any order and any number.
const REWRITES: [Rewrite; 8] = [
    |path| percent_decode(path).collect(),
    without_breaks,
    |path| path.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect(),
    |path| map_segments(path, |segment| Some(before(segment, b";"))),
    |path| {
        map_segments(path, |segment| {
            Some(segment).filter(|segment| !matches!(*segment, b"" | b"."))
        })
    },
    |path| map_segments(path, |segment| Some(without_padding(segment))),
    |path| before(path, b"?#\0").to_vec(),
    |path| after_host(path).unwrap_or(path).to_vec(),
];

/// Parts of the rewrites above, which servers also do alone. They lead to another route only where
/// a `{name}` segment can hold what the whole rewrite would have split, dropped or cut at.
const PARTIAL_REWRITES: [Rewrite; 7] = [
    decode_within_segments,
    |path| map_segments(path, |segment| Some(segment).filter(|segment| !segment.is_empty())),
    |path| map_segments(path, |segment| Some(segment).filter(|segment| *segment != b".")),
    |path| before(path, b";").to_vec(),
    |path| before(path, b"?").to_vec(),
    |path| before(path, b"#").to_vec(),
    |path| before(path, b"\0").to_vec(),
];

/// A URL parser takes the `a` of `//a/b` for a host, and leaves `/b` as the path.
pub fn after_host(path: &[u8]) -> Option<&[u8]> {
    let slashes = path.iter().take_while(|byte| b"/\\".contains(byte)).count();
    (slashes > 1).then(|| &path[slashes + before(&path[slashes..], b"/\\").len()..])
}

/// The path that routes are matched against. Only spaces and non-ASCII bytes are decoded, since
/// they have no other spelling.
pub fn primary(path: &[u8]) -> Cow<'_, [u8]> {
    if !path.contains(&b'%') {
        return Cow::Borrowed(path);
    }
    let mut decoded = Vec::with_capacity(path.len());
    let mut rest = path;
    while let Some((&first, tail)) = rest.split_first() {
        let mut byte = [0];
        let escaped = first == b'%'
            && tail.get(..2).is_some_and(|hex| hex::decode_to_slice(hex, &mut byte).is_ok());
        let decodes = escaped && (byte[0] == b' ' || !byte[0].is_ascii());
        decoded.push(if decodes { byte[0] } else { first });
        rest = if decodes { &tail[2..] } else { tail };
    }
    Cow::Owned(decoded)
}

/// Whether every server reads the path alike.
pub fn is_plain(path: &[u8]) -> bool {
    let mut previous = 0;
    for &byte in path {
        if matches!(byte, b'%' | b'\\' | b';') || (byte == b'/' && matches!(previous, b'/' | b'.'))
        {
            return false;
        }
        previous = byte;
    }
    previous != b'.'
}

/// Every reading of the path, with its `..` segments left in place. `for_patterns` adds those that
/// matter only to a route with a `{name}` segment.
pub fn readings(path: &[u8], for_patterns: bool) -> Result<Vec<Vec<u8>>, &'static str> {
    let partial = if for_patterns { &PARTIAL_REWRITES[..] } else { &[] };
    let mut found = vec![path.to_vec()];
    let mut next = 0;
    while let Some(reading) = found.get(next).cloned() {
        for rewritten in REWRITES.iter().chain(partial).map(|rewrite| rewrite(&reading)) {
            if !found.contains(&rewritten) {
                found.push(rewritten);
            }
        }
        if found.len() > MAX_READINGS || found.iter().map(Vec::len).sum::<usize>() > MAX_EXPLORED {
            return Err("the path can be read in too many ways");
        }
        next += 1;
    }
    Ok(found)
}

pub fn has_parent_segment(path: &[u8]) -> bool {
    path.split(|&byte| byte == b'/').any(is_parent)
}

/// How far up the `..` segments of a path can lead.
pub struct Floor<'a> {
    /// The start of the path that stays, however a server resolves them.
    pub path: &'a [u8],
    /// A server that cuts a name such as `..%23notes` short would go above the root.
    pub may_pass_root: bool,
}

/// Servers differ on what a segment is, so this counts each possible `..` as a step up, and only
/// what is a name to all of them as a step down. There is no floor if the path may
/// climb above the root.
pub fn floor(path: &[u8]) -> Option<Floor<'_>> {
    // Where each step down ends in `path`.
    let (mut steps, mut end) = (Vec::new(), 0);
    let (mut lowest, mut may_pass_root) = (path.len(), false);
    for segment in path.split(|&byte| byte == b'/').skip(1) {
        let is_first = end == 0;
        end += 1 + segment.len();
        let decoded = fully_decoded(segment);
        for (place, piece) in decoded.split(|byte| b"/\\".contains(byte)).enumerate() {
            let name = before(piece, b";?#\0");
            let is_blank = without_padding(name).is_empty();
            if is_blank && name.iter().filter(|&&byte| byte == b'.').count() > 1 {
                let is_cut_short = matches!(piece.get(name.len()), Some(b'?' | b'#'));
                if steps.pop().is_none() {
                    may_pass_root = is_cut_short.then_some(true)?;
                }
                lowest = lowest.min(steps.last().copied().unwrap_or(0));
            } else if place == 0 && !is_blank && is_name(name) {
                steps.push(end);
            } else if place == 0 && is_first {
                // The next segment could be taken for a host.
                return None;
            }
        }
    }
    let unchanging = path[..lowest].split(|&byte| byte == b'/').skip(1).take_while(|segment| {
        let text = primary(segment);
        !text.is_empty()
            && without_padding(&text) == &*text
            && !text.iter().any(|byte| b"%\\;".contains(byte))
    });
    let length = unchanging.map(|segment| 1 + segment.len()).sum();
    Some(Floor { path: &path[..length], may_pass_root })
}

/// The names that the segments of a reading could have, in lower case.
pub fn names(reading: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let segments = reading.split(|&byte| byte == b'/').map(primary);
    segments.flat_map(|segment| {
        let bare = before(&segment, b";?#\0");
        [&*segment, before(&segment, b"?#\0"), without_padding(bare)]
            .map(<[u8]>::to_ascii_lowercase)
    })
}

fn fully_decoded(segment: &[u8]) -> Vec<u8> {
    let mut decoded = without_breaks(segment);
    while let Cow::Owned(next) = Cow::<[u8]>::from(percent_decode(&decoded)) {
        decoded = without_breaks(&next);
    }
    decoded
}

/// URL parsers drop tabs and line breaks wherever they stand.
fn without_breaks(path: &[u8]) -> Vec<u8> {
    let mut kept = path.to_vec();
    kept.retain(|byte| !matches!(byte, b'\t' | b'\n' | b'\r'));
    kept
}

/// Bytes that are not UTF-8 may be an overlong spelling of a dot.
fn is_name(bytes: &[u8]) -> bool {
    bytes.iter().any(u8::is_ascii_alphanumeric) || str::from_utf8(bytes).is_ok()
}

/// Whether the segment is `..`, with or without white space around it.
fn is_parent(segment: &[u8]) -> bool {
    let is_space = |byte: &u8| byte.is_ascii_whitespace() || matches!(byte, 0x85 | 0xA0);
    segment.trim_ascii_start().strip_prefix(b"..").is_some_and(|rest| rest.iter().all(is_space))
}

/// A server that splits the path before it decodes keeps `%2F` inside its segment.
fn decode_within_segments(path: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::with_capacity(path.len());
    for segment in path.split(|&byte| byte == b'/').skip(1) {
        decoded.push(b'/');
        for byte in percent_decode(segment) {
            match byte {
                b'/' => decoded.extend_from_slice(b"%2F"),
                _ => decoded.push(byte),
            }
        }
    }
    decoded
}

fn map_segments(path: &[u8], map: fn(&[u8]) -> Option<&[u8]>) -> Vec<u8> {
    let mut mapped = Vec::with_capacity(path.len());
    for segment in path.split(|&byte| byte == b'/').skip(1).filter_map(map) {
        mapped.push(b'/');
        mapped.extend_from_slice(segment);
    }
    mapped
}

fn before<'a>(bytes: &'a [u8], delimiters: &[u8]) -> &'a [u8] {
    bytes.split(|byte| delimiters.contains(byte)).next().unwrap_or_default()
}

/// Windows drops dots and spaces at a name's end, and some frameworks trim white space.
fn without_padding(segment: &[u8]) -> &[u8] {
    let mut length = 0;
    let mut kept = 0;
    for chunk in segment.utf8_chunks() {
        let text = chunk.valid().bytes().map(|byte| byte == b'.' || byte <= b' ');
        // Python and Node read the request line as Latin-1, in which these are white space.
        let stray = chunk.invalid().iter().map(|byte| matches!(byte, 0x85 | 0xA0));
        for is_padding in text.chain(stray) {
            length += 1;
            kept = if is_padding { kept } else { length };
        }
    }
    segment[..kept].trim_ascii_start()
}

//! Carries a `:path` that is not [ordinary](target::is_ordinary) past the `h2` crate, which would
//! reset its stream, end its connection, or cut it at a `#` without a word.
//!
//! On the way in, such a path is swapped for a stand-in, and swapped back once `h2` has handed the
//! request over. Every other byte passes as it came, and `h2` alone judges whether it is valid.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use http::request::Parts;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, ReadBuf};

use super::hpack::{self, Path, Table};
use crate::http::target::{self, Sent};

// From RFC 9113, sections 3.4, 4 and 6.
const PREFACE: usize = 24;
const FRAME_HEAD: usize = 9;
const MAX_PAYLOAD: usize = 16 << 10;
const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 0x01;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;
const TABLE_SIZE: usize = 4096;

/// Starts each stand-in. It is not ordinary, so a path that starts with it is swapped too.
const MARK: &str = "/\u{80}";
/// These bounds leave room for all paths in the dynamic table, and for those of a burst of streams.
const MAX_PATHS: usize = 1024;
const MAX_PATH_BYTES: usize = 1 << 20;
/// More than `h2` allows for the largest `max_header_size`.
const MAX_FRAMES: usize = 256;

/// The reading half of a connection.
pub struct PathFilter<R> {
    inner: R,
    originals: Originals,
    max_block: usize,
    /// How many of the coming bytes are known to pass.
    passing: usize,
    /// As it is after the blocks that have passed.
    table: Table,
    /// Starts with a frame that is incomplete, or that has to be changed.
    held: BytesMut,
    ready: Bytes,
}

/// The latest paths that were swapped on one connection.
#[derive(Clone, Default)]
pub struct Originals(Arc<Mutex<Numbered>>);

#[derive(Default)]
struct Numbered {
    paths: VecDeque<Vec<u8>>,
    /// The number of the oldest.
    first: usize,
    bytes: usize,
}

/// A HEADERS frame with its CONTINUATION frames.
struct Block<'a> {
    fields: Cow<'a, [u8]>,
    /// Of all the frames.
    size: usize,
}

enum Next<'a> {
    Incomplete,
    Passes(usize),
    Block(Block<'a>),
}

impl<R> PathFilter<R> {
    /// A header block of more than `max_block` bytes ends the connection.
    pub fn new(inner: R, max_block: usize) -> (Self, Originals) {
        let originals = Originals::default();
        let filter = Self {
            inner,
            originals: originals.clone(),
            max_block,
            passing: PREFACE,
            table: Table::default(),
            held: BytesMut::new(),
            ready: Bytes::new(),
        };
        (filter, originals)
    }

    /// Moves what it can from `held` to `ready`, and answers whether there was anything.
    fn release(&mut self) -> io::Result<bool> {
        let clear = scan(&self.held, &mut self.passing, &mut self.table)?;
        if clear > 0 {
            self.ready = self.held.split_to(clear).freeze();
        } else if let Next::Block(block) = next(&self.held)?
            && let Some(path) = odd_path(&block, &mut self.table)
        {
            let mut fields = block.fields[..path.place.start].to_vec();
            hpack::push_literal(&mut fields, self.originals.swap(&path).as_bytes());
            fields.extend_from_slice(&block.fields[path.place.end..]);
            self.ready = frames(&self.held[..FRAME_HEAD], &fields);
            let size = block.size;
            self.held.advance(size);
        } else if self.held.len() > self.max_block + MAX_PAYLOAD {
            return Err(too_large());
        }
        if self.held.is_empty() {
            self.held = BytesMut::new();
        }
        Ok(!self.ready.is_empty())
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for PathFilter<R> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (filter, before) = (self.get_mut(), buffer.filled().len());
        loop {
            if !filter.ready.is_empty() || (!filter.held.is_empty() && filter.release()?) {
                let size = filter.ready.len().min(buffer.remaining());
                buffer.put_slice(&filter.ready.split_to(size));
                return Poll::Ready(Ok(()));
            }
            ready!(Pin::new(&mut filter.inner).poll_read(context, buffer))?;
            let fresh = &buffer.filled()[before..];
            if fresh.is_empty() {
                return Poll::Ready(Ok(()));
            }
            let clear = if filter.held.is_empty() {
                scan(fresh, &mut filter.passing, &mut filter.table)?
            } else {
                0
            };
            filter.held.extend_from_slice(&fresh[clear..]);
            buffer.set_filled(before + clear);
            if clear > 0 {
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl Originals {
    /// Keeps the path, and answers its stand-in.
    fn swap(&self, path: &Path) -> String {
        let original: Vec<u8> = path.value.bytes().collect();
        // Both ends must agree on how much of the dynamic table the entry takes.
        let length = if path.is_indexed { original.len().min(TABLE_SIZE) } else { 0 };
        let kept = &mut *self.0.lock();
        let number = kept.first + kept.paths.len();
        kept.bytes += original.len();
        kept.paths.push_back(original);
        while kept.paths.len() > MAX_PATHS || kept.bytes > MAX_PATH_BYTES {
            kept.bytes -= kept.paths.pop_front().map_or(0, |oldest| oldest.len());
            kept.first += 1;
        }
        format!("{MARK}{number:0width$x}", width = length.saturating_sub(MARK.len()))
    }

    /// Puts back the path that a stand-in took the place of.
    pub fn restore(&self, head: &mut Parts) -> Result<(), &'static str> {
        let Some(number) = head.uri.path().strip_prefix(MARK) else { return Ok(()) };
        let kept = self.0.lock();
        let index = usize::from_str_radix(number, 16).ok().and_then(|n| n.checked_sub(kept.first));
        let original = index.and_then(|index| kept.paths.get(index));
        let original = original.ok_or("the connection has had too many paths with bare bytes")?;
        let invalid = "the request target is not a path";
        let mut uri = head.uri.clone().into_parts();
        uri.path_and_query = Some(target::for_uri(original).parse().map_err(|_| invalid)?);
        head.uri = uri.try_into().ok().filter(|_| original.starts_with(b"/")).ok_or(invalid)?;
        head.extensions.insert(Sent::new(original));
        Ok(())
    }
}

/// How many of `bytes` can pass as they are.
fn scan(bytes: &[u8], passing: &mut usize, table: &mut Table) -> io::Result<usize> {
    let mut clear = 0;
    loop {
        let step = (*passing).min(bytes.len() - clear);
        (clear, *passing) = (clear + step, *passing - step);
        let mut after = *table;
        *passing = match next(&bytes[clear..])? {
            Next::Passes(size) => size,
            Next::Block(block) if odd_path(&block, &mut after).is_none() => block.size,
            Next::Block(_) | Next::Incomplete => return Ok(clear),
        };
        *table = after;
    }
}

fn odd_path<'a>(block: &'a Block, table: &mut Table) -> Option<Path<'a>> {
    hpack::find_path(&block.fields, table)
        .filter(|path| !path.value.bytes().all(target::is_ordinary_byte))
}

/// Looks at the frame that `bytes` start with. One that breaks the protocol passes, for `h2` to
/// refuse.
fn next(bytes: &[u8]) -> io::Result<Next<'_>> {
    let mut block = Block { fields: Cow::Borrowed(&[]), size: 0 };
    for count in 0..MAX_FRAMES {
        let Some((head, rest)) = bytes[block.size..].split_first_chunk::<FRAME_HEAD>() else {
            return Ok(Next::Incomplete);
        };
        let [high, middle, low, kind, flags, stream @ ..] = *head;
        let length = u32::from_be_bytes([0, high, middle, low]) as usize;
        block.size += FRAME_HEAD + length;
        let expected = if count == 0 { HEADERS } else { CONTINUATION };
        if kind != expected || length > MAX_PAYLOAD || stream[..] != bytes[5..FRAME_HEAD] {
            return Ok(Next::Passes(block.size));
        }
        let Some(payload) = rest.get(..length) else { return Ok(Next::Incomplete) };
        match (kind, fragment(payload, flags)) {
            (HEADERS, Some(fragment)) => block.fields = fragment.into(),
            (HEADERS, None) => return Ok(Next::Passes(block.size)),
            _ => block.fields.to_mut().extend_from_slice(payload),
        }
        if flags & END_HEADERS != 0 {
            return Ok(Next::Block(block));
        }
    }
    Err(too_large())
}

/// The payload of a HEADERS frame, without its padding and priority.
fn fragment(mut payload: &[u8], flags: u8) -> Option<&[u8]> {
    let padding = if flags & PADDED == 0 { 0 } else { *payload.split_off_first()? };
    let priority = if flags & PRIORITY == 0 { 0 } else { 5 };
    payload.get(priority..payload.len().checked_sub(padding.into())?)
}

/// The frames that carry `fields`, in place of those whose first head is `original`.
fn frames(original: &[u8], fields: &[u8]) -> Bytes {
    let mut frames = Vec::with_capacity(fields.len() + FRAME_HEAD);
    let mut pieces = fields.chunks(MAX_PAYLOAD).peekable();
    let (mut kind, mut flags) = (HEADERS, original[4] & END_STREAM);
    while let Some(piece) = pieces.next() {
        flags |= if pieces.peek().is_none() { END_HEADERS } else { 0 };
        frames.extend_from_slice(&(piece.len() as u32).to_be_bytes()[1..]);
        frames.extend([kind, flags].iter().chain(&original[5..]).chain(piece));
        (kind, flags) = (CONTINUATION, 0);
    }
    frames.into()
}

fn too_large() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a header block is too large")
}

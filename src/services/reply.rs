//! What a service answers.

use std::io;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use http::header::{CONTENT_TYPE, IntoHeaderName};
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::store::Spool;

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: ReplyBody,
}

pub struct ReplyBody {
    pub length: u64,
    pub pieces: BoxStream<'static, io::Result<Bytes>>,
}

impl Reply {
    pub fn new(
        status: StatusCode,
        content_type: impl TryInto<HeaderValue>,
        body: impl Into<ReplyBody>,
    ) -> Self {
        let reply = Self { status, headers: HeaderMap::new(), body: body.into() };
        reply.with(CONTENT_TYPE, content_type)
    }

    pub fn empty(status: StatusCode) -> Self {
        Self { status, headers: HeaderMap::new(), body: String::new().into() }
    }

    pub fn json(status: StatusCode, json: &serde_json::Value) -> Self {
        Self::new(status, "application/json", format!("{json}\n"))
    }

    /// A value that no header can carry is left out.
    pub fn with(mut self, name: impl IntoHeaderName, value: impl TryInto<HeaderValue>) -> Self {
        if let Ok(value) = value.try_into() {
            self.headers.append(name, value);
        }
        self
    }
}

impl From<String> for ReplyBody {
    fn from(text: String) -> Self {
        Bytes::from(text).into()
    }
}

impl From<Bytes> for ReplyBody {
    fn from(bytes: Bytes) -> Self {
        Self { length: bytes.len() as u64, pieces: stream::iter([Ok(bytes)]).boxed() }
    }
}

impl From<Spool> for ReplyBody {
    fn from(spool: Spool) -> Self {
        let next = |(spool, position): (Spool, u64)| async move {
            let piece = spool.piece_at(position).await?;
            Ok(piece
                .map(|piece| (position + piece.len() as u64, piece))
                .map(|(end, piece)| (piece, (spool, end))))
        };
        Self { length: spool.len(), pieces: stream::try_unfold((spool, 0), next).boxed() }
    }
}

/// Joins bodies end to end.
impl FromIterator<Self> for ReplyBody {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let (lengths, parts): (Vec<_>, Vec<_>) =
            parts.into_iter().map(|part| (part.length, part.pieces)).unzip();
        Self { length: lengths.iter().sum(), pieces: stream::iter(parts).flatten().boxed() }
    }
}

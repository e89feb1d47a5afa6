//! The header with which a TCP load balancer names its client, in versions 1 and 2 of HAProxy's
//! PROXY protocol.

use std::io;

use proxy_header::{Error, ParseConfig, ProxyHeader};
use tokio::io::{AsyncBufRead, AsyncBufReadExt};

use crate::pipeline::Peer;

/// The most that a header of version 1 may take.
const MAX_LINE: usize = 107;

/// Reads the header and no byte after it, and makes `peer` the client that it names. The error is
/// `InvalidData` if the connection starts with something else.
///
/// A header has at most 107 bytes in version 1, and 64 KiB in version 2.
pub async fn read(stream: &mut (impl AsyncBufRead + Unpin), peer: &mut Peer) -> io::Result<()> {
    let mut received = Vec::new();
    loop {
        let (before, more) = (received.len(), stream.fill_buf().await?);
        if more.is_empty() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        received.extend_from_slice(more);
        match ProxyHeader::parse(&received, ParseConfig::default()) {
            Ok((header, length)) if is_well_formed(&received[..length]) => {
                stream.consume(length.saturating_sub(before));
                let source = header.proxied_address().map(|addresses| addresses.source.ip());
                peer.relay_for(source.map(|address| address.to_canonical()));
                peer.tls |= header.ssl().is_some_and(|ssl| ssl.client_ssl());
                return Ok(());
            }
            Err(Error::BufferTooShort) => stream.consume(received.len() - before),
            Ok(_) | Err(_) => return Err(io::ErrorKind::InvalidData.into()),
        }
    }
}

/// In version 1, the parser takes any byte after `PROXY`, and a line of any length that comes whole.
fn is_well_formed(header: &[u8]) -> bool {
    header
        .strip_prefix(b"PROXY")
        .is_none_or(|rest| rest.starts_with(b" ") && header.len() <= MAX_LINE)
}

//! The start of a connection from a load balancer that speaks the PROXY protocol.

use std::net::IpAddr;
use std::sync::LazyLock;

use countersign::internals::InProcess;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};

use crate::shared::{check_answer, load, step};

static GATEWAY: LazyLock<InProcess> =
    LazyLock::new(|| load("balanced.toml").start().expect("a gateway"));

const VERSION_2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";

pub fn run(input: &[u8]) {
    GATEWAY.block_on(async {
        let whole = read(input, input.len() + 1).await;
        assert_eq!(whole, read(input, step(input)).await, "it depends on how the header is cut");
        if let Some(((client, _), size)) = whole {
            let plain =
                read_plainly(input).map(|(it, size)| (it.map(|it| it.to_canonical()), size));
            assert_eq!(Some((client, size)), plain);
        }
        let ((mut ours, theirs), mut answer) = (tokio::io::duplex(1 << 20), Vec::new());
        ours.write_all(input).await.and(ours.shutdown().await).expect("a connection");
        let _ = tokio::join!(GATEWAY.serve(theirs), ours.read_to_end(&mut answer));
        check_answer(&answer);
        assert!(whole.is_some() || answer.is_empty() || answer.starts_with(b"HTTP/1.1 400"));
    });
}

/// What the header says, and how many bytes the gateway took for it.
async fn read(input: &[u8], step: usize) -> Option<((Option<IpAddr>, bool), usize)> {
    let mut stream = BufReader::with_capacity(step, input);
    let header = InProcess::read_proxy_header(&mut stream).await?;
    Some((header, input.len() - stream.buffer().len() - stream.get_ref().len()))
}

/// The client and the size, from no more than the places that HAProxy's specification gives them.
fn read_plainly(input: &[u8]) -> Option<(Option<IpAddr>, usize)> {
    if let Some(rest) = input.strip_prefix(VERSION_2) {
        let (&[command, family, high, low], addresses) = rest.split_first_chunk()?;
        let client = match (command, family >> 4) {
            (0x21, 1) => Some(IpAddr::from(*addresses.first_chunk::<4>()?)),
            (0x21, 2) => Some(IpAddr::from(*addresses.first_chunk::<16>()?)),
            (0x20 | 0x21, _) => None,
            _ => return None,
        };
        return Some((client, 16 + usize::from(u16::from_be_bytes([high, low]))));
    }
    let end = memchr::memmem::find(input, b"\r\n")?;
    let client = match input[..end].strip_prefix(b"PROXY ")? {
        line if line.starts_with(b"UNKNOWN") => None,
        line => Some(str::from_utf8(line).ok()?.split(' ').nth(1)?.parse().ok()?),
    };
    Some((client, end + 2))
}

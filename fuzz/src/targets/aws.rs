//! A head and a body for `aws-sigv4`. Genuine signatures are filled in at the marks: `$b` for the
//! request's, `$c` for a chunk's and `$t` for the trailer's. `$d` is the body's hash.

use aws_lc_rs::hmac::HMAC_SHA256;
use countersign::internals::Request;
use sha2::{Digest, Sha256};

use super::signed::{SOURCES, check};
use crate::shared::{SECRET, fill, mac, parts};

pub fn run(input: &[u8]) {
    let [head, body] = parts(input);
    let with_signature = |signature: &str| {
        fill(head, |letter, _| match letter {
            b'b' => Some(signature.into()),
            b'd' => Some(hash(body)),
            _ => None,
        })
    };
    let Some(draft) = Request::new(&with_signature(&hash(b"")), body) else { return };
    let text = SOURCES.signed_text("aws", &draft, body).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let [time, scope] = [1, 2].map(|line| text.split('\n').nth(line).unwrap_or_default());
    let key = scope.split('/').fold(format!("AWS4{SECRET}").into_bytes(), |key, part| {
        mac(HMAC_SHA256, &key, part.as_bytes())
    });
    let sign = |text: &str| hex::encode(mac(HMAC_SHA256, &key, text.as_bytes()));

    let mut previous = sign(&text);
    let head = with_signature(&previous);
    let mut rests = memchr::memmem::find_iter(body, b"$c").map(|mark| &body[mark + 2..]);
    let body = fill(body, |letter, before| {
        let (kind, hashes) = match letter {
            b'c' => ("PAYLOAD", [hash(b""), hash(chunk(before, rests.next()?)?)].join("\n")),
            b't' => ("TRAILER", hash(&trailer(before)?)),
            _ => return None,
        };
        previous = sign(&format!("AWS4-HMAC-SHA256-{kind}\n{time}\n{scope}\n{previous}\n{hashes}"));
        Some(previous.clone())
    });
    check("aws", &head, &body, true);
    check("unsigned", &head, &body, false);
}

fn hash(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// The content of the chunk whose signature stands between `before` and `after`.
fn chunk<'a>(before: &[u8], after: &'a [u8]) -> Option<&'a [u8]> {
    let line = before.rsplit(|&byte| byte == b'\n').next()?;
    let size = usize::from_str_radix(str::from_utf8(line).ok()?.split(';').next()?, 16).ok()?;
    after.get(2..)?.get(..size)
}

/// The last whole line of `before`, as a signature covers it.
fn trailer(before: &[u8]) -> Option<Vec<u8>> {
    let mut lines = before.rsplit(|&byte| byte == b'\n').skip(1).map(<[u8]>::trim_ascii);
    Some([lines.find(|line| !line.is_empty())?, b"\n"].concat())
}

//! Signs a request, as an AWS SDK does.

use std::time::Duration;

use http::HeaderName;
use http::header::AUTHORIZATION;
use percent_encoding::percent_encode_byte;
use sha2::{Digest, Sha256};

use super::canonical::{AMBIGUOUS_IN_S3, Canonical, escape};
use super::key::Key;
use super::parameters::{self, ALGORITHM, DATE, SIGNATURE_PARAMETER, Scope, Stamp};
use super::payload::{CONTENT_SHA256, UNSIGNED, UNSIGNED_CHUNKS};
use crate::auth::credential::{Credential, first_string};
use crate::auth::message::RequestMessage;
use crate::settings::Value;

/// The SDKs' own name for a call's id. Signing it gives equal requests different signatures.
const INVOCATION_ID: HeaderName = HeaderName::from_static("amz-sdk-invocation-id");

/// Headers that a client or a proxy may change after the request is signed.
const UNSTABLE: [&str; 12] = [
    "authorization",
    "connection",
    "content-length",
    "expect",
    "keep-alive",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "user-agent",
    "x-amzn-trace-id",
    "x-forwarded-for",
];

pub fn read_options(credential: &mut Credential, source: &Value) {
    credential.region = credential.region.take().or(first_string(source, "region"));
    credential.service = credential.service.take().or(first_string(source, "service"));
}

/// Covers the host, the body, and each header that the request has so far.
pub fn sign(credential: &Credential, message: &mut RequestMessage) -> Result<(), String> {
    let (id, key) = (credential.id()?, Key::new(credential.secret()?));
    let region = credential.region.as_deref().unwrap_or("us-east-1");
    let service = credential.service.as_deref().unwrap_or("execute-api");
    if !parameters::is_id(id) || ![region, service].into_iter().all(parameters::is_scope_part) {
        return Err("the id, region and service must be printable ASCII, with no comma or \
                    space, and only the id may have a slash"
            .into());
    }
    if parameters::is_presigned(&message.request()) {
        return Err("the URL has a signature already".into());
    }
    // AWS signs a `;` in the query as `%3B`, which the gateway takes only if it is sent so.
    if let Some((path, query)) = message.target.split_once('?').filter(|it| it.1.contains(';')) {
        message.target = format!("{path}?{}", query.replace(';', "%3B"));
    }
    let time = parameters::format_time(credential.now);
    let scope = format!("{}/{region}/{service}/aws4_request", &time[..8]);
    let stamp = Stamp { time: &time, scope: Scope(&scope) };
    // S3 and the gateway agree about these bytes of a path only if they are escaped.
    for &byte in AMBIGUOUS_IN_S3.iter().filter(|_| stamp.scope.is_s3()) {
        let end = message.target.find('?').unwrap_or(message.target.len());
        let path = message.target[..end].replace(char::from(byte), percent_encode_byte(byte));
        message.target.replace_range(..end, &path);
    }
    let is_open_link = credential.presign && stamp.scope.is_s3() && message.body.length() == 0;
    let payload = payload_line(message, is_open_link)?;
    if !credential.presign {
        message.set(DATE, &time)?;
        message.set(INVOCATION_ID, credential.nonce())?;
    }
    if !credential.presign || message.headers.contains_key(CONTENT_SHA256) {
        message.set(CONTENT_SHA256, &payload)?;
    }
    let signed_headers = signed_headers(message);
    if credential.presign {
        let lifetime = credential.lifetime.unwrap_or(Duration::from_secs(3600)).as_secs();
        for (name, value) in [
            ("X-Amz-Algorithm", ALGORITHM),
            ("X-Amz-Credential", &format!("{id}/{scope}")),
            ("X-Amz-Date", &time),
            ("X-Amz-Expires", &lifetime.to_string()),
            ("X-Amz-SignedHeaders", &signed_headers),
        ] {
            let mut escaped = Vec::new();
            escape(value.bytes(), &mut escaped);
            message.add_parameter(name, &String::from_utf8_lossy(&escaped));
        }
    }
    let (request, is_s3) = (&message.request(), stamp.scope.is_s3());
    let start = Canonical { request, signed_headers: &signed_headers, is_s3 }.standard();
    let start = Sha256::new_with_prefix(start.map_err(|rejection| rejection.detail)?);
    let text = stamp.request_text(&start.chain_update(payload).finalize());
    let signature = hex::encode(&*key.derive(stamp.scope).sign(&text));
    if credential.presign {
        message.add_parameter(SIGNATURE_PARAMETER, &signature);
        return Ok(());
    }
    let attributes =
        format!("Credential={id}/{scope}, SignedHeaders={signed_headers}, Signature={signature}");
    message.set(AUTHORIZATION, format!("{ALGORITHM} {attributes}"))
}

/// The body's hash, unless the request says that its body is not signed. An S3 link that is made
/// without a body leaves the body to its holder.
fn payload_line(message: &RequestMessage, is_open_link: bool) -> Result<String, String> {
    match message.headers.get(CONTENT_SHA256).and_then(|value| value.to_str().ok()) {
        Some(line @ (UNSIGNED | UNSIGNED_CHUNKS)) => Ok(line.to_owned()),
        Some(line) if line.starts_with("STREAMING-") => {
            Err("a body of signed chunks cannot be signed again".into())
        }
        None if is_open_link => Ok(UNSIGNED.to_owned()),
        _ => {
            let mut digest = Sha256::new();
            message.read_body(|piece| digest.update(piece))?;
            Ok(hex::encode(digest.finalize()))
        }
    }
}

fn signed_headers(message: &RequestMessage) -> String {
    let names = message.headers.keys().map(HeaderName::as_str).chain(["host"]);
    let mut names: Vec<_> = names.filter(|name| !UNSTABLE.contains(name)).collect();
    names.sort_unstable();
    names.dedup();
    names.join(";")
}

//! What a refused caller is told.

use http::header::{CACHE_CONTROL, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Value as Json, json};

use crate::auth::Reason;
use crate::config::Responses;
use crate::refusal::{Cause, ErrorStyle, Refusal};
use crate::services::Reply;

const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");
const PROBLEM: &str = "application/problem+json";

/// RFC 9457.
#[derive(Serialize)]
struct Problem<'a> {
    request_id: &'a str,
    status: u16,
    title: &'a str,
    r#type: &'a str,
}

impl<'a> Problem<'a> {
    fn new(status: StatusCode, request_id: &'a str) -> Self {
        let title = status.canonical_reason().unwrap_or_default();
        Self { request_id, status: status.as_u16(), title, r#type: "about:blank" }
    }
}

pub fn render(refusal: &Refusal, route: Option<&Responses>, request_id: &str) -> Reply {
    let style = route.map(|route| route.errors).unwrap_or_default();
    let (status, is_debug) = (refusal.cause.describe().0, route.is_some_and(|route| route.debug));
    if refusal.cause == Cause::AlreadyDelivered {
        return Reply::empty(status).with(CACHE_CONTROL, NO_STORE);
    }
    let mut reply = match (style, &refusal.public, is_debug) {
        // This is what a flood of strangers gets, so it is written without a tree of JSON.
        (ErrorStyle::Problem, None, false) => {
            let text = serde_json::to_string(&Problem::new(status, request_id));
            Reply::new(
                status,
                const { HeaderValue::from_static(PROBLEM) },
                text.unwrap_or_default(),
            )
        }
        _ => styled(refusal, style, is_debug, request_id),
    };
    let status = reply.status;
    reply.headers.append(CACHE_CONTROL, NO_STORE);
    if let Some(public) = &refusal.public {
        reply.headers.extend(public.headers.clone());
    }
    if let Some(seconds) = refusal.cause.retry_after() {
        reply = reply.with("retry-after", seconds);
    }
    match style {
        ErrorStyle::Shaarli => return reply.with("access-control-allow-origin", "*"),
        ErrorStyle::Pixashot if status != StatusCode::UNAUTHORIZED => return reply,
        _ => {}
    }
    for line in challenges(refusal, route.filter(|_| status == StatusCode::UNAUTHORIZED)) {
        reply.headers.append(WWW_AUTHENTICATE, line.clone());
    }
    reply
}

fn styled(refusal: &Refusal, style: ErrorStyle, is_debug: bool, request_id: &str) -> Reply {
    let (status, reason) = refusal.cause.describe();
    let (title, public) =
        (status.canonical_reason().unwrap_or_default(), refusal.public.as_deref());
    let (status, mut body) = match style {
        ErrorStyle::Problem => {
            let mut body = json!(Problem::new(status, request_id));
            if let Some(public) = public {
                body["detail"] = json!(public.message);
            }
            (status, body)
        }
        ErrorStyle::Autograph => match (public, refusal.cause) {
            (Some(public), _) => (status, json!(public.message)),
            (None, Cause::NoCredential | Cause::Rejected(_) | Cause::Replayed) => (
                StatusCode::UNAUTHORIZED,
                json!("authorization verification failed: not authorized"),
            ),
            (None, _) => (status, json!(title)),
        },
        ErrorStyle::Pixashot => pixashot(refusal, status),
        ErrorStyle::Shaarli => shaarli(refusal.cause, status),
        ErrorStyle::FlaskPaste => {
            let usual =
                if status == StatusCode::UNAUTHORIZED { "Authentication required" } else { title };
            (status, json!({ "error": public.map_or(usual, |public| &public.message) }))
        }
    };
    if let Some((object, public)) = body.as_object_mut().zip(public) {
        object.extend(public.fields.clone());
    }
    if is_debug {
        if let Json::String(message) = &body {
            body = json!({ "message": format!("{message}: {}", refusal.detail) });
        }
        body["reason"] = reason.into();
        body["detail"] = refusal.detail.as_ref().into();
    }

    let (media_type, text) = match style {
        ErrorStyle::Problem => (PROBLEM, body.to_string()),
        ErrorStyle::Autograph => {
            let message = body.as_str().or(body["message"].as_str()).unwrap_or(title);
            ("text/plain; charset=utf-8", format!("{message}\r\nrequest-id: {request_id}\n"))
        }
        _ => ("application/json", body.to_string()),
    };
    Reply::new(status, media_type, text)
}

fn challenges<'a>(refusal: &'a Refusal, route: Option<&'a Responses>) -> &'a [HeaderValue] {
    match route {
        Some(route) if refusal.challenges.is_empty() => &route.challenges,
        _ => &refusal.challenges,
    }
}

fn pixashot(refusal: &Refusal, status: StatusCode) -> (StatusCode, Json) {
    const FORBIDDEN: StatusCode = StatusCode::FORBIDDEN;
    let signed_url = refusal.source.as_ref().is_some_and(|(_, scheme)| scheme.is_signed_link);
    let (status, kind, message) = match refusal.cause {
        Cause::NoCredential => (status, "AuthenticationError", "Authentication failed"),
        Cause::Rejected(Reason::Expired) if signed_url => {
            (FORBIDDEN, "SignatureExpiredError", "Signature has expired")
        }
        Cause::Rejected(_) if signed_url => {
            (FORBIDDEN, "InvalidSignatureError", "Invalid signature")
        }
        Cause::Rejected(Reason::Ambiguous) => {
            (status, "AuthenticationError", "Authentication failed")
        }
        Cause::Rejected(_) | Cause::Replayed | Cause::NotAllowed | Cause::InsufficientClaims => {
            (FORBIDDEN, "AuthenticationError", "Authentication failed")
        }
        Cause::RateLimited(_) | Cause::TooManyFailures(_) => {
            (status, "RateLimitError", "Rate limit exceeded")
        }
        _ => (status, "GatewayError", status.canonical_reason().unwrap_or_default()),
    };
    let timestamp = format!("{:.0}", Timestamp::now());
    (
        status,
        json!({ "status": "error", "message": message, "error_type": kind, "timestamp": timestamp }),
    )
}

fn shaarli(cause: Cause, status: StatusCode) -> (StatusCode, Json) {
    match cause {
        Cause::Rejected(Reason::Ambiguous) => (status, status.canonical_reason().into()),
        Cause::NoCredential | Cause::Rejected(_) | Cause::Replayed => {
            (StatusCode::UNAUTHORIZED, "Not authorized".into())
        }
        _ => (status, status.canonical_reason().into()),
    }
}

//! Cross-origin requests from browsers.

use http::header::{ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::fields::Fields;
use super::inspect::Inspected;
use crate::config::Cors;
use crate::refusal::{Cause, Refusal};
use crate::services::Reply;

/// The method that a preflight asks about, if the request is one.
pub fn preflight_method(request: &Inspected) -> Option<Method> {
    let headers = &request.head.headers;
    if request.head.method != Method::OPTIONS || !headers.contains_key(ORIGIN) {
        return None;
    }
    Method::from_bytes(headers.get(ACCESS_CONTROL_REQUEST_METHOD)?.as_bytes()).ok()
}

pub fn answer_preflight(
    cors: &Cors,
    headers: &HeaderMap,
    method: &Method,
) -> Result<Reply, Refusal> {
    if allowed_origin(cors, headers).is_none() {
        return Err(Cause::OriginNotAllowed.because("the Origin is not in `cors.origins`"));
    }
    if cors.methods.as_ref().is_some_and(|methods| !methods.contains(method)) {
        return Err(Cause::OriginNotAllowed.because("the method is not in `cors.methods`"));
    }
    let mut response = Reply::empty(StatusCode::NO_CONTENT);
    let allowed_headers = cors.headers.as_ref().or(headers.get(ACCESS_CONTROL_REQUEST_HEADERS));
    for (name, value) in [
        ("access-control-allow-methods", headers.get(ACCESS_CONTROL_REQUEST_METHOD)),
        ("access-control-allow-headers", allowed_headers),
        ("access-control-max-age", Some(&cors.max_age.as_secs().into())),
        (
            "vary",
            Some(&HeaderValue::from_static(
                "Access-Control-Request-Method, Access-Control-Request-Headers",
            )),
        ),
    ] {
        if let Some(value) = value {
            response.headers.insert(name, value.clone());
        }
    }
    Ok(response)
}

/// Whether the route's policy replaces this header of a response.
pub fn overrides(name: &str) -> bool {
    matches!(
        name,
        "access-control-allow-origin"
            | "access-control-allow-credentials"
            | "access-control-expose-headers"
    )
}

/// Adds what every response on the route carries, refusals included.
pub fn decorate(cors: &Cors, request: &HeaderMap, fields: &mut Fields) {
    fields.add_static("Vary", "Origin");
    let Some(origin) = allowed_origin(cors, request) else { return };
    fields.add("Access-Control-Allow-Origin", &origin);
    if cors.credentials {
        fields.add_static("Access-Control-Allow-Credentials", "true");
    }
    if let Some(exposed) = &cors.expose_headers {
        fields.add("Access-Control-Expose-Headers", exposed);
    }
}

fn allowed_origin(cors: &Cors, request: &HeaderMap) -> Option<HeaderValue> {
    let origin = request.get(ORIGIN)?;
    match &cors.origins {
        Some(listed) => listed.iter().any(|one| origin == one).then(|| origin.clone()),
        None => Some(HeaderValue::from_static("*")),
    }
}

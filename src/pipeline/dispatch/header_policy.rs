//! Which headers of a request reach the upstream, and which the gateway adds.

use std::borrow::Cow;

use http::header::{CONTENT_LENGTH, COOKIE};
use http::{HeaderName, HeaderValue, Method, Version};

use super::decoding::Decoded;
use crate::auth::{Subject, cookies};
use crate::config::headers::is_hop_by_hop;
use crate::config::steering::{self, Kind};
use crate::config::{Config, Route};
use crate::http::fields::{FieldValue, Fields, copy, list, text_value};
use crate::http::message::{BodyLength, fold};
use crate::observe::traces::Trace;
use crate::pipeline::admission::{Permit, destination};
use crate::pipeline::inspect::{
    FORWARDED_FOR, Inspected, Reach, is_body_header, respells_credential,
};

/// Writes the headers that the upstream gets, apart from framing.
pub struct RequestPolicy<'a> {
    pub config: &'a Config,
    pub route: &'a Route,
    pub request: &'a Inspected<'a>,
    pub permit: &'a Permit,
    pub identity_token: Option<HeaderValue>,
    pub request_id: &'a HeaderValue,
    /// Its headers take the place of the caller's.
    pub trace: Option<&'a Trace>,
    /// The response's hash must be of the bytes that the client sees after decoding.
    pub unencoded_response: bool,
    /// Present if the body is sent without the coding that it came in.
    pub decoded: Option<Box<Decoded>>,
}

impl RequestPolicy<'_> {
    /// The `Host` that `write` sends. If there is none, the endpoint's own is sent.
    pub fn sent_host(&self) -> Option<&HeaderValue> {
        self.callers_host().or_else(|| self.route.request_edits.host())
    }

    fn callers_host(&self) -> Option<&HeaderValue> {
        self.request
            .authority
            .as_ref()
            .filter(|_| !self.route.request_edits.removed.contains("host"))
    }

    pub fn write(&self, fields: &mut Fields) {
        let (head, edits) = (self.request.head, &self.route.request_edits);
        if let Some(host) = self.callers_host() {
            fields.add("Host", host);
        }
        copy(head, fields, |name| self.passes(name));
        // Some servers answer 411 without it. The methods that usually have a body always get it.
        if self.request.length == BodyLength::Empty
            && !matches!(head.method, Method::POST | Method::PUT | Method::PATCH)
            && head.headers.contains_key(CONTENT_LENGTH)
        {
            fields.add_static("Content-Length", "0");
        }

        let mut add = |name: &str, value: &dyn FieldValue| {
            if !edits.removed.contains_spelling(name) {
                fields.add(name, value);
            }
        };
        if self.has_own_cookies() {
            cookies::without_own(&head.headers).iter().for_each(|line| add("Cookie", line));
        } else if head.version == Version::HTTP_2 && head.headers.contains_key(COOKIE) {
            // HTTP/2 may split cookies over lines, which HTTP/1 servers do not expect.
            let crumbs: Vec<&[u8]> =
                head.headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
            add("Cookie", &text_value(crumbs.join(&b"; "[..])));
        }
        for (name, value) in self.decoded.iter().flat_map(|decoded| &decoded.headers) {
            add(name.as_str(), value);
        }
        self.identify(&mut add);
        add("X-Forwarded-For", &self.forwarded_for());
        add("X-Forwarded-Proto", &HeaderValue::from_static(self.request.origin.scheme()));
        if let Some(authority) = self.forwarded_host() {
            add("X-Forwarded-Host", authority);
        }
        add("X-Request-ID", self.request_id);
        if let Some(trace) = self.trace {
            trace.headers().for_each(|(name, value)| add(name.as_str(), &value));
        }
        if self.unencoded_response {
            add("Accept-Encoding", &HeaderValue::from_static("identity"));
        }
        edits.set.iter().for_each(|(name, value)| fields.add(name, value));
    }

    /// The headers that say who is calling.
    pub fn identify(&self, add: &mut impl FnMut(&str, &dyn FieldValue)) {
        if let Some(identity) = self.permit.identity() {
            add("X-Auth-Source", &identity.source);
            add("X-Auth-Scheme", &HeaderValue::from_static(identity.scheme.name));
            add("X-Auth-Subject", &identity.subject);
        }
        if let Some(token) = &self.identity_token {
            add("X-Auth-Identity", token);
        }
        for (name, value) in self.permit.asserted() {
            add(name.as_str(), value);
        }
    }

    /// They are removed on every route, since any upstream of the host could use them.
    fn has_own_cookies(&self) -> bool {
        !self.config.sign_in_sources.is_empty() && cookies::has_own(&self.request.head.headers)
    }

    fn passes(&self, name: &HeaderName) -> bool {
        let folded = fold(name);
        let is_alias = matches!(folded, Cow::Owned(_));
        let passes = match &*folded {
            "host" | "expect" | "x-request-id" | "x-proxy-secret" | "x-forwarded-for"
            | "x-forwarded-proto" | "x-forwarded-host" => false,
            // `Proxy` becomes HTTP_PROXY under CGI.
            "proxy" | "proxy-authorization" => false,
            "cookie" => self.request.head.version != Version::HTTP_2 && !self.has_own_cookies(),
            // One that is translated is written with the endpoint in hand.
            "destination" => destination::translate(self.reach()).is_none(),
            "traceparent" | "tracestate" if self.trace.is_some() => false,
            "accept-encoding" => !self.unencoded_response,
            other if is_body_header(other) => !is_alias,
            // A credential or a kept header passes only in the spelling that the route names.
            other if self.route.kept_headers.iter().any(|kept| fold(kept) == other) => {
                self.route.kept_headers.contains(name)
            }
            other if self.reach().forges_certificate(name, other) => false,
            other if is_alias && respells_credential(self.route, self.request, other) => false,
            other => match Kind::of(other) {
                None => !is_hop_by_hop(other),
                // Admission has refused any override that would change the route.
                Some(Kind::Override) => true,
                Some(kind) => {
                    self.request.from_trusted_proxy
                        && (!is_alias || steering::is_spelled_as_listed(name.as_str()))
                        && self.reach().stays(name, kind)
                }
            },
        };
        passes
            && !self.decoded.as_ref().is_some_and(|decoded| decoded.replaces(name))
            && !self.config.asserted_headers.contains(&folded)
            && !self.route.request_edits.removed.contains(&folded)
    }

    pub fn reach(&self) -> Reach<'_> {
        Reach { config: self.config, route: self.route, request: self.request }
    }

    /// The host that the client called, unless a trusted proxy names another route's.
    fn forwarded_host(&self) -> Option<&HeaderValue> {
        let request = self.request;
        match self.route.public_url.is_some() || self.reach().host_stays(request.origin.host) {
            true => request.origin_authority.as_ref(),
            false => request.authority.as_ref(),
        }
    }

    fn forwarded_for(&self) -> HeaderValue {
        let peer = &self.request.peer.address_header;
        match self.request.from_trusted_proxy {
            true => {
                let hops = list(&self.request.head.headers, FORWARDED_FOR).chain([peer.as_bytes()]);
                text_value(hops.collect::<Vec<_>>().join(&b", "[..]))
            }
            false => peer.clone(),
        }
    }
}

impl FieldValue for Subject {
    fn bytes(&self) -> &[u8] {
        self.as_str().as_bytes()
    }

    fn to_header(&self) -> HeaderValue {
        text_value(self.as_str().to_owned())
    }
}

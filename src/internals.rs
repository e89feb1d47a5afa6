//! Ways in for the benchmarks and the fuzz targets. They may change in any release.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use jiff::Timestamp;

use crate::auth::{self, Answer, Endpoint, Redirect, RequestMessage, Scheme, Step, Verdict};
use crate::cli::explain::input;
use crate::config::Config;
use crate::diagnosis::{Case, find_mistakes};
pub use crate::http::http2::PathFilter;
pub use crate::server::InProcess;
use crate::services::{Exchange, inspect_file};
use crate::settings::Document;
use crate::store::Spools;

/// A configuration.
pub struct Loaded(Config);

/// A parsed request.
pub struct Request(RequestMessage);

/// What a source has made of a request that passed.
#[derive(Debug, PartialEq)]
pub struct Passed {
    /// The caller's name.
    pub subject: Option<String>,
    /// The headers for the upstream.
    pub asserted: Vec<(HeaderName, HeaderValue)>,
}

impl Loaded {
    /// The error is the report.
    pub fn parse(path: &Path, text: String) -> Result<Self, String> {
        let (config, report) = Document::parse(path, text, Config::read);
        config.map(Self).ok_or_else(|| report.to_string())
    }

    /// The name of the route that a GET of `path` takes.
    pub fn route(&self, path: &str) -> Option<&str> {
        self.0.router.resolve("", &Method::GET, path).ok().map(|route| &*route.name)
    }

    /// Whether a GET of `path` would be forwarded with no credential.
    pub fn is_open(&self, path: &str) -> bool {
        self.0.router.meanings("", &Method::GET, path).is_ok_and(|meanings| {
            meanings.others.iter().chain([&meanings.route]).all(|route| route.access.anonymous)
        })
    }

    /// How many sources verify the request at `now`.
    pub fn verify(&self, Request(message): &Request, now: Timestamp) -> usize {
        self.0.sources.iter().filter(|source| message.verify(&*source.scheme, now).is_ok()).count()
    }

    /// Verifies the request with one source, as if a trusted proxy had sent it. An issuer answers
    /// each call with `answer`, and the body comes in pieces of `step` bytes.
    pub fn judge(
        &self,
        source: &str,
        Request(message): &Request,
        answer: &[u8],
        step: usize,
        now: Timestamp,
    ) -> Option<Passed> {
        let request = auth::Request {
            is_review: false,
            wants_claims: true,
            from_trusted_proxy: true,
            ..message.request()
        };
        let scheme = self.scheme(source)?;
        scheme.locate(&request)?;
        let mut verdict = scheme.verify(&request, now).ok()?;
        while let Verdict::Callout(_, resume) | Verdict::Renewal(_, resume) = verdict {
            verdict = resume(Ok(&issuers_answer(answer, now))).ok()?;
        }
        let verified = verdict.finish().ok()?;
        if let Some(mut check) = verified.body {
            message
                .feed(|body| body.chunks(step).try_for_each(|piece| check.update(piece)))
                .ok()?;
            check.finish().ok()?;
        }
        let subject = verified.subject.map(|subject| subject.to_string());
        Some(Passed { subject, asserted: verified.asserted })
    }

    /// The text that the source expects the request's signature to cover.
    pub fn signed_text(&self, source: &str, request: &Request, body: &[u8]) -> Option<Vec<u8>> {
        self.scheme(source)?.explain(&request.0.request(), body).signed.into_iter().next()
    }

    /// The cookies that the source sets, if the request is for one of its sign-in endpoints.
    pub fn sign_in(
        &self,
        source: &str,
        Request(message): &Request,
        answer: &[u8],
        now: Timestamp,
    ) -> Option<Vec<HeaderValue>> {
        let (flow, request) = (self.scheme(source)?.sign_in()?, message.request());
        let cookies = |redirect: Redirect| redirect.set_cookies;
        match Endpoint::ALL.into_iter().find(|&one| flow.path(one) == request.path())? {
            Endpoint::SignIn => flow.begin(&request, request.target, now).ok().map(cookies),
            Endpoint::SignOut => flow.sign_out(&request).ok().map(|done| done.set_cookies),
            Endpoint::Callback => {
                let mut progress = flow.finish(&request, now)?;
                loop {
                    progress = match progress.ok()? {
                        Step::Done(redirect) => return Some(cookies(redirect)),
                        Step::Callout(_, resume) => resume(Ok(&issuers_answer(answer, now))),
                    };
                }
            }
        }
    }

    /// The mistakes that `countersign explain` would name.
    pub fn explain(&self, Request(message): &Request, now: Timestamp) -> Vec<String> {
        let mut body = Vec::new();
        let _ = message.read_body(|piece| body.extend_from_slice(piece));
        let (config, addresses) = (&self.0, Vec::new());
        find_mistakes(
            &Case { reader_has_secrets: true, config, message, body: Some(&body), addresses, now },
            &config.sources,
        )
    }

    /// Gives each source that fetches its keys this document, as its key set and as its issuer's
    /// discovery document.
    pub fn publish(&self, document: &[u8]) {
        for jwks in self.0.sources.iter().flat_map(|source| source.properties.key_sets()) {
            let _ = jwks.replace(document.to_vec().into());
            if let Some(Ok(metadata)) = jwks.discovery.as_ref().map(|one| one.accept(document)) {
                jwks.set_metadata(metadata);
            }
        }
    }

    /// Serves it, with no socket.
    pub fn start(self) -> Result<InProcess, String> {
        InProcess::start(self.0)
    }

    fn scheme(&self, source: &str) -> Option<&dyn Scheme> {
        self.0.sources.iter().find(|one| one.name.as_str() == source).map(|one| &*one.scheme)
    }
}

fn issuers_answer(body: &[u8], asked_at: Timestamp) -> Answer {
    Answer { status: StatusCode::OK, body: Bytes::copy_from_slice(body), asked_at }
}

/// The `[exchange]` table of a configuration.
pub struct RadarNode(Exchange);

impl RadarNode {
    /// The error is a short message, after the report has been printed.
    pub fn load(path: &Path) -> Result<Self, String> {
        crate::cli::odim::load_service(path).map(Self)
    }

    /// The names that a file would get in the inboxes that want it.
    pub fn inbox_names(&self, file: &[u8]) -> Vec<PathBuf> {
        let spools = Spools::default();
        spools.configure(u64::MAX, std::env::temp_dir());
        let mut content = spools.open();
        let written = content.write_all(file).ok();
        let found = written.and_then(|()| inspect_file(content, Some(&self.0), None).ok());
        let inboxes = found.iter().filter_map(|found| found["inboxes"].as_object());
        inboxes.flatten().filter_map(|(_, name)| name.as_str().map(PathBuf::from)).collect()
    }
}

impl Request {
    /// From raw HTTP or a curl command.
    pub fn parse(text: &[u8]) -> Option<Self> {
        input::parse(text, input::Files::Refuse, |_| false).ok().map(Self)
    }

    /// From an HTTP/1 head with no empty line at its end, and a body that is taken as it is.
    pub fn new(head: &[u8], body: &[u8]) -> Option<Self> {
        let (head, mut lines) = ([head, b"\n\n"].concat(), [httparse::EMPTY_HEADER; 64]);
        let mut parsed = httparse::Request::new(&mut lines);
        parsed.parse(&head).ok().filter(httparse::Status::is_complete)?;
        let lines = parsed.headers.iter().map(|line| {
            Some((line.name.parse::<HeaderName>().ok()?, HeaderValue::from_bytes(line.value).ok()?))
        });
        let headers: HeaderMap = lines.collect::<Option<_>>()?;
        let path = parsed.path.filter(|path| path.starts_with('/'))?;
        let url = format!("http://{}{path}", headers.get("host")?.to_str().ok()?);
        let message = RequestMessage::new(parsed.method?.parse().ok()?, &url)?;
        Some(Self(RequestMessage { headers, body: Arc::new(body.to_vec()), ..message }))
    }

    /// Its headers.
    pub fn headers(&self) -> &HeaderMap {
        &self.0.headers
    }

    /// The `Cookie` line that is left when the gateway has taken out its own.
    pub fn other_cookies(&self) -> Option<HeaderValue> {
        auth::cookies::without_own(&self.0.headers)
    }
}

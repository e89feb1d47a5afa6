//! Builds a scheme from TOML and tries requests on it.

use std::path::Path;

use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use jiff::Timestamp;
use proptest::test_runner::{Config, RngSeed};

use super::{BodyLength, Loader, Origin, Reason, Rejection, Request, Scheme, Verdict, Verified};
use crate::settings::Document;

pub fn scheme(load: Loader, toml: &str) -> Box<dyn Scheme> {
    let (scheme, report) = Document::parse(Path::new("test.toml"), toml.to_owned(), load);
    scheme.unwrap_or_else(|| panic!("{report}"))
}

/// The same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

#[derive(Clone)]
pub struct Sample {
    pub method: Method,
    pub url: Uri,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Sample {
    pub fn new(method: &str, url: &str) -> Self {
        let (method, url) = (method.parse().unwrap(), url.parse().unwrap());
        Self { method, url, headers: HeaderMap::new(), body: Vec::new() }
    }

    pub fn with(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        let name: HeaderName = name.parse().unwrap();
        self.headers.insert(name, HeaderValue::from_bytes(value.as_ref()).unwrap());
        self
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self }
    }

    pub fn request(&self) -> Request<'_> {
        let https = self.url.scheme_str() == Some("https");
        let port = self.url.port_u16().unwrap_or(Origin::default_port(https));
        Request {
            method: &self.method,
            target: self.url.path_and_query().unwrap().as_str(),
            headers: &self.headers,
            origin: Origin { https, host: self.url.host().unwrap(), port, prefix: "" },
            body: match self.body.len() {
                0 => BodyLength::Empty,
                length => BodyLength::Known(length as u64),
            },
            certificate: None,
            standing: Default::default(),
            from_trusted_proxy: false,
        }
    }

    /// Checks the headers only.
    pub fn verify_head(&self, scheme: &dyn Scheme, now: i64) -> Result<Verified, Rejection> {
        let request = self.request();
        scheme.locate(&request).ok_or(Reason::Unreadable.because("no credential"))?;
        match scheme.verify(&request, Timestamp::from_second(now).unwrap())? {
            Verdict::Verified(verified) => Ok(verified),
            Verdict::Costly(check) => check(),
        }
    }

    pub fn verify(&self, scheme: &dyn Scheme, now: i64) -> Result<Verified, Rejection> {
        let mut verified = self.verify_head(scheme, now)?;
        if let Some(mut check) = verified.body.take() {
            check.update(&self.body)?;
            check.finish()?;
        }
        Ok(verified)
    }

    /// Why the request is refused, or `None` if it passes.
    pub fn refusal(&self, scheme: &dyn Scheme, now: i64) -> Option<Reason> {
        self.verify(scheme, now).err().map(|rejection| rejection.reason)
    }
}

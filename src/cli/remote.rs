//! How the commands reach a server.

use std::path::{Path, PathBuf};

use clap::Args;
use http::{HeaderName, HeaderValue, Method, Request, Response};
use hyper::body::Incoming;
use serde_json::Value as Json;

use super::Outcome;
use crate::address::BaseUrl;
use crate::crypto::pem;
use crate::http_client::{self, Body, HttpClient};
use crate::settings::Material;
use crate::tls;

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Tls {
    /// Trust this CA in place of the system's
    #[arg(long, global = true, value_name = "FILE", env = "COUNTERSIGN_CACERT")]
    pub cacert: Option<PathBuf>,
    /// Show this client certificate
    #[arg(long, global = true, value_name = "FILE", env = "COUNTERSIGN_CERT")]
    pub cert: Option<PathBuf>,
    /// A private key: the certificate's, or else the one to sign with
    #[arg(long, global = true, value_name = "FILE", env = "COUNTERSIGN_KEY")]
    pub key: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct Remote {
    /// The paste service's URL
    #[arg(short, long, global = true, value_name = "URL", env = "COUNTERSIGN_SERVER", value_parser = parse_url, default_value = "http://127.0.0.1:8080")]
    pub server: BaseUrl,
    /// Send this header too, such as "Authorization: Bearer TOKEN"
    #[arg(short = 'H', long = "header", global = true, value_name = "HEADER", value_parser = parse_header)]
    headers: Vec<(HeaderName, HeaderValue)>,
    #[command(flatten)]
    tls: Tls,
}

/// A service that answers in JSON, and says why it refuses under `error`.
pub struct Api<'a> {
    pub client: HttpClient,
    headers: &'a [(HeaderName, HeaderValue)],
}

fn parse_url(text: &str) -> Outcome<BaseUrl> {
    BaseUrl::parse(text).ok_or_else(|| "write a URL such as https://paste.example.com".into())
}

pub fn parse_header(line: &str) -> Outcome<(HeaderName, HeaderValue)> {
    let parse = |(name, value): (&str, &str)| {
        Some((name.trim().parse().ok()?, HeaderValue::from_bytes(value.trim().as_bytes()).ok()?))
    };
    line.split_once(':').and_then(parse).ok_or_else(|| "write \"Name: value\"".into())
}

impl Tls {
    pub fn client(&self, server: BaseUrl) -> Outcome<HttpClient> {
        fn read<T>(path: &Path, parse: fn(&[u8]) -> Outcome<T>) -> Outcome<T> {
            parse(Material::from_file(path)?.expose())
                .map_err(|why| format!("{} {why}", path.display()))
        }
        let trust = self.cacert.as_ref().map(|path| tls::Trust::of(read(path, pem::certificates)?));
        let identity = self.cert.as_ref().map(|path| -> Outcome<_> {
            Ok(tls::identity(
                read(path, pem::certificates)?,
                read(self.key.as_ref().unwrap_or(path), pem::private_key)?,
            )?)
        });
        HttpClient::new(server, trust.transpose()?, identity.transpose()?)
    }
}

impl Remote {
    pub fn api(&self, server: BaseUrl) -> Outcome<Api<'_>> {
        Ok(Api { client: self.tls.client(server)?, headers: &self.headers })
    }
}

impl Api<'_> {
    pub fn request(&self, method: Method, path: &str) -> Outcome<Request<Body>> {
        let mut request = self.client.request(method, path)?;
        request.headers_mut().extend(self.headers.iter().cloned());
        Ok(request)
    }

    /// Fails unless the answer is a success.
    pub async fn send(&self, request: Request<Body>) -> Outcome<Response<Incoming>> {
        let response = self.client.send(request).await?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let mut answer: serde_json::Map<_, _> =
            serde_json::from_slice(&http_client::small_body(response.into_body()).await?)
                .unwrap_or_default();
        let error = answer.remove("error");
        let more: String =
            answer.iter().map(|(key, value)| format!("\n  {key}: {value}")).collect();
        Err(format!(
            "{} ({status}){more}",
            error.as_ref().and_then(Json::as_str).unwrap_or("refused").escape_debug()
        ))
    }

    pub async fn json(&self, request: Request<Body>) -> Outcome<Json> {
        let body = http_client::small_body(self.send(request).await?.into_body()).await?;
        serde_json::from_slice(&body)
            .map_err(|_| format!("{} is not a paste service; check --server", self.client.server))
    }

    pub async fn get(&self, path: &str) -> Outcome<Json> {
        self.json(self.request(Method::GET, path)?).await
    }

    pub async fn post(&self, path: &str, json: &Json) -> Outcome<Json> {
        let (mut request, text) = (self.request(Method::POST, path)?, json.to_string());
        request.headers_mut().insert("content-type", HeaderValue::from_static("application/json"));
        http_client::set_body(
            &mut request,
            text.len() as u64,
            futures_util::stream::iter([Ok(text.into())]),
        );
        self.json(request).await
    }
}

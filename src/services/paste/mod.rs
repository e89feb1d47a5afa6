//! The paste service, which speaks FlaskPaste's API.

mod challenge;
mod content;
mod cover;
mod create;
mod form;
mod media_type;
mod password;
mod retrieve;
mod settings;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::StatusCode;
use serde_json::json;
use tracing::warn;

pub use self::challenge::solves;
pub use self::settings::Pastes;
use super::call::{Context, ServiceCall};
use super::pki::{self, Pki};
use super::reply::Reply;
use super::service::{Gauge, Service};
use crate::clock::now;
use crate::refusal::{ErrorStyle, Refusal};
use crate::settings::Table;
use crate::store::StoreError;

const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

const HEADERS: [(&str, &str); 9] = [
    ("X-Content-Type-Options", "nosniff"),
    ("X-Frame-Options", "DENY"),
    ("X-XSS-Protection", "1; mode=block"),
    ("Referrer-Policy", "strict-origin-when-cross-origin"),
    ("Content-Security-Policy", "default-src 'none'; frame-ancestors 'none'"),
    ("Permissions-Policy", "geolocation=(), microphone=(), camera=()"),
    ("Strict-Transport-Security", "max-age=31536000; includeSubDomains"),
    ("Cache-Control", "no-store, no-cache, must-revalidate, private"),
    ("Pragma", "no-cache"),
];

pub fn load(table: &mut Table, pki: Option<Pki>) -> Arc<dyn Service> {
    Arc::new(Pastes::load(table, pki))
}

#[async_trait]
impl Service for Pastes {
    async fn call(&self, call: ServiceCall<'_>) -> Result<Reply, Refusal> {
        const READ: &str = "GET, HEAD";
        match call.segments()[..] {
            [] => match call.method_in("GET, HEAD, POST")? {
                "GET" => Ok(index(&call)),
                _ => self.create(call).await,
            },
            ["health"] => call.method_in(READ).and(health(call.context).await),
            ["challenge"] => {
                call.method_in(READ)?;
                self.challenges.issue(call.context).await
            }
            ["pki", ..] => pki::call(self.pki.as_ref(), call).await,
            ["once", id] if call.method_in(READ).is_ok() => self.once(&call, id).await,
            [id] | ["once", id] => match call.method_in("GET, HEAD, DELETE")? {
                "GET" => self.metadata(&call, id).await,
                _ => self.delete(&call, id).await,
            },
            [id, "raw"] | ["once", id, "raw"] => {
                call.method_in(READ)?;
                self.raw(&call, id).await
            }
            _ => Err(Refusal::not_found("Not found")),
        }
    }

    fn max_body(&self) -> u64 {
        let limit = self.max_anon.max(self.max_auth);
        content::json_limit(limit).max(limit.saturating_add(form::OVERHEAD))
    }

    fn error_style(&self) -> ErrorStyle {
        ErrorStyle::FlaskPaste
    }

    fn headers(&self) -> &'static [(&'static str, &'static str)] {
        &HEADERS
    }

    fn claims_nonces(&self) -> bool {
        true
    }

    async fn gauges(&self, context: &Context) -> Vec<Gauge> {
        match &self.pki {
            Some(pki) => pki.gauges(&context.records).await,
            None => Vec::new(),
        }
    }

    async fn maintain(&self, context: &Context) {
        let warning = async {
            if let Some(pki) = &self.pki {
                pki.warn_of_expiry(&context.records).await;
            }
        };
        let sweeping = async {
            loop {
                if let Err(error) = self.sweep(context).await {
                    warn!("cannot sweep expired pastes: {error}");
                }
                tokio::time::sleep(SWEEP_INTERVAL).await;
            }
        };
        tokio::join!(sweeping, warning);
    }
}

impl Pastes {
    async fn sweep(&self, Context { records, .. }: &Context) -> Result<(), StoreError> {
        let now = now();
        records.sweep_pastes(now, now - self.expiry, now - self.limits.window).await?;
        records.reclaim_space().await
    }
}

async fn health(context: &Context) -> Result<Reply, Refusal> {
    Ok(match context.records.check().await {
        Ok(()) => Reply::json(StatusCode::OK, &json!({ "status": "healthy", "database": "ok" })),
        Err(error) => {
            warn!("the paste service is unhealthy: {error}");
            Reply::json(
                StatusCode::SERVICE_UNAVAILABLE,
                &json!({ "status": "unhealthy", "database": "error" }),
            )
        }
    })
}

fn index(ServiceCall { origin, mount, .. }: &ServiceCall) -> Reply {
    let endpoints = [
        ("GET", "/", "API information"),
        ("GET", "/health", "Health check"),
        ("POST", "/", "Create paste"),
        ("GET", "/<id>", "Retrieve paste metadata"),
        ("GET", "/<id>/raw", "Retrieve raw paste content"),
        ("DELETE", "/<id>", "Delete paste"),
    ];
    let endpoints =
        endpoints.map(|(method, path, about)| (format!("{method} {mount}{path}"), about.into()));
    let url = format!("{origin}{mount}/");
    // Clients recognise the API by its name and version.
    let index = json!({
        "name": "FlaskPaste",
        "version": "1.2.0",
        "endpoints": serde_json::Map::from_iter(endpoints),
        "usage": {
            "raw": format!("curl --data-binary @file.txt {url}"),
            "pipe": format!("cat file.txt | curl --data-binary @- {url}"),
            "json": format!(r#"curl -H 'Content-Type: application/json' -d '{{"content":"..."}}' {url}"#),
        },
        "note": "Use --data-binary (not -d) to preserve newlines",
    });
    Reply::json(StatusCode::OK, &index)
}

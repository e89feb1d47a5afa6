//! The paste service, which speaks FlaskPaste's API.

mod challenge;
mod content;
mod create;
mod password;
mod retrieve;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::StatusCode;
use serde_json::json;
use tracing::warn;

use self::challenge::Challenges;
pub use self::challenge::solves;
use super::pki::{self, Pki};
use super::{Call, Context, Reply, Service};
use crate::clock::now;
use crate::refusal::{ErrorStyle, Refusal};
use crate::settings::{Size, Table};
use crate::store::StoreError;
use crate::store::records::PasteLimits;

const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
const DAY: Duration = Duration::from_secs(86_400);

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

struct Pastes {
    max_anon: u64,
    max_auth: u64,
    /// Seconds.
    expiry: i64,
    max_expiry: i64,
    limits: PasteLimits,
    min_entropy: f64,
    min_entropy_size: u64,
    challenges: Challenges,
    pki: Option<Pki>,
}

pub fn load(table: &mut Table, pki: Option<Pki>) -> Arc<dyn Service> {
    let size = |table: &mut Table, key, default| table.get(key).map_or(default, |Size(size)| size);
    let seconds =
        |table: &mut Table, key, default| table.timeout(key, default).as_secs_f64().ceil() as i64;
    let min_entropy = table.value("min_entropy").and_then(|value| {
        let bits = value.as_f64().filter(|bits| (0.0..=8.0).contains(bits));
        bits.or_else(|| value.fail("write bits per byte, from 0 to 8"))
    });
    Arc::new(Pastes {
        max_anon: size(table, "max_anon", 3 << 20),
        max_auth: size(table, "max_auth", 50 << 20),
        expiry: seconds(table, "expiry", 5 * DAY),
        max_expiry: seconds(table, "max_expiry", 30 * DAY),
        limits: PasteLimits {
            quota: size(table, "quota", 10 << 30),
            duplicates: table.get("dedup_max").map_or(3, NonZeroUsize::get) as i64,
            window: seconds(table, "dedup_window", DAY / 24),
        },
        min_entropy: min_entropy.unwrap_or(0.0),
        min_entropy_size: size(table, "min_entropy_size", 256),
        challenges: Challenges::load(table),
        pki,
    })
}

#[async_trait]
impl Service for Pastes {
    async fn call(&self, call: Call<'_>) -> Result<Reply, Refusal> {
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
            [id] => match call.method_in("GET, HEAD, DELETE")? {
                "GET" => self.metadata(&call, id).await,
                _ => self.delete(&call, id).await,
            },
            [id, "raw"] => {
                call.method_in(READ)?;
                self.raw(&call, id).await
            }
            _ => Err(Refusal::not_found("Not found")),
        }
    }

    fn max_body(&self) -> u64 {
        content::json_limit(self.max_anon.max(self.max_auth))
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

    async fn maintain(&self, context: &Context) {
        loop {
            if let Err(error) = self.sweep(context).await {
                warn!("cannot sweep expired pastes: {error}");
            }
            tokio::time::sleep(SWEEP_INTERVAL).await;
        }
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

fn index(Call { origin, mount, .. }: &Call) -> Reply {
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

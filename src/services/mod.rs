//! The built-in services. The gateway calls them in process, with a permit.

mod call;
mod exchange;
mod metered;
mod paste;
mod pki;
mod reply;
mod signing;

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;

pub use self::call::{Attempts, Call, Context, Upload};
pub use self::paste::solves;
pub use self::reply::{Body, Reply};
use crate::auth::Allow;
use crate::refusal::{ErrorStyle, Refusal};
use crate::settings::{Table, Value};

/// What a route's `service` can name.
const NAMES: [&str; 3] = ["paste", "signing", "exchange"];

/// The log target of audit lines, which no log level hides.
pub const AUDIT: &str = "audit";

#[async_trait]
pub trait Service: Send + Sync {
    async fn call(&self, call: Call<'_>) -> Result<Reply, Refusal>;

    /// The largest body that any request to the service may have.
    fn max_body(&self) -> u64;

    /// How refusals look on its routes, unless a route says otherwise.
    fn error_style(&self) -> ErrorStyle;

    /// Headers for every answer on its routes, refusals included.
    fn headers(&self) -> &'static [(&'static str, &'static str)];

    /// Whether a request needs no credential, whatever the route's `auth` says.
    fn is_public(&self, _method: &http::Method, _path: &str) -> bool {
        false
    }

    fn needs_records(&self) -> bool {
        true
    }

    fn claims_nonces(&self) -> bool {
        false
    }

    /// Background work, for as long as this configuration lasts.
    async fn maintain(&self, _context: &Context) {}
}

/// The services of one configuration. One with a mistake in its table is `None`.
pub struct Services {
    by_name: HashMap<&'static str, Option<Arc<dyn Service>>>,
    pub has_pki: bool,
}

/// The names of the configuration's sources, which the services' lists of callers must use.
#[derive(Clone, Copy)]
pub struct SourceNames<'a>(pub &'a [&'a str]);

impl Services {
    pub fn read(root: &mut Table, sources: SourceNames) -> Self {
        let pki = root.value("pki");
        let paste = paste::load(
            &mut root.section("paste"),
            pki.as_ref().and_then(|value| pki::Pki::load(value, sources)),
        );
        let exchange = exchange::load(&mut root.section("exchange"), sources);
        let mut by_name = HashMap::from([("paste", Some(paste)), ("exchange", Some(exchange))]);
        by_name
            .extend(root.value("signing").map(|value| ("signing", signing::load(&value, sources))));
        Self { by_name, has_pki: pki.is_some() }
    }

    pub fn named(&self, value: &Value) -> Option<Arc<dyn Service>> {
        let name = value.choice(&NAMES.map(|name| (name, name)))?;
        self.by_name.get(name).or_else(|| value.fail(format!("add a [{name}] table")))?.clone()
    }
}

impl SourceNames<'_> {
    fn check(self, place: &Value, source: &str) {
        if !self.0.contains(&source) {
            place.error(format!("there is no [auth.{source}]; add one, or correct the name"));
        }
    }

    fn callers(self, value: &Value) -> Option<Allow> {
        Allow::read(value, |item, source, _| self.check(item, source))
    }
}

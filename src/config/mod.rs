//! Turns the TOML file into a checked, immutable snapshot.

mod access;
mod callers;
mod console;
mod console_keys;
mod cors;
mod dropped;
mod endpoint;
mod fixed;
pub mod headers;
mod https_redirect;
mod inventory;
mod limit;
mod listen;
mod listen_address;
mod matcher;
mod path;
mod responses;
mod route;
mod router;
mod server;
mod sign_as;
mod source;
pub mod steering;
mod store;
mod traces;
mod treatment;
mod upgrades;
mod upstream;
mod warnings;
mod writable;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use jiff::Timestamp;

pub use crate::http::address::Authority;
pub use access::Access;
pub use console::{Console, Retention};
pub use cors::Cors;
pub use endpoint::Endpoint;
pub use fixed::Fixed;
pub use https_redirect::HttpsRedirect;
pub use inventory::{Inventory, KeyStatus};
pub use limit::Limit;
pub use listen::{Listener, Mode};
pub use listen_address::{ListenAddress, SocketMode};
pub use responses::Responses;
pub use route::{Route, Target};
pub use router::Router;
pub use server::{LogTarget, Server};
pub use sign_as::SignAs;
pub use source::Source;
pub use store::Store;
pub use traces::Traces;
pub use upstream::{Balance, HealthCheck, Keepalive, Protocol, Rewrite, Upstream};

use self::headers::NameSet;
use self::source::Sources;
use crate::auth::{IdentityTokens, KeyInfo};
use crate::services::{Service, Services, SourceNames};
use crate::settings::{Document, Expiry, Keys, List, Map, Report, Table, keys};

const NO_LISTENER: &str = "no listener; add [[listen]] with address = \"127.0.0.1:8080\"";
const NO_ROUTE: &str = "no route; add [[route]] with `path`, `auth` and `upstream`";

keys! {
    pub mod sections {
        server: server::keys::Table;
        listen: List<listen::keys::Table> = required;
        admin: listen::admin_keys::Table;
        store: store::keys::Table;
        identity_token: IdentityTokens;
        traces: Traces;
        auth: Map<Source>;
        route: List<Route> = required;
    }
}

pub struct Config {
    /// The file that it was read from.
    pub path: PathBuf,
    pub server: Server,
    pub listeners: Vec<Listener>,
    pub router: Router,
    pub console: Option<Box<Console>>,
    pub sources: Vec<Arc<Source>>,
    /// Those of them that sign people in with a browser, by name.
    pub sign_in_sources: Vec<Arc<Source>>,
    pub store: Store,
    pub identity_tokens: Option<IdentityTokens>,
    pub traces: Option<Arc<Traces>>,
    /// Headers that some source sets. Clients may not send them on any route.
    pub asserted_headers: NameSet,
    /// Each source's `certificate_header`. Only trusted proxies may send them, on any route.
    pub certificate_headers: Vec<http::HeaderName>,
    /// Whether certificates may have been revoked by the built-in CA.
    pub has_pki: bool,
    /// Whether some route has a rule about claims.
    pub reads_claims: bool,
    /// Whether some route has `drop_parameters`.
    pub drops_parameters: bool,
    replay_windows: HashMap<&'static str, Duration>,
    expiries: Vec<Expiry>,
}

impl Config {
    /// The keys at the top of the file.
    pub const KEYS: Keys = &[sections::ALL, crate::services::sections::ALL];

    /// The report holds warnings even when the configuration loads.
    pub fn load(path: &Path) -> (Option<Self>, Report) {
        Document::load(path, Self::read)
    }

    pub fn read(root: &mut Table) -> Option<Self> {
        Self::read_with(root, &|source| source)
    }

    /// As [`Config::read`], with each source passed through `adapt` before any route gets it.
    pub fn read_with(root: &mut Table, adapt: &dyn Fn(Source) -> Source) -> Option<Self> {
        root.set_layout(Self::KEYS);
        let server = Server::read(root.section(&sections::server));
        let sources =
            Sources::read(root.entries(&sections::auth), &server, Services::wants_pki(root), adapt);
        let services = Services::read(root, SourceNames(&sources.names()));
        let admin = root.value(&sections::admin);
        let listeners = root
            .require_or(&sections::listen, NO_LISTENER)
            .and_then(|listeners| listen::read(&listeners, admin.as_deref(), &sources, &server));
        let only_decides =
            listeners.iter().flatten().any(|listener| listener.mode == Mode::ForwardAuth);
        let context = route::RouteContext {
            sources: &sources,
            services: &services,
            server: &server,
            listeners: listeners.as_deref().unwrap_or_default(),
            upstream_is_optional: only_decides,
            has_identity_tokens: root.has(&sections::identity_token),
            upstreams: Default::default(),
        };
        let router = root
            .require_or(&sections::route, NO_ROUTE)
            .and_then(|routes| route::read_all(&routes, &context))
            .map(Router::new);
        if let Some(router) = &router
            && let Some(routes) = root.require_or(&sections::route, NO_ROUTE)
        {
            warnings::report(&routes, root.value(&sections::auth).as_deref(), router, &context);
            services.warn_if_idle(root, router.routes().iter().filter_map(Route::service).cloned());
        }
        let routes = router.as_ref().map_or(&[][..], Router::routes);
        let console = admin.and_then(|admin| admin.field(listen::admin_keys::console.name));
        let console = console.and_then(|value| Console::read(&value, routes, &context));
        let (store, identity_tokens) =
            (Store::read(root.section(&sections::store)), root.optional(&sections::identity_token));

        let traces = root.optional(&sections::traces).map(Arc::new);

        let mut replay_windows = HashMap::<_, Duration>::default();
        for source in sources.loaded() {
            let longest = replay_windows.entry(source.kind.name).or_default();
            *longest = source.properties.replay_window.max(*longest);
        }
        let asserted_headers = sources
            .loaded()
            .flat_map(|source| source.properties.asserted_headers.iter().cloned())
            .collect();
        let certificate_headers = sources
            .loaded()
            .filter_map(|source| source.properties.certificate_header.clone())
            .collect();
        let mut routes = routes.iter().chain(console.as_ref().map(|console| &console.guard));
        let reads_claims = routes.any(|route| route.access.reads_claims());
        let drops_parameters =
            router.iter().flat_map(Router::routes).any(|route| !route.drop_parameters.is_empty());
        let signs_in = |source: &&Arc<Source>| source.scheme.sign_in().is_some();
        let mut sign_in_sources: Vec<_> = sources.loaded().filter(signs_in).cloned().collect();
        sign_in_sources.sort_by(|one, other| one.name.as_str().cmp(other.name.as_str()));
        Some(Self {
            path: root.file().to_owned(),
            expiries: root.itself().take_expiries(server.expiry_warning, Timestamp::now()),
            server,
            sign_in_sources,
            reads_claims,
            drops_parameters,
            listeners: listeners?,
            router: router?,
            console: console.map(Box::new),
            sources: sources.loaded().cloned().collect(),
            store,
            identity_tokens,
            traces,
            asserted_headers,
            certificate_headers,
            has_pki: services.has_pki,
            replay_windows,
        })
    }

    /// Each key with its last use and expiry, and each certificate with its expiry.
    pub fn inventory(&self, now: Timestamp) -> Inventory {
        let sources = self.sources.iter().map(|source| &**source);
        Inventory::new(sources, &self.expiries, self.server.expiry_warning, now)
    }

    /// Keeps the last use of each key that `old` has in a source of the same name.
    pub fn inherit_key_uses(&self, old: &Self) {
        let known: HashMap<_, _> = old.sources.iter().map(|it| (&it.name, it)).collect();
        for source in &self.sources {
            let before = known.get(&source.name).into_iter().flat_map(|it| &*it.properties.keys);
            let after = source.properties.keys.iter();
            KeyInfo::inherit(after.map(|key| &**key), before.map(|key| &**key));
        }
    }

    /// Each service that some route names, once.
    pub fn services(&self) -> Vec<&Arc<dyn Service>> {
        let mut services = Vec::<&Arc<_>>::new();
        for service in self.router.routes().iter().filter_map(Route::service) {
            if !services.iter().any(|known| Arc::ptr_eq(known, service)) {
                services.push(service);
            }
        }
        services
    }

    /// Why this process could not write its data or its log, and what to do.
    pub fn check_writable(&self) -> Result<(), String> {
        if self.claims_nonces() || self.needs_records() && !self.store.has_postgres() {
            self.server.check_data_dir()?;
        }
        self.server.check_access_log()
    }

    pub fn needs_records(&self) -> bool {
        self.has_pki || self.writes_records()
    }

    /// Without a service, the gateway only looks up certificates.
    pub fn writes_records(&self) -> bool {
        self.services().iter().any(|service| service.needs_records())
    }

    pub fn claims_nonces(&self) -> bool {
        self.replay_windows.values().any(|window| !window.is_zero())
            || self.services().iter().any(|service| service.claims_nonces())
    }

    /// The names of the schemes that the sources use.
    pub fn scheme_names(&self) -> Vec<&'static str> {
        self.replay_windows.keys().copied().collect()
    }

    /// The longest replay window among the scheme's sources, since several of them may share a key.
    pub fn replay_window(&self, scheme: &str) -> Duration {
        self.replay_windows.get(scheme).copied().unwrap_or_default()
    }
}

//! `[[route]]`.

use std::collections::HashMap;
use std::sync::Arc;

use http::HeaderName;

use super::headers::Edits;
use super::router::Matcher;
use super::source::{ANONYMOUS, Sources};
use super::upstream::SystemRoots;
use super::{BaseUrl, Cors, Limit, Router, Server, Source, Upstream};
use crate::auth::{Allow, Identity};
use crate::refusal::ErrorStyle;
use crate::services::{Service, Services};
use crate::settings::{List, OrOff, Size, Table, Value};

pub struct Route {
    /// For logs and counters.
    pub name: String,
    pub matcher: Matcher,
    pub sources: Vec<Arc<Source>>,
    pub anonymous: bool,
    allow: Option<Allow>,
    pub target: Target,
    pub public_url: Option<BaseUrl>,
    pub limit: Option<Limit>,
    pub failure_limit: Option<Limit>,
    pub max_body: Option<u64>,
    pub errors: ErrorStyle,
    pub debug: bool,
    pub cors: Option<Cors>,
    pub request_edits: Edits,
    pub response_edits: Edits,
    /// Credential headers and `keep_headers`: they pass even if named `X-Auth-*`.
    pub kept_headers: Vec<HeaderName>,
}

pub enum Target {
    Upstream(Upstream),
    Service(Arc<dyn Service>),
}

pub(super) fn read_all(
    root: &mut Table,
    sources: &Sources,
    services: &Services,
    server: &Server,
) -> Option<Router> {
    let Some(routes) = root.value("route") else {
        return root.itself().fail("no route; add [[route]] with `path`, `auth` and `upstream`");
    };
    let system_roots = SystemRoots::default();
    let mut claimed = HashMap::<_, Vec<(Matcher, Value)>>::new();
    let routes = routes.each(|value| {
        let mut table = value.table()?;
        let matcher = Matcher::read(&mut table);
        if let Some(matcher) = &matcher {
            let rivals = claimed.entry(matcher.slot()).or_default();
            if let Some((_, rival)) =
                rivals.iter().find(|(other, _)| other.shares_methods_with(matcher))
            {
                value.error(format!(
                    "ties with the route on line {}; change its `host`, `path` or `methods`",
                    rival.line()
                ));
            }
            rivals.push((matcher.clone(), value.clone()));
        }
        Route::read(&mut table, matcher, sources, services, server, &system_roots)
    })?;
    Some(Router::new(routes))
}

impl Route {
    fn read(
        table: &mut Table,
        matcher: Option<Matcher>,
        sources: &Sources,
        services: &Services,
        server: &Server,
        system_roots: &SystemRoots,
    ) -> Option<Self> {
        let place = matcher.as_ref().map(Matcher::to_string).unwrap_or_default();
        let auth = table.require("auth", "[\"NAME\"], or [\"anonymous\"] for an open route");
        let auth = auth.and_then(|value| {
            value.each(|item| match item.string()? {
                ANONYMOUS => Some(None),
                name => sources.find(name, item).map(Some),
            })
        });
        let anonymous = auth.iter().flatten().any(Option::is_none);
        let sources = auth.map(|auth| auth.into_iter().flatten().collect::<Vec<_>>());
        let allow = table.value("allow").and_then(|value| read_allow(&value, sources.as_ref()?));

        let own_failure_limit =
            table.get("failure_limit").map(|OrOff(rate)| (format!("failures {place}"), rate));
        let (scope, rate) = own_failure_limit.unwrap_or(("failures".into(), server.failure_limit));
        let styles = [
            ("problem", ErrorStyle::Problem),
            ("pixashot", ErrorStyle::Pixashot),
            ("shaarli", ErrorStyle::Shaarli),
        ];
        let kept: List<HeaderName> =
            table.value("keep_headers").and_then(|value| read_kept(&value)).unwrap_or_default();
        let credentials = sources
            .iter()
            .flatten()
            .filter_map(|source| source.scheme.credential_header().cloned());
        let kept_headers = credentials.chain(kept.0).collect();
        let target = match table.value("service") {
            Some(value) => services.named(&value).map(Target::Service),
            None => Upstream::read(table, system_roots).map(Target::Upstream),
        };
        let mut response_edits =
            Edits::read(table, "set_response_headers", "strip_response_headers");
        let mut errors = ErrorStyle::Problem;
        if let Some(Target::Service(service)) = &target {
            response_edits.add_defaults(service.headers());
            errors = service.error_style();
        }
        Some(Self {
            name: table.get("name").unwrap_or_else(|| place.clone()),
            public_url: table.get("public_url"),
            limit: Limit::read(table, format!("route {place}")),
            failure_limit: rate.map(|rate| Limit { scope, rate, by_address: true }),
            max_body: table.get("max_body").map(|Size(size)| size),
            errors: table.value("errors").and_then(|value| value.choice(&styles)).unwrap_or(errors),
            debug: table.flag("debug"),
            cors: table.get("cors"),
            request_edits: Edits::read(table, "set_headers", "strip_headers"),
            response_edits,
            kept_headers,
            anonymous,
            allow,
            // Last, so that every key above is read even when one of these is missing.
            matcher: matcher?,
            sources: sources?,
            target: target?,
        })
    }

    pub fn allows(&self, identity: &Identity) -> bool {
        self.allow.as_ref().is_none_or(|allow| allow.includes(identity))
    }

    pub fn upstream(&self) -> Option<&Upstream> {
        if let Target::Upstream(upstream) = &self.target { Some(upstream) } else { None }
    }

    pub fn service(&self) -> Option<&Arc<dyn Service>> {
        if let Target::Service(service) = &self.target { Some(service) } else { None }
    }
}

fn read_kept(value: &Value) -> Option<List<HeaderName>> {
    let names = value.each(|item| {
        let name: HeaderName = item.parse()?;
        let keepable = name.as_str().starts_with("x-auth-")
            && !name.as_str().starts_with("x-auth-hawk-")
            && !super::headers::is_reserved(&name);
        if keepable {
            Some(name)
        } else {
            item.fail("name an X-Auth-* header that the gateway does not set")
        }
    });
    names.map(List)
}

fn read_allow(value: &Value, sources: &[Arc<Source>]) -> Option<Allow> {
    Allow::read(value, |item, name, subject| {
        match sources.iter().find(|source| source.name.as_str() == name) {
            None => item.error(format!("`{name}` is not in this route's `auth`; add it there")),
            // Only a warning: withdrawing a key must never be what stops a reload.
            Some(source) if subject != "*" && !source.scheme.may_name(subject) => {
                item.warn(format!("[auth.{name}] has nobody named `{subject}`"));
            }
            Some(_) => {}
        }
    })
}

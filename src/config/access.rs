//! Whom a route admits.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use smallvec::SmallVec;

use super::source::{ANONYMOUS, Source, Sources};
use crate::auth::{Allow, Claims, Identity, Pattern, Requirements, requirement_keys};
use crate::refusal::{Cause, Refusal};
use crate::settings::{List, Table, Value, keys};

keys! {
    pub mod keys {
        /// Any one of these sources may admit a caller. In an inner list, all the sources must
        /// verify the request, and the first names the caller. On a route, `"anonymous"` admits
        /// callers with no credential.
        auth: List<List<String>> = required;
        /// Only these callers are admitted, and others get 403. Write each as `"source:subject"`,
        /// where `*` in the subject matches any characters.
        allow: List<String> = described("all who authenticate");
        /// Only callers from these addresses or networks are admitted. Others get 403, even
        /// anonymous ones.
        allow_from: List<IpNet> = described("any address");
        /// These callers get 403 even if another rule admits them. Write them as in `allow`.
        deny: List<String>;
        /// A token whose `jti` or `uti` is listed here gets 403.
        deny_token_ids: List<String>;
    }
}

pub struct Access {
    /// A request is admitted when all the sources of any one group verify it. The first source of
    /// that group names the caller.
    pub groups: SmallVec<[SmallVec<[Arc<Source>; 2]>; 1]>,
    /// The sources of all groups, without repeats.
    pub sources: SmallVec<[Arc<Source>; 2]>,
    pub anonymous: bool,
    pub(super) allow: Option<Allow>,
    /// `None` if the route has none of them.
    pub(super) rules: Option<Box<Rules>>,
}

/// The conditions that most routes do without.
#[derive(Default)]
pub(super) struct Rules {
    /// Empty if any address may call.
    pub networks: Vec<IpNet>,
    pub required: Requirements,
    pub denied_token_ids: BTreeSet<String>,
    pub denied: Option<Allow>,
}

/// The keys that need a credential with claims.
pub(super) static CLAIM_KEYS: [&str; 4] = [
    requirement_keys::scopes.name,
    requirement_keys::claims.name,
    requirement_keys::claim_patterns.name,
    keys::deny_token_ids.name,
];

impl Access {
    pub(super) fn read(table: &mut Table, known: &Sources) -> Option<Self> {
        let (allow, deny) = (table.value(&keys::allow), table.value(&keys::deny));
        let mut rules = Rules::read(table);
        let auth =
            table.require(&keys::auth, "[\"NAME\"], or [\"anonymous\"] for an open route")?;
        let mut groups = auth.each(|group| match group.as_str() {
            Some(ANONYMOUS) => Some(Vec::new()),
            _ => group.each(|item| match item.string()? {
                ANONYMOUS => item
                    .fail("an inner list needs all of its sources; move \"anonymous\" out of it"),
                name => known.find(name, item),
            }),
        })?;
        let anonymous = groups.iter().any(Vec::is_empty);
        groups.retain(|group| !group.is_empty());
        let mut sources = SmallVec::<[Arc<Source>; 2]>::new();
        for source in groups.iter().flatten() {
            let is_rival = |other: &&Arc<Source>| {
                source.properties.needs.body
                    && other.properties.credential_header == source.properties.credential_header
            };
            if sources.iter().any(|other| Arc::ptr_eq(other, source)) {
                continue;
            }
            if let Some(other) = sources.iter().find(is_rival) {
                auth.error(format!(
                    "only the body tells `{}` from `{}`; give each a route of its own",
                    other.name, source.name
                ));
            }
            sources.push(source.clone());
        }
        rules.denied = deny.and_then(|value| read_callers(&value, &groups));
        check_claim_keys(table.itself(), &groups);
        let has_rules = !rules.networks.is_empty() || rules.denied.is_some() || rules.read_claims();
        Some(Self {
            allow: allow.and_then(|value| read_callers(&value, &groups)),
            rules: has_rules.then(|| Box::new(rules)),
            groups: groups.into_iter().map(SmallVec::from_iter).collect(),
            sources,
            anonymous,
        })
    }

    pub fn allows(&self, identity: &Identity) -> bool {
        self.check_caller(identity).is_ok()
    }

    /// Applies every rule about a verified caller.
    pub fn check_caller(&self, identity: &Identity) -> Result<(), Refusal> {
        if let Some(why) = self.denial(identity) {
            return Err(Cause::NotAllowed.because(why));
        }
        if self.allow.as_ref().is_some_and(|allow| !allow.includes(identity)) {
            return Err(Cause::NotAllowed.because("the caller is not in the route's `allow`"));
        }
        let required = self.rules.as_ref().map(|rules| &rules.required);
        let Some(required) = required.filter(|required| !required.is_empty()) else {
            return Ok(());
        };
        let insufficient = Cause::InsufficientClaims;
        let Some(claims) = &identity.claims else {
            return Err(insufficient.because("the route requires claims, and the caller has none"));
        };
        required.check(claims).map_err(|lack| insufficient.because(lack.detail))
    }

    /// Why the caller is shut out, if `deny` or `deny_token_ids` lists them.
    pub fn denial(&self, identity: &Identity) -> Option<&'static str> {
        let rules = self.rules.as_ref()?;
        if rules.denied.as_ref().is_some_and(|denied| denied.includes(identity)) {
            return Some("the caller is in the route's `deny`");
        }
        let mut ids = identity.claims.as_deref().map(Claims::token_ids)?;
        let is_denied = ids.any(|id| rules.denied_token_ids.contains(&*id));
        is_denied.then_some("the token is in `deny_token_ids`")
    }

    /// Whether `deny` lists any caller of `source`.
    pub fn denies_some_of(&self, source: &Source) -> bool {
        let denied = self.rules.as_ref().and_then(|rules| rules.denied.as_ref());
        denied.is_some_and(|denied| denied.has_source(source.name.as_str()))
    }

    /// The source in `group` whose claims must meet the route's requirements, if it has any.
    pub fn claims_source<'a>(&self, group: &'a [Arc<Source>]) -> Option<&'a str> {
        self.rules.as_ref().filter(|rules| !rules.required.is_empty())?;
        group.iter().find(|source| source.properties.has_claims).map(|source| source.name.as_str())
    }

    pub fn scopes(&self) -> &[String] {
        self.rules.as_ref().map_or(&[], |rules| rules.required.scopes())
    }

    /// `allow_from`, or nothing if any address may call.
    pub fn networks(&self) -> &[IpNet] {
        self.rules.as_ref().map_or(&[], |rules| &rules.networks)
    }

    pub fn allows_address(&self, address: IpAddr) -> bool {
        let networks = self.networks();
        networks.is_empty() || networks.iter().any(|one| one.contains(&address.to_canonical()))
    }

    pub(super) fn reads_claims(&self) -> bool {
        self.rules.as_ref().is_some_and(|rules| rules.read_claims())
    }
}

impl Rules {
    fn read(table: &mut Table) -> Self {
        let networks = table.optional(&keys::allow_from).unwrap_or_default().0;
        let token_ids = table.optional(&keys::deny_token_ids).unwrap_or_default().0;
        Self {
            networks: IpNet::aggregate(&networks.into_iter().map(canonical).collect()),
            required: Requirements::read(table),
            denied_token_ids: token_ids.into_iter().collect(),
            denied: None,
        }
    }

    fn read_claims(&self) -> bool {
        !self.required.is_empty() || !self.denied_token_ids.is_empty()
    }
}

/// Some logs print an IPv4 address as `::ffff:192.0.2.7`.
fn canonical(network: IpNet) -> IpNet {
    let length = network.prefix_len().checked_sub(96);
    let mapped = Some(network.addr().to_canonical()).filter(IpAddr::is_ipv4).zip(length);
    mapped.and_then(|(address, length)| IpNet::new(address, length).ok()).unwrap_or(network)
}

fn check_claim_keys(route: &Value, groups: &[Vec<Arc<Source>>]) {
    let has_claims = |group: &&Vec<Arc<Source>>| group.iter().any(|it| it.properties.has_claims);
    for (key, value) in CLAIM_KEYS.iter().filter_map(|&key| Some((key, route.field(key)?))) {
        if !groups.iter().any(|group| has_claims(&group)) {
            value.error("no source in `auth` reads a token with claims; add one, or remove this");
        } else if let Some(group) = groups.iter().find(|group| !has_claims(group))
            && key != keys::deny_token_ids.name
        {
            value.warn(format!(
                "the callers of `{}` have no claims, so they all get 403; move this key to the \
                 source that it is meant for",
                group[0].name
            ));
        }
    }
}

fn read_callers(value: &Value, groups: &[Vec<Arc<Source>>]) -> Option<Allow> {
    Allow::read(value, |item, name, subject| {
        let pattern = Pattern::of_subject(subject);
        let literal = pattern.literal();
        let is_named = |source: &&Arc<Source>| source.name.as_str() == name;
        match groups.iter().map(|group| &group[0]).find(is_named) {
            None if groups.iter().flatten().any(|source| is_named(&source)) => {
                item.error(format!(
                    "the first source of an inner list names the caller; put `{name}` first"
                ));
            }
            None => item.error(format!("`{name}` is not in this route's `auth`; add it there")),
            // Only a warning: withdrawing a key must never be what stops a reload.
            Some(source) if literal.is_some_and(|one| !source.properties.may_name(one)) => {
                item.warn(format!("[auth.{name}] has nobody named `{subject}`"));
            }
            Some(_) if literal == Some(subject) && subject.starts_with('*') => item.warn(format!(
                "matches only a wildcard certificate of this very name; write `*{subject}` for \
                 all names that end so, or `\\{subject}` for that certificate"
            )),
            Some(_) => {}
        }
    })
}

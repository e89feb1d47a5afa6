//! Makes a session from the cookie secret alone, so that an operator can try a route's rules.

use std::time::Duration;

use http::header::COOKIE;

use super::jar::Jar;
use super::seal::Seal;
use super::session::{Grant, Profile, Session};
use super::{provider, sessions, site};
use crate::auth::claims::requirements;
use crate::auth::credential::{Credential, first_string};
use crate::auth::keys::preferred_key;
use crate::auth::message::RequestMessage;
use crate::crypto::Hash;
use crate::http::address::BaseUrl;
use crate::settings::Value;

const USUAL_LIFETIME: Duration = Duration::from_secs(300);

/// Names the cookies of an `[auth.NAME]` table. Sources that ask the same of one provider share
/// their sessions. One that asks for more, such as a second factor, does not.
pub fn realm(source: &Value) -> String {
    let mut text = String::new();
    let asked = [
        provider::keys::issuer.name,
        provider::keys::client_id.name,
        provider::keys::request_scopes.name,
        requirements::keys::scopes.name,
    ];
    for key in asked {
        let items = source.field(key).map(|value| value.items()).unwrap_or_default();
        text += &format!(
            "{:?}\n",
            items.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" ")
        );
    }
    let parameters = source.field(provider::keys::request_parameters.name);
    for (name, value) in parameters.map(|all| all.entries()).unwrap_or_default() {
        text += &format!("{name}={}\n", value.as_str().unwrap_or_default());
    }
    if source.field(provider::keys::userinfo.name).and_then(|it| it.as_bool()) == Some(false) {
        text += "no userinfo\n";
    }
    hex::encode(&Hash::Sha256.of(text.as_bytes())[..6])
}

pub fn read_sign_options(credential: &mut Credential, source: &Value) {
    let secrets = source.field(sessions::keys::cookie_secret.name);
    let now = credential.now;
    let first = || preferred_key(&secrets?, now)?.parse();
    credential.secret = credential.secret.take().or_else(first);
    credential.tag = Some(realm(source));
    credential.format = first_string(source, site::keys::redirect_url.name);
}

/// `tag` holds the realm, and `format` the `redirect_url`.
pub fn sign(credential: &Credential, message: &mut RequestMessage) -> Result<(), String> {
    let realm = credential.tag.clone().ok_or("a session belongs to one source; give -c FILE")?;
    let jar = Jar::new(Seal::new([credential.secret()?]), realm);
    let (mut more, now) = (credential.claims.clone(), credential.now.as_second());
    more.entry("sub").or_insert(credential.id.as_deref().unwrap_or("client").into());
    let grant = Grant {
        granted_at: now,
        lasts: credential.expiry(USUAL_LIFETIME) - now,
        refresh_token: None,
        profile: Profile { id_token: None, more },
    };
    let host = message.origin.host.clone();
    let fixed = credential.format.as_deref().and_then(BaseUrl::split).map(|(url, _)| url);
    let https = fixed.filter(|url| url.host == host).map_or(message.origin.https, |url| url.https);
    let session = Session { id: rand::random(), host, started_at: now, grant };
    let parts = jar.parts(&session, https).map_err(|it| it.detail.into_owned())?;
    let known = message.headers.get_all(COOKIE).iter().filter_map(|line| line.to_str().ok());
    let own = parts.iter().map(|(name, value)| format!("{name}={value}"));
    let line = known.map(str::to_owned).chain(own).collect::<Vec<_>>().join("; ");
    message.set(COOKIE, line)
}

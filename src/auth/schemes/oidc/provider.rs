//! What the gateway sends to an OpenID provider, and what it makes of the answers.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value as Json;

use super::attempt::Attempt;
use super::id_token::{self, Binding, Expected};
use super::session::{Grant, Profile};
use crate::auth::callout::{Answer, Callout, ClientAuth, RemoteUrl};
use crate::auth::claims::requirements;
use crate::auth::jose::jwks::Jwks;
use crate::auth::jose::key::JWS_ALGORITHMS;
use crate::auth::schemes::jwt::claims::seconds;
use crate::auth::sign_in::{Progress, Step};
use crate::auth::verdict::{Reason, Rejection};
use crate::crypto::Algorithm;
use crate::settings::{List, Map, Rate, Secret, Table, Value, keys};

keys! {
    pub mod keys {
        /// Names the provider by its URL, as in the `iss` of its tokens. Its endpoints are found
        /// through its discovery document.
        issuer: String = required;
        /// The name under which the provider knows the gateway.
        client_id: String = required;
        /// The gateway authenticates to the provider with this secret. Leave it out for a public
        /// client.
        client_secret: Secret;
        /// `"basic"` sends the client secret in `Authorization`, and `"post"` sends it in the form
        /// body.
        client_auth: ClientAuth = default("basic");
        /// The gateway asks the provider for these scopes, plus `openid` and the source's `scopes`.
        request_scopes: List<String> = default(["email", "profile"]);
        /// More parameters for the sign-in page, such as `{ prompt = "consent" }`.
        request_parameters: Map<String>;
        /// Adds the claims of the provider's UserInfo endpoint to those of the ID token.
        userinfo: bool = default(true);
        /// Limits how many authorization codes the gateway sends that the provider then refuses.
        /// One client address may use a quarter of the limit.
        miss_limit: Rate = default("20 per second");
    }
}

/// The parameters that the gateway's own checks rest on.
const OWN_PARAMETERS: [&str; 11] = [
    "response_type",
    "response_mode",
    "client_id",
    "redirect_uri",
    "scope",
    "state",
    "nonce",
    "code_challenge",
    "code_challenge_method",
    "request",
    "request_uri",
];
/// Long enough to use an answer again after fetching a key that it needs.
const BRIEF_REUSE: Duration = Duration::from_secs(10);
/// For this long, requests with the cookie from before a refresh get that refresh's answer.
const LONGEST_REUSE: Duration = Duration::from_secs(60);
/// A longer ID token would make the sign-out URL too long for most servers.
const MAX_HINT: usize = 6000;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub struct Provider {
    pub jwks: Arc<Jwks>,
    pub issuer: String,
    client_id: String,
    secret: Option<(Secret, ClientAuth)>,
    scope: String,
    parameters: Vec<(String, String)>,
    asks_userinfo: bool,
    miss_limit: Rate,
}

pub struct Granted {
    pub grant: Grant,
    /// Why UserInfo gave no answer. If it is set, the grant must admit nobody.
    pub outage: Option<Rejection>,
}

impl Provider {
    pub fn load(table: &mut Table) -> Option<Self> {
        let issuer = table.require(&keys::issuer, "\"https://id.example.com\"");
        let client_id = table.require(&keys::client_id, "\"gateway\"").and_then(|it| it.parse());
        let algorithms = JWS_ALGORITHMS.into_iter();
        let algorithms: Vec<_> =
            algorithms.filter(|it| !matches!(it.1, Algorithm::Hmac(_))).collect();
        let jwks = Jwks::load(table, &algorithms, issuer.as_deref());
        let secret = table.optional(&keys::client_secret).zip(Some(table.get(&keys::client_auth)));
        let mut wanted = table.get(&keys::request_scopes).0;
        let required = table.written(&requirements::keys::scopes).and_then(|it| it.parse());
        wanted.extend(required.map(|List(scopes)| scopes).unwrap_or_default());
        let mut scopes = vec!["openid"];
        for scope in wanted.iter().flat_map(|text| text.split_whitespace()) {
            if !scopes.contains(&scope) {
                scopes.push(scope);
            }
        }
        let parameters = table.entries(&keys::request_parameters);
        let parameters = parameters.iter().filter_map(read_parameter).collect();
        let (asks_userinfo, miss_limit) =
            (table.get(&keys::userinfo), table.get(&keys::miss_limit));
        Some(Self {
            jwks: Arc::new(jwks?),
            issuer: issuer?.parse()?,
            client_id: client_id?,
            secret,
            scope: scopes.join(" "),
            parameters,
            asks_userinfo,
            miss_limit,
        })
    }

    /// OpenID Connect Core section 3.1.2.1.
    pub fn sign_in_url(&self, attempt: &Attempt, redirect_uri: &str) -> Result<String, Rejection> {
        let (state, nonce, challenge) =
            (attempt.state(), attempt.nonce(), attempt.code_challenge());
        let mut fields = vec![
            ("response_type", "code"),
            ("client_id", &self.client_id),
            ("redirect_uri", redirect_uri),
            ("scope", &self.scope),
            ("state", &state),
            ("nonce", &nonce),
            ("code_challenge", &challenge),
            ("code_challenge_method", "S256"),
        ];
        fields.extend(self.parameters.iter().map(|(name, value)| (&**name, &**value)));
        Ok(with_query(&self.endpoint("authorization_endpoint")?, &fields))
    }

    /// OpenID Connect RP-Initiated Logout section 2. `None` if the provider has no such page.
    pub fn sign_out_url(&self, profile: &Profile, afterwards: Option<&str>) -> Option<String> {
        let hint = profile.id_token.as_ref().map(|token| token.text());
        let mut fields = vec![("client_id", &*self.client_id)];
        fields.extend(
            hint.as_deref().filter(|it| it.len() <= MAX_HINT).map(|it| ("id_token_hint", it)),
        );
        fields.extend(afterwards.map(|url| ("post_logout_redirect_uri", url)));
        Some(with_query(&self.endpoint("end_session_endpoint").ok()?, &fields))
    }

    /// Keeps another provider's code from being sent to this one (RFC 9207 section 2.4).
    pub fn check_named_issuer(&self, named: Option<&str>) -> Result<(), Rejection> {
        let is_promised = self.jwks.metadata().is_some_and(|metadata| {
            metadata.is_set("authorization_response_iss_parameter_supported")
        });
        match named.map_or(!is_promised, |named| named == self.issuer) {
            true => Ok(()),
            false => {
                Err(Reason::Policy.because("the callback's `iss` is not the source's `issuer`"))
            }
        }
    }

    /// Exchanges the code of a sign-in for tokens.
    pub fn redeem(
        self: &Arc<Self>,
        code: &str,
        attempt: &Attempt,
        redirect_uri: &str,
    ) -> Progress<Grant> {
        let verifier = attempt.code_verifier();
        let fields = [
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", redirect_uri),
            ("code_verifier", &verifier),
        ];
        let callout = Callout { is_renewal: false, ..self.post("token_endpoint", &fields)? };
        let max_age = self.parameters.iter().find(|(name, _)| name == "max_age");
        let max_age = max_age.and_then(|(_, seconds)| seconds.parse::<u32>().ok());
        let earliest = max_age.map(|seconds| attempt.started_at - i64::from(seconds));
        let asked = self.ask_for_tokens(callout, Binding::Nonce(attempt.nonce()), Grant::default());
        asked.then(move |Granted { grant, outage }| {
            if let Some(outage) = outage {
                return Err(outage);
            }
            if let Some(earliest) = earliest {
                id_token::check_auth_time(grant.profile.id_token.as_ref(), earliest)?;
            }
            Ok(Step::Done(grant))
        })
    }

    /// A provider that rotates refresh tokens takes each once. So all requests with one cookie
    /// share one call, also those that come a little later. `period` is the time between refreshes.
    pub fn refresh(self: &Arc<Self>, old: Grant, period: Duration) -> Progress<Granted> {
        let token = old.refresh_token.as_deref().unwrap_or_default();
        let fields = [("grant_type", "refresh_token"), ("refresh_token", token)];
        let reuse_for = period.clamp(BRIEF_REUSE, LONGEST_REUSE);
        let callout = Callout { reuse_for, ..self.post("token_endpoint", &fields)? };
        let subject = old.profile.claims().remove("sub").unwrap_or_default();
        let asked = self.ask_for_tokens(callout, Binding::Subject(subject), old.clone());
        asked.then(move |Granted { mut grant, outage }| {
            if outage.is_some() {
                // The old token may be used up. The session takes the new one, and stays due.
                grant = Grant { refresh_token: grant.refresh_token, ..old };
            }
            Ok(Step::Done(Granted { grant, outage }))
        })
    }

    /// RFC 7009 section 2.1.
    pub fn revocation(&self, grant: &Grant) -> Option<Callout> {
        let fields =
            [("token", grant.refresh_token.as_deref()?), ("token_type_hint", "refresh_token")];
        self.post("revocation_endpoint", &fields).ok()
    }

    fn ask_for_tokens(
        self: &Arc<Self>,
        callout: Callout,
        binding: Binding,
        old: Grant,
    ) -> Step<Granted> {
        let (provider, reuse_for) = (self.clone(), callout.reuse_for);
        let resume = move |answer: Result<&Answer, Rejection>| {
            let answer = answer?;
            let tokens = read_tokens(answer)?;
            let grant = provider.grant(&tokens, answer.asked_at.as_second(), &binding, old)?;
            Ok(provider.ask_userinfo(grant, &tokens, reuse_for))
        };
        Step::Callout(Box::new(callout), Box::new(resume))
    }

    /// A refresh may leave out the ID token, the refresh token and the scope, which then stay.
    fn grant(
        &self,
        tokens: &Json,
        now: i64,
        binding: &Binding,
        old: Grant,
    ) -> Result<Grant, Rejection> {
        let text = |name: &str| tokens[name].as_str().filter(|text| !text.is_empty());
        let expected = Expected { issuer: &self.issuer, client_id: &self.client_id, now };
        let scope = text("scope").map(Json::from).or(old.profile.more.get("scope").cloned());
        let (mut profile, lasts) = match (text("id_token"), binding) {
            (Some(token), _) => {
                let (token, lasts) = id_token::verify(token, &self.jwks, &expected, binding)?;
                (Profile { id_token: Some(token), ..Profile::default() }, Some(lasts))
            }
            // What UserInfo said before is dropped, since it may now leave a claim out.
            (None, Binding::Subject(_)) => {
                (Profile { id_token: old.profile.id_token, ..Profile::default() }, None)
            }
            (None, _) => return Err(Reason::Policy.because("the provider sent no ID token")),
        };
        // No `scope` means all that was asked for, but the person can edit the URL that asks.
        profile.more.extend(scope.map(|scope| ("scope".to_owned(), scope)));
        let stated =
            seconds(&tokens["expires_in"]).map(|time| time as i64).filter(|&time| time > 0);
        Ok(Grant {
            granted_at: now,
            lasts: lasts.into_iter().chain(stated).min().unwrap_or(old.lasts).max(1),
            refresh_token: text("refresh_token").map(str::to_owned).or(old.refresh_token),
            profile,
        })
    }

    /// OpenID Connect Core section 5.3. The endpoint may refuse an access token that was made for
    /// another API, and the ID token's claims then have to do.
    fn ask_userinfo(&self, mut grant: Grant, tokens: &Json, reuse_for: Duration) -> Step<Granted> {
        let url = self.endpoint("userinfo_endpoint").ok().filter(|_| self.asks_userinfo);
        let bearer = tokens["access_token"].as_str().and_then(|it| authorization("Bearer", it));
        let Some((url, bearer)) = url.zip(bearer) else {
            return Step::Done(Granted { grant, outage: None });
        };
        let callout = Callout { reuse_for, ..self.callout(url, Some(bearer), None) };
        let resume = move |answer: Result<&Answer, Rejection>| {
            let outage = match answer {
                Ok(Answer { status, .. }) if is_outage(*status) => {
                    let detail = format!("the provider's UserInfo endpoint answered {status}");
                    Some(Reason::Unavailable.because(detail))
                }
                Ok(answer) => {
                    add_userinfo(&mut grant.profile, answer)?;
                    None
                }
                Err(rejection) => Some(rejection),
            };
            Ok(Step::Done(Granted { grant, outage }))
        };
        Step::Callout(Box::new(callout), Box::new(resume))
    }

    /// A call in which the gateway proves who it is (RFC 6749 section 2.3.1).
    fn post(&self, endpoint: &str, fields: &[(&str, &str)]) -> Result<Callout, Rejection> {
        let (url, mut form, id) = (self.endpoint(endpoint)?, form(fields), escape(&self.client_id));
        let secret = self.secret.as_ref().map(|(secret, method)| {
            (percent_encoding::percent_encode(secret.expose(), RESERVED), method)
        });
        let mut basic = None;
        match secret {
            Some((secret, ClientAuth::Basic)) => {
                basic = authorization("Basic", &STANDARD.encode(format!("{id}:{secret}")));
            }
            Some((secret, ClientAuth::Post)) => {
                form += &format!("&client_id={id}&client_secret={secret}")
            }
            None => form += &format!("&client_id={id}"),
        }
        Ok(self.callout(url, basic, Some(form)))
    }

    fn callout(
        &self,
        url: RemoteUrl,
        authorization: Option<HeaderValue>,
        form: Option<String>,
    ) -> Callout {
        Callout {
            url,
            authorization,
            form,
            reuse_for: BRIEF_REUSE,
            is_renewal: true,
            is_hit: |answer| answer.status.is_success(),
            miss_limit: self.miss_limit,
        }
    }

    /// An unknown key makes the pipeline fetch the issuer's documents and try again.
    fn endpoint(&self, member: &str) -> Result<RemoteUrl, Rejection> {
        let metadata = self.jwks.metadata();
        let metadata = metadata.ok_or_else(|| {
            Reason::UnknownKey.because("the issuer's discovery document has not come")
        })?;
        metadata
            .endpoint(member)
            .map_err(|why| Reason::Unavailable.because(format!("{}: {why}", self.issuer)))
    }
}

fn read_parameter((name, value): &(&str, Value)) -> Option<(String, String)> {
    match OWN_PARAMETERS.contains(name) {
        true => value.fail("the gateway decides this parameter; remove it"),
        false => Some(((*name).to_owned(), value.parse()?)),
    }
}

/// RFC 6749 sections 5.1 and 5.2.
fn read_tokens(Answer { status, body, .. }: &Answer) -> Result<Json, Rejection> {
    let json: Json = serde_json::from_slice(body).unwrap_or_default();
    let (reason, detail) = match json["error"].as_str().map(error_code) {
        None if status.is_success() && json["access_token"].is_string() => return Ok(json),
        Some("invalid_client") => (
            Reason::Unavailable,
            "the provider refuses `client_id`, `client_secret` or `client_auth`".to_owned(),
        ),
        Some(code) if !is_outage(*status) => {
            (Reason::Revoked, format!("the provider gives no tokens: {code}"))
        }
        _ => (Reason::Unavailable, format!("the provider answered {status} with no tokens")),
    };
    Err(reason.because(detail))
}

fn add_userinfo(profile: &mut Profile, answer: &Answer) -> Result<(), Rejection> {
    if let (true, Ok(Json::Object(info))) =
        (answer.status.is_success(), serde_json::from_slice(&answer.body))
    {
        if info.get("sub") != profile.claims().get("sub") {
            return Err(Reason::Policy.because("UserInfo names another person than the ID token"));
        }
        profile.add(info);
    }
    Ok(())
}

/// An OAuth error code, if it is fit for the log. Descriptions are left out, as they quote tokens.
pub fn error_code(text: &str) -> &str {
    let is_word = text.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_');
    if is_word && text.len() <= 40 { text } else { "an unknown error" }
}

fn is_outage(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status.as_u16(), 408 | 429)
}

fn authorization(word: &str, credential: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::try_from(format!("{word} {credential}")).ok()?;
    value.set_sensitive(true);
    Some(value)
}

fn with_query(url: &RemoteUrl, fields: &[(&str, &str)]) -> String {
    let joint = if url.target.contains('?') { '&' } else { '?' };
    format!("{}{joint}{}", url.as_written(), form(fields))
}

fn form(fields: &[(&str, &str)]) -> String {
    let pairs = fields.iter().map(|(name, value)| format!("{}={}", escape(name), escape(value)));
    pairs.collect::<Vec<_>>().join("&")
}

fn escape(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

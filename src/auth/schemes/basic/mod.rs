//! HTTP Basic (RFC 7617), against an `htpasswd` file.

mod hash;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::AUTHORIZATION;
use jiff::Timestamp;
use parking_lot::Mutex;

use self::hash::PasswordHash;
use crate::auth::credential::Credential;
use crate::auth::keys::{Fingerprint, KeyRing, Listed, Member};
use crate::auth::kind::{CredentialType, SchemeKind, Starter, StarterKey};
use crate::auth::message::RequestMessage;
use crate::auth::request::Request;
use crate::auth::scheme::{LoadedScheme, Properties, Scheme};
use crate::auth::verdict::{Carrier, Reason, Rejection, Subject, Verdict, Verified};
use crate::crypto::{Hash, MacKey, Tag};
use crate::settings::{List, Material, Pem, Rotatable, Table, Value, keys};

keys! {
    mod keys {
        /// Lines of `NAME:HASH`, as `htpasswd` writes them. A user who is in several files may use
        /// the password of any.
        htpasswd: List<Rotatable<Pem>> = required;
        /// The gateway sends this realm in `WWW-Authenticate`, and a browser may show it when it
        /// asks for a password.
        realm: String = default("restricted");
    }
}

pub static KIND: SchemeKind = SchemeKind {
    sign_as_keys: &["id"],
    credential_type: CredentialType::Password,
    auth_scheme: Some("Basic"),
    ..SchemeKind::new("basic", &[keys::ALL], load, sign, STARTER)
};

const STARTER: Starter = Starter {
    key: StarterKey::Password,
    settings: "htpasswd = { file = \"client.htpasswd\" } # add users with `htpasswd -B`",
    request_options: &[],
};

/// Seconds for which a success is remembered.
const CACHE_SECONDS: i64 = 900;

struct Basic {
    /// Each name, with its line in each file.
    users: HashMap<String, Vec<Listed<Arc<User>>>>,
    /// The most passwords that one user has. Each failure costs that many hashes.
    most_passwords: usize,
    /// An unknown user's password is checked against this hash, so that timing reveals no names.
    decoy: PasswordHash,
}

/// The key of the remembered MACs. It is random, so they are of no use outside this process.
static MAC_KEY: LazyLock<MacKey> =
    LazyLock::new(|| MacKey::new(Hash::Sha256, &rand::random::<[u8; 32]>()));

/// The users of every loaded source, by name and hash. A reload keeps those that have not changed,
/// since it would otherwise cost a slow check for each of their requests in flight.
static LOADED: LazyLock<Mutex<HashMap<String, Weak<User>>>> = LazyLock::new(Mutex::default);

struct User {
    subject: Subject,
    hash: PasswordHash,
    /// A MAC of the credential that last passed, and when it did.
    passed: Mutex<Option<(Vec<u8>, i64)>>,
}

fn load(table: &mut Table) -> Option<LoadedScheme> {
    let realm = table.get(&keys::realm);
    let challenge = format!("Basic realm=\"{realm}\", charset=\"UTF-8\"")
        .parse()
        .ok()
        .filter(|_| !realm.contains(['"', '\\']));
    let value = table.require(&keys::htpasswd, "{ file = \"users.htpasswd\" }")?;
    LOADED.lock().retain(|_, user| user.strong_count() > 0);
    let (mut users, mut ring) = (HashMap::<_, Vec<_>>::new(), KeyRing::default());
    for user in ring.read_sets(&value, None, read_file)? {
        users.entry(user.subject.to_string()).or_default().push(user);
    }
    let most_passwords = users.values().map(Vec::len).max().unwrap_or_default();
    let costliest = users.values().flatten().map(|user| &user.hash).max_by_key(|hash| hash.cost());
    let decoy = costliest
        .or_else(|| value.fail("lists nobody who can be used; add a user with `htpasswd -B`"))?
        .clone();
    let challenge =
        challenge.or_else(|| table.itself().fail("write `realm` without quotes or backslashes"))?;
    let properties = Properties {
        challenge: Some(challenge),
        subjects: Some(users.values().flatten().map(|user| user.subject.clone()).collect()),
        keys: ring,
        ..Properties::default()
    };
    Some(LoadedScheme::new(Basic { users, most_passwords, decoy }, properties))
}

fn read_file(value: &Value) -> Option<Vec<Member<Arc<User>>>> {
    let file = Material::from_path_or_reference(value)?;
    let (mut users, mut weak_lines) = (HashMap::new(), Vec::new());
    for (index, line) in String::from_utf8_lossy(file.expose()).lines().map(str::trim).enumerate() {
        match read_user(line) {
            _ if line.is_empty() || line.starts_with('#') => {}
            Ok(user) if users.contains_key(user.subject.as_str()) => {
                value.error(format!("line {} repeats a name; keep one", index + 1))
            }
            Ok(user) => {
                weak_lines.extend(user.hash.is_weak().then_some(index + 1));
                users.insert(user.subject.to_string(), shared(user));
            }
            Err(why) => value.error(format!("line {} {why}", index + 1)),
        }
    }
    if let [first, others @ ..] = &weak_lines[..] {
        let lines = match others.len() {
            0 => format!("line {first} is not bcrypt, and has"),
            more => format!("line {first} and {more} more are not bcrypt, and have"),
        };
        value.warn(format!(
            "{lines} a weak hash (MD5 or SHA-1), which is quick to crack if the file leaks; set \
             such passwords again with `htpasswd -B`"
        ));
    }
    let member = |(name, user): (String, Arc<User>)| Member {
        label: None,
        subject: Some(name),
        fingerprint: Fingerprint::of_secret(user.hash.text.as_bytes()),
        key: user,
    };
    Some(users.into_iter().map(member).collect())
}

fn shared(user: User) -> Arc<User> {
    let mut loaded = LOADED.lock();
    let known = loaded.entry(format!("{}:{}", user.subject, user.hash.text)).or_default();
    let user = known.upgrade().unwrap_or_else(|| Arc::new(user));
    *known = Arc::downgrade(&user);
    user
}

fn read_user(line: &str) -> Result<User, &'static str> {
    let mut fields = line.split(':');
    let (subject, hash) =
        fields.next().and_then(Subject::new).zip(fields.next()).ok_or("is not NAME:HASH")?;
    Ok(User { subject, hash: PasswordHash::parse(hash)?, passed: Mutex::default() })
}

fn sign(credential: &Credential, message: &mut RequestMessage) -> Result<(), String> {
    let pair = [credential.id()?.as_bytes(), b":", credential.secret()?].concat();
    message.set(AUTHORIZATION, format!("Basic {}", STANDARD.encode(pair)))
}

impl Scheme for Basic {
    fn locate(&self, request: &Request) -> Option<Carrier> {
        request.authorization("Basic").map(|_| Carrier::Header(AUTHORIZATION))
    }

    fn verify(&self, request: &Request, now: Timestamp) -> Result<Verdict, Rejection> {
        let pair =
            STANDARD.decode(request.authorization("Basic").unwrap_or_default()).unwrap_or_default();
        // Browsers send UTF-8, and Python's `requests` sends Latin-1.
        let pair = String::from_utf8(pair)
            .unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect());
        // bcrypt repeats a password with a zero byte after it, so "a\0a" would pass for "a".
        let parts = pair.split_once(':').filter(|_| !pair.contains('\0'));
        let (name, password) = parts.ok_or_else(|| {
            Reason::Unreadable.because("the credential is not base64 of NAME:PASSWORD")
        })?;
        let (mac, now, password) =
            (MAC_KEY.sign(pair.as_bytes()), now.as_second(), password.to_owned());
        let entries = self.users.get(name).map_or(&[][..], Vec::as_slice);
        if let Some(user) = entries.iter().find(|user| user.remembers(&mac, now)) {
            return Ok(verified(user).into());
        }
        let (entries, decoy) = (entries.to_vec(), self.decoy.clone());
        let decoys = self.most_passwords - entries.len();
        Verdict::of(true, move || {
            for user in &entries {
                // Another request with this password may have passed meanwhile.
                if user.remembers(&mac, now) {
                    return Ok(verified(user));
                }
                if user.hash.matches(password.as_bytes()) {
                    *user.passed.lock() = Some((mac.to_vec(), now));
                    return Ok(verified(user));
                }
            }
            for _ in 0..decoys {
                std::hint::black_box(decoy.matches(password.as_bytes()));
            }
            Err(match entries.first() {
                Some(user) => Reason::BadSignature
                    .because(format!("the password is not that of `{}`", user.subject)),
                None => Reason::UnknownKey.because("the name is not in `htpasswd`"),
            })
        })
    }
}

impl User {
    fn remembers(&self, mac: &Tag, now: i64) -> bool {
        // A request in flight is judged again as of its arrival, which may lie before `at`.
        let passed = self.passed.lock();
        passed.as_ref().is_some_and(|(known, at)| mac.matches(known) && now < at + CACHE_SECONDS)
    }
}

fn verified(user: &Listed<Arc<User>>) -> Verified {
    let (subject, key) = (Some(user.subject.clone()), Some(user.reference()));
    Verified { subject, key, ..Verified::default() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::auth::testing::{Sample, scheme};

    fn source(password: &str) -> String {
        let hash = bcrypt::hash_with_salt(password, 4, [7; 16]).unwrap().to_string();
        format!("htpasswd = {{ literal = 'reloaded:{hash}' }}")
    }

    #[test]
    fn a_reload_keeps_a_remembered_password_unless_its_hash_changed() {
        let header = format!("Basic {}", STANDARD.encode("reloaded:first"));
        let sample = Sample::new("GET", "http://a.test/").with("authorization", header);
        let is_remembered = |scheme: &dyn Scheme, now| {
            let now = Timestamp::from_second(now).unwrap();
            matches!(scheme.verify(&sample.message().request(), now), Ok(Verdict::Verified(_)))
        };
        let before = scheme(load, &source("first"));
        assert!(!is_remembered(&*before, 100));
        assert_eq!(sample.refusal(&*before, 100), None);

        let same = scheme(load, &source("first"));
        assert!(is_remembered(&*same, 99) && is_remembered(&*same, 100 + CACHE_SECONDS - 1));
        assert!(!is_remembered(&*same, 100 + CACHE_SECONDS));
        let changed = scheme(load, &source("second"));
        assert_eq!(sample.refusal(&*changed, 100), Some(Reason::BadSignature));
    }
}

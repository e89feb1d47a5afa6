//! Which key a client signed with, and in what form.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::charsets;
use super::secrets::{ALTERED, STAND_INS, derive, key_of, loose_base64, sign, without_variables};
use super::variation::Likelihood::{Common, Unusual};
use super::variation::{Construction, Edit, Likelihood, Variation};
use crate::auth::{KeyCheck, KeyForm, Parts, quoted};
use crate::config::{Config, Source};
use crate::crypto::{PublicKey, SignatureCheck, Usage};
use crate::diagnosis::budget::{Budget, Cost};
use crate::settings::NamedSecret;

/// Of the keys that suit the request, and of those that do not.
const MAX_RIGHT: usize = 8;
const MAX_OTHERS: usize = 64;
/// A piece of a secret that is this long cannot be guessed.
const MIN_PIECE: usize = 16;

/// The keys that a request should have been signed with, and the others that its source has.
pub struct KeyChoice<'a> {
    source: &'a Source,
    parts: &'a Parts,
    secrets: Vec<&'a NamedSecret>,
    pub right_keys: Vec<Vec<u8>>,
    pub checks: Vec<KeyCheck>,
    /// Indexes into `checks`.
    pub right_checks: Vec<usize>,
}

impl<'a> KeyChoice<'a> {
    pub fn new(source: &'a Source, parts: &'a Parts, budget: &Budget) -> Self {
        let id = parts.key_id.as_ref().map(|(_, id)| id.as_str());
        budget.spend(Cost::Mac, 64 * source.secrets.len());
        let is_named =
            |secret: &&NamedSecret| id.is_none_or(|id| owner(source, secret) == Some(id));
        let named: Vec<_> = source.secrets.iter().filter(is_named).take(MAX_RIGHT).collect();
        // A source that takes either kind of key has its public keys among its secrets.
        let mut checks = source.scheme.key_checks(id);
        for secret in named.iter().copied().chain(others(source, id).take(MAX_RIGHT)) {
            let key = is_public(secret).then(|| PublicKey::from_text(secret.expose()).ok());
            let all = key.flatten().into_iter().flat_map(|key| SignatureCheck::all_for(&key));
            let owner = owner(source, secret).map(str::to_owned);
            checks.extend(all.map(|check| KeyCheck { owner: owner.clone(), check }));
        }
        budget.spend(Cost::Mac, 4096 * checks.len());
        let secrets: Vec<_> = named.into_iter().filter(|secret| !is_public(secret)).collect();
        let right_keys =
            secrets.iter().filter_map(|it| key_of(&parts.key_form, it.expose())).collect();
        let mut choice =
            Self { source, parts, secrets, right_keys, checks, right_checks: Vec::new() };
        let is_right = |check: &KeyCheck| choice.is_named(check) && choice.is_usual(check);
        let right = (0..choice.checks.len()).filter(|&index| is_right(&choice.checks[index]));
        choice.right_checks = right.collect();
        choice
    }

    /// Keeps one key, for a client that signs where it should only hash.
    pub fn for_digest(&mut self) {
        self.right_keys.resize(1, Vec::new());
        self.right_checks.clear();
    }

    pub fn variations(&self, config: &Config, reader_has_secrets: bool) -> Vec<Variation> {
        let mut all = self.of_secret(reader_has_secrets);
        all.extend(self.of_form());
        all.extend(self.of_public_keys());
        all.extend(self.of_owner(config));
        all
    }

    fn is_named(&self, check: &KeyCheck) -> bool {
        let both = check.owner.as_ref().zip(self.parts.key_id.as_ref());
        both.is_none_or(|(owner, (_, id))| owner == id)
    }

    fn is_usual(&self, check: &KeyCheck) -> bool {
        match check.check.usage {
            Usage::Always => true,
            Usage::For(algorithm) => self.parts.algorithms.contains(&algorithm),
            Usage::AnySalt(algorithm) => {
                self.parts.takes_any_salt && self.parts.algorithms.contains(&algorithm)
            }
            Usage::Never => false,
        }
    }

    /// A variation in which each of the right secrets becomes the key that `make` gives.
    fn each(
        &self,
        likelihood: Likelihood,
        sentence: String,
        make: impl Fn(&[u8]) -> Option<Vec<u8>>,
    ) -> Option<Variation> {
        let keys = self.secrets.iter().filter_map(|secret| make(secret.expose()));
        let keys: Vec<_> = keys.filter(|key| !self.right_keys.contains(key)).collect();
        (!keys.is_empty()).then(|| Variation::new(likelihood, sentence, vec![Edit::Keys(keys)]))
    }

    fn of_secret(&self, reader_has_secrets: bool) -> Vec<Variation> {
        let form = &self.parts.key_form;
        let altered = |likelihood, sentence, alter: &dyn Fn(&[u8]) -> Option<Vec<u8>>| {
            self.each(likelihood, sentence, |secret| {
                // Any other reader could sign with guesses, and learn a secret piece by piece.
                let least = if reader_has_secrets { 0 } else { MIN_PIECE.min(secret.len() / 2) };
                key_of(form, &alter(secret).filter(|left| left.len() >= least)?)
            })
        };
        let mut all = Vec::new();
        for (likelihood, what, remedy, alter) in &ALTERED {
            all.extend(altered(*likelihood, format!("{what}; {remedy}"), alter));
        }
        for (name, encode) in &charsets::ALL {
            let sentence =
                format!("the client encoded the secret as {name}; use its bytes in UTF-8");
            all.extend(altered(Unusual, sentence, encode));
        }
        for length in [16, 32, 64] {
            let sentence =
                format!("the client uses only the first {length} bytes of the secret; use all");
            all.extend(altered(Unusual, sentence, &|it| Some(it.get(..length)?.to_vec())));
        }
        let lost = "the client's secret has lost its end, as when a shell or a settings file takes \
                    one of its characters for syntax; quote it, and use all of it";
        all.extend(altered(Unusual, lost.into(), &|it| Some(it.split_last()?.1.to_vec())));
        for special in *b"$# =;&" {
            let cut = |it: &[u8]| Some(it.split(|&byte| byte == special).next()?.to_vec());
            all.extend(altered(Unusual, lost.into(), &cut));
        }
        let expanded = "a shell or a string literal took the $ in the client's secret for a \
                        variable; put the secret in single quotes";
        all.extend(altered(Unusual, expanded.into(), &without_variables));
        let id = self.parts.key_id.iter().map(|(name, id)| (format!("its {name}"), id.as_str()));
        let words = STAND_INS.iter().map(|&word| match word {
            "" => {
                ("an empty key, as an unset variable or a failed decoding gives,".to_owned(), word)
            }
            _ => (format!("the text `{word}`"), word),
        });
        all.extend(id.chain(words).filter_map(|(name, text)| {
            let sentence =
                format!("the client signed with {name} in place of the secret; pass it the secret");
            let key = Edit::Keys(vec![key_of(form, text.as_bytes())?]);
            Some(Variation::new(Unusual, sentence, vec![key]))
        }));
        all
    }

    /// The ways to get wrong how a secret becomes a key.
    fn of_form(&self) -> Vec<Variation> {
        let mut all = Vec::new();
        match &self.parts.key_form {
            KeyForm::Literal => {}
            KeyForm::Hex => {
                let sentence = "the client did not decode the secret; decode it from hex".into();
                all.extend(self.each(Common, sentence, |it| Some(it.to_vec())));
            }
            form @ KeyForm::Base64(prefix) => {
                let bare = |it: &[u8]| it.strip_prefix(prefix.as_bytes()).unwrap_or(it).to_vec();
                let remedy = match *prefix {
                    "" => "the key is the secret, decoded from base64".to_owned(),
                    _ => format!("the key is what follows `{prefix}`, decoded from base64"),
                };
                let mut add = |what: &str, make: &dyn Fn(&[u8]) -> Option<Vec<u8>>| {
                    let sentence = format!("the client {what}; {remedy}");
                    all.extend(self.each(Common, sentence, make));
                };
                add("used the secret's whole text, and did not decode it", &|it| Some(it.to_vec()));
                add("did not decode the secret", &|it| Some(bare(it)));
                add("decoded the secret with its prefix", &loose_base64);
                add("decoded the secret with its prefix", &|it| {
                    loose_base64(
                        &it.iter().copied().filter(|&byte| byte != b'_').collect::<Vec<_>>(),
                    )
                });
                add("turned the decoded key into a string", &|it| {
                    Some(charsets::widened(&key_of(form, it)?))
                });
                add("turned the decoded key into a string", &|it| {
                    Some(String::from_utf8_lossy(&key_of(form, it)?).into_owned().into())
                });
                add("used the decoded key's hex digits", &|it| {
                    Some(hex::encode(key_of(form, it)?).into())
                });
            }
            KeyForm::Derived(prefix, steps) => all = self.of_derivation(prefix, steps),
        }
        all
    }

    fn of_derivation(&self, prefix: &str, steps: &[String]) -> Vec<Variation> {
        type Step = fn(&[u8], &[u8]) -> Vec<u8>;
        let chain = |what: &str, prefix: &str, steps: &[String], step: Step| {
            let sentence = format!("in deriving the signing key, the client {what}");
            self.each(Common, sentence, |secret| Some(derive(prefix, secret, steps, step)))
        };
        let swapped: Step = |key, text| sign(text, key);
        let what = "swapped the HMAC's arguments; each result is the key of the next step";
        let mut all = vec![
            chain(
                &format!("left out the prefix `{prefix}`; put it before the secret"),
                "",
                steps,
                sign,
            ),
            chain("skipped every step, and signed with the secret itself", "", &[], sign),
            chain(
                "skipped every step, and signed with the prefix and the secret",
                prefix,
                &[],
                sign,
            ),
            chain("passed each result on in hex; use the raw bytes", prefix, steps, |key, text| {
                hex::encode(sign(key, text)).into()
            }),
            chain(
                "passed each result on in base64; use the raw bytes",
                prefix,
                steps,
                |key, text| STANDARD.encode(sign(key, text)).into(),
            ),
            chain(
                "passed each result on as a string; use the raw bytes",
                prefix,
                steps,
                |key, text| String::from_utf8_lossy(&sign(key, text)).into_owned().into(),
            ),
            chain(
                "passed each result on as a binary string; use the raw bytes",
                prefix,
                steps,
                |key, text| charsets::widened(&sign(key, text)),
            ),
            chain(
                "signed a newline after each step's text, as `echo` adds",
                prefix,
                steps,
                |key, text| sign(key, &[text, b"\n"].concat()),
            ),
            chain(what, prefix, steps, swapped),
            chain(what, prefix, steps, swapped).map(|mut one| {
                one.edits.push(Edit::Construction(Construction::SwappedHmac));
                one
            }),
            self.each(
                Common,
                "the client signed with the signing key's hex digits; use its raw bytes".into(),
                |it| Some(hex::encode(derive(prefix, it, steps, sign)).into()),
            ),
        ];
        for (index, step) in steps.iter().enumerate() {
            let (mut other, step) = (steps.to_vec(), quoted(step));
            other.remove(index);
            all.push(chain(&format!("left out the step {step}"), prefix, &other, sign));
            if index > 0 {
                other.insert(index - 1, steps[index].clone());
                all.push(chain(&format!("took the step {step} too early"), prefix, &other, sign));
            }
        }
        if let Some(time) = self.parts.times.first().filter(|_| !steps.is_empty()) {
            let other = [std::slice::from_ref(&time.written), &steps[1..]].concat();
            all.push(chain("used the whole timestamp; use the date alone", prefix, &other, sign));
        }
        all.into_iter().flatten().collect()
    }

    fn of_public_keys(&self) -> Vec<Variation> {
        let right = self.right_checks.first().map(|&index| &self.checks[index].check.name);
        let remedy = right
            .map_or("which is not the algorithm that the request names".into(), |name| {
                format!("and should sign with {name}")
            });
        let vary = |(index, check): (usize, &KeyCheck)| {
            let sentence = match (self.is_named(check), self.is_usual(check), &check.owner) {
                (true, false, _) => {
                    format!("the client signed with {}, {remedy}", check.check.name)
                }
                (false, is_usual, Some(owner)) if is_usual || !check.check.is_slow => {
                    self.misnamed(owner)
                }
                _ => return None,
            };
            Some(Variation::new(Common, sentence, vec![Edit::Checks(vec![index])]))
        };
        self.checks.iter().enumerate().filter_map(vary).collect()
    }

    /// The secrets of other callers, and of other sources.
    fn of_owner(&self, config: &Config) -> Vec<Variation> {
        let (source, form) = (self.source, &self.parts.key_form);
        let id = self.parts.key_id.as_ref().map(|(_, id)| id.as_str());
        let with = |secret: &NamedSecret, sentence: String| {
            let key = key_of(form, secret.expose()).filter(|key| !self.right_keys.contains(key))?;
            Some(Variation::new(Unusual, sentence, vec![Edit::Keys(vec![key])]))
        };
        let own = others(source, id).filter(|secret| !is_public(secret));
        let own = own.filter_map(|secret| with(secret, self.misnamed(owner(source, secret)?)));
        let sources = config.sources.iter().filter(|other| other.name != source.name);
        let foreign =
            sources.flat_map(|other| other.secrets.iter().take(MAX_RIGHT)).take(MAX_OTHERS);
        let foreign = foreign.filter_map(|secret| {
            let sentence = format!(
                "the client signed with the secret `{}`, which is another source's; use that of `{}`",
                secret.setting, source.name
            );
            Some(Variation { is_foreign: true, ..with(secret, sentence)? })
        });
        own.chain(foreign).collect()
    }

    /// The name that was sent is not quoted, since a client may have sent its secret there.
    fn misnamed(&self, owner: &str) -> String {
        let (name, id) =
            self.parts.key_id.as_ref().map_or(("key id", ""), |(name, id)| (*name, id));
        let how = match id {
            _ if id.eq_ignore_ascii_case(owner) => "is in the wrong case",
            _ if id.trim() == owner => "has white space at one end",
            _ if id.contains(owner) => "has other text around it",
            "" => "is missing",
            _ => "names another",
        };
        format!(
            "the client signed with the key of `{owner}`, but its {name} {how}; send exactly `{owner}`"
        )
    }
}

/// The entry of the source's `keys` that holds the secret.
fn owner<'a>(source: &Source, secret: &'a NamedSecret) -> Option<&'a str> {
    let rest = secret.setting.strip_prefix("auth.")?.strip_prefix(source.name.as_str())?;
    let name = rest.strip_prefix(".keys.")?;
    let is_caller = |name: &&str| source.properties.may_name(name);
    Some(name.strip_suffix(".key").filter(is_caller).unwrap_or(name))
}

/// The secrets of the callers other than `id`, first those whose names resemble it.
fn others<'a>(source: &'a Source, id: Option<&str>) -> impl Iterator<Item = &'a NamedSecret> {
    let sent = id.unwrap_or_default().to_lowercase();
    let is_other = |secret: &&NamedSecret| id.is_some() && owner(source, secret) != id;
    let (alike, rest): (Vec<_>, Vec<_>) = (source.secrets.iter().filter(is_other))
        .partition(|it| owner(source, it).is_some_and(|name| sent.contains(&name.to_lowercase())));
    alike.into_iter().chain(rest).take(MAX_OTHERS)
}

fn is_public(secret: &NamedSecret) -> bool {
    PublicKey::resembles(secret.expose())
}

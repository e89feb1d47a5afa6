//! The claims of a verified credential.

use std::borrow::Cow;

use serde_json::Value as Json;

use super::path::{find, values};

#[derive(Debug, PartialEq)]
pub struct Claims {
    json: Json,
    scopes: Vec<String>,
}

impl Claims {
    /// `scope_claims` name the claims that hold scopes, each as a list or separated by spaces.
    pub fn new(json: Json, scope_claims: &[String]) -> Self {
        let mut scopes = Vec::new();
        for claim in scope_claims.iter().filter_map(|path| find(&json, path)) {
            let texts = values(&claim).iter().filter_map(Json::as_str);
            scopes.extend(texts.flat_map(|text| text.split(' ')).map(str::to_owned));
        }
        Self { json, scopes }
    }

    /// The claim of that name or path, unless it is absent or null.
    pub fn get(&self, path: &str) -> Option<Cow<'_, Json>> {
        find(&self.json, path)
    }

    pub fn has_scope(&self, scope: &str) -> bool {
        self.scopes.iter().any(|granted| granted == scope)
    }

    /// `jti` (RFC 7519 section 4.1.7), and `uti`, which is Entra ID's name for it.
    pub fn token_ids(&self) -> impl Iterator<Item = Cow<'_, str>> {
        [&self.json["jti"], &self.json["uti"]].into_iter().filter_map(|claim| match claim {
            Json::String(id) => Some(Cow::Borrowed(id.as_str())),
            Json::Number(id) => Some(Cow::Owned(id.to_string())),
            _ => None,
        })
    }

    /// About how many bytes of memory they take.
    pub fn size(&self) -> usize {
        let scopes = self.scopes.iter().map(|scope| size_of::<String>() + scope.len());
        size(&self.json) + scopes.sum::<usize>()
    }
}

fn size(json: &Json) -> usize {
    size_of::<Json>()
        + match json {
            Json::String(text) => text.len(),
            Json::Array(items) => items.iter().map(size).sum(),
            Json::Object(members) => members
                .iter()
                .map(|(name, member)| size_of::<String>() + name.len() + size(member))
                .sum(),
            _ => 0,
        }
}

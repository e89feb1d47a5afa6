//! What `WWW-Authenticate` tells a token's sender (RFC 6750 section 3, RFC 9449 section 7.1).

use http::HeaderValue;

use super::request::Request;

const BEARER: HeaderValue = HeaderValue::from_static("Bearer");
/// A flood of forged tokens gets this line, so it is not built each time.
const INVALID_TOKEN: HeaderValue = HeaderValue::from_static("Bearer error=\"invalid_token\"");

/// The kind of mistake, by which a client knows whether to get a new token. It gives no reason.
#[derive(Clone, Copy, PartialEq)]
pub enum TokenError {
    InvalidRequest,
    InvalidToken,
    InsufficientScope,
    InvalidProof,
}

/// The challenge of a source that reads tokens.
#[derive(Default)]
pub struct TokenChallenge {
    /// The scopes that the source requires.
    pub scopes: Vec<String>,
    /// Present if it takes DPoP.
    pub dpop_algorithms: Option<String>,
    pub requires_dpop: bool,
}

impl TokenChallenge {
    /// For a request that has no token.
    pub fn plain(&self) -> HeaderValue {
        let line = match &self.dpop_algorithms {
            Some(names) if self.requires_dpop => format!("DPoP algs=\"{names}\""),
            Some(names) => format!("Bearer, DPoP algs=\"{names}\""),
            None => return BEARER,
        };
        line.try_into().unwrap_or(BEARER)
    }

    /// `route_scopes` are required in addition to the source's.
    pub fn with_error(
        &self,
        request: &Request,
        error: TokenError,
        route_scopes: &[String],
    ) -> HeaderValue {
        if error == TokenError::InvalidToken && self.dpop_algorithms.is_none() {
            return INVALID_TOKEN;
        }
        let error = self.parameters(error, route_scopes);
        let line = match &self.dpop_algorithms {
            Some(names) if self.requires_dpop || request.authorization("DPoP").is_some() => {
                format!("DPoP {error}, algs=\"{names}\"")
            }
            Some(names) => format!("Bearer {error}, DPoP algs=\"{names}\""),
            None => format!("Bearer {error}"),
        };
        line.try_into().unwrap_or_else(|_| self.plain())
    }

    fn parameters(&self, error: TokenError, route_scopes: &[String]) -> String {
        let code = match error {
            TokenError::InvalidRequest => "invalid_request",
            TokenError::InvalidToken => "invalid_token",
            TokenError::InsufficientScope => "insufficient_scope",
            TokenError::InvalidProof => "invalid_dpop_proof",
        };
        let further = route_scopes.iter().filter(|scope| !self.scopes.contains(scope));
        let scopes = self.scopes.iter().chain(further).map(String::as_str);
        let scopes = scopes.collect::<Vec<_>>().join(" ");
        let is_plain = scopes.is_ascii() && !scopes.contains(['"', '\\']);
        match error == TokenError::InsufficientScope && !scopes.is_empty() && is_plain {
            true => format!("error=\"{code}\", scope=\"{scopes}\""),
            false => format!("error=\"{code}\""),
        }
    }
}

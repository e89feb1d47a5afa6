//! The text that a sender signs, written with placeholders, as in `{timestamp}.{body}`.

use http::HeaderName;

use crate::auth::parts::{Field, Role, Text};
use crate::auth::request::Request;
use crate::auth::verdict::{Reason, Rejection};

/// What is signed before and after the body. The default is the body alone.
#[derive(Clone, Default)]
pub struct Template {
    before: Vec<Piece>,
    after: Vec<Piece>,
}

/// A template, filled in for one delivery.
pub struct Frame {
    pub before: Vec<u8>,
    pub after: Vec<u8>,
}

#[derive(Clone, PartialEq)]
enum Piece {
    Text(String),
    Timestamp,
    Id,
    Method,
    Url,
    Target,
    Header(HeaderName),
}

impl Template {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let sides = text.split_once("{body}").filter(|(_, after)| !after.contains("{body}"));
        let (before, after) = sides.ok_or("must have {body} once, as in \"{timestamp}.{body}\"")?;
        Ok(Self { before: pieces(before)?, after: pieces(after)? })
    }

    pub fn has_timestamp(&self) -> bool {
        self.pieces().any(|piece| *piece == Piece::Timestamp)
    }

    pub fn has_id(&self) -> bool {
        self.pieces().any(|piece| *piece == Piece::Id)
    }

    pub fn has_method(&self) -> bool {
        self.pieces().any(|piece| *piece == Piece::Method)
    }

    pub fn has_query(&self) -> bool {
        self.pieces().any(|piece| matches!(piece, Piece::Url | Piece::Target))
    }

    pub fn headers(&self) -> impl Iterator<Item = &HeaderName> {
        self.pieces().filter_map(|piece| match piece {
            Piece::Header(name) => Some(name),
            _ => None,
        })
    }

    pub fn fill(
        &self,
        request: &Request,
        id: Option<&str>,
        time: Option<&str>,
    ) -> Result<Frame, Rejection> {
        let origin = request.origin;
        let side = |pieces: &[Piece], towards_body: fn(usize) -> usize| {
            let mut text = Vec::new();
            for (index, piece) in pieces.iter().enumerate() {
                let divider = pieces.get(towards_body(index));
                match piece {
                    Piece::Text(literal) => text.extend(literal.bytes()),
                    Piece::Timestamp => text.extend(time.unwrap_or_default().bytes()),
                    Piece::Method => text.extend(request.method.as_str().bytes()),
                    Piece::Id => text.extend(undivided("the id", id, divider)?.bytes()),
                    Piece::Header(name) => {
                        let value = undivided(name.as_str(), request.single(name)?, divider)?;
                        text.extend(value.bytes());
                    }
                    Piece::Url | Piece::Target => {
                        if *piece == Piece::Url {
                            text.extend(
                                format!("{}://{}", origin.scheme(), origin.authority()).bytes(),
                            );
                        }
                        text.extend([origin.prefix.as_bytes(), request.raw_target].concat());
                    }
                }
            }
            Ok::<_, Rejection>(text)
        };
        Ok(Frame {
            before: side(&self.before, |index| index + 1)?,
            after: side(&self.after, |index| index.wrapping_sub(1))?,
        })
    }

    /// The same text as fields, for `explain`.
    pub fn describe(&self, request: &Request, id: Option<&str>, time: Option<&str>) -> Text {
        let origin = request.origin;
        let target = [origin.prefix.as_bytes(), request.raw_target].concat();
        let literal = |text: &str| Field::new(format!("the text `{text}`"), Role::Other, text);
        let field = |piece: &Piece| match piece {
            Piece::Text(text) => literal(text),
            Piece::Timestamp => Field::new("the timestamp", Role::Time, time.unwrap_or_default()),
            Piece::Id => Field::new("the id", Role::Other, id.unwrap_or_default()),
            Piece::Method => Field::new("the method", Role::Method, request.method.as_str()),
            Piece::Target => Field::new("the path", Role::Target, &target),
            Piece::Url => {
                let start = format!("{}://{}", origin.scheme(), origin.authority());
                Field::new("the URL", Role::Target, [start.as_bytes(), &target].concat())
            }
            Piece::Header(name) => Field::header(
                name.as_str(),
                request.single(name).ok().flatten().unwrap_or_default(),
            ),
        };
        // Where one divider follows each piece before the body, it is the text's separator.
        for separator in
            [".", ":", "\n", "|", ",", " "].into_iter().filter(|_| self.after.is_empty())
        {
            let (mut fields, mut rest) = (Vec::new(), &self.before[..]);
            if let [Piece::Text(text), others @ ..] = rest
                && let Some(start) = text.strip_suffix(separator)
            {
                fields.push(literal(start));
                rest = others;
            }
            let is_divided =
                |pair: &[Piece]| matches!(pair, [_, Piece::Text(text)] if text == separator);
            if !self.before.is_empty() && rest.chunks(2).all(is_divided) {
                fields.extend(rest.iter().step_by(2).map(field).chain([Field::body()]));
                return Text::to_sign(fields, separator, "");
            }
        }
        let fields = self
            .before
            .iter()
            .map(field)
            .chain([Field::body()])
            .chain(self.after.iter().map(field));
        Text::to_sign(fields.collect(), "", "")
    }

    fn pieces(&self) -> impl Iterator<Item = &Piece> {
        self.before.iter().chain(&self.after)
    }
}

impl Frame {
    pub fn around(&self, body: &[u8]) -> Vec<u8> {
        [&self.before, body, &self.after].concat()
    }
}

/// Refuses a value that holds the text which divides it from the next part on the body's side.
/// The same signed text could then be divided in another way.
fn undivided<'a>(
    what: &str,
    value: Option<&'a str>,
    divider: Option<&Piece>,
) -> Result<&'a str, Rejection> {
    match (value, divider) {
        (None, _) => Err(Reason::Unreadable.because(format!("the delivery has no {what}"))),
        (Some(value), Some(Piece::Text(divider))) if value.contains(divider.as_str()) => {
            Err(Reason::Policy.because(format!("{what} holds the divider {divider:?}")))
        }
        (Some(value), _) => Ok(value),
    }
}

fn pieces(mut text: &str) -> Result<Vec<Piece>, &'static str> {
    const UNKNOWN: &str = "has a placeholder that is not {body}, {timestamp}, {id}, {method}, \
                           {url}, {target} or {header:NAME}";
    let mut pieces = Vec::new();
    while !text.is_empty() {
        let Some(rest) = text.strip_prefix('{') else {
            let (literal, rest) = text.split_at(text.find('{').unwrap_or(text.len()));
            pieces.push(Piece::Text(literal.to_owned()));
            text = rest;
            continue;
        };
        let (name, rest) = rest.split_once('}').ok_or(UNKNOWN)?;
        pieces.push(match name {
            "timestamp" => Piece::Timestamp,
            "id" => Piece::Id,
            "method" => Piece::Method,
            "url" => Piece::Url,
            "target" => Piece::Target,
            _ => {
                let header = name.strip_prefix("header:").and_then(|name| name.parse().ok());
                Piece::Header(header.ok_or(UNKNOWN)?)
            }
        });
        text = rest;
    }
    Ok(pieces)
}

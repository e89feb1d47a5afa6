//! How much a search would have to copy of a request. A stranger chooses that.

use std::collections::HashMap;

use percent_encoding::percent_decode_str;

use crate::auth::{Field, Parts, RequestMessage};

/// A scheme reads a signature's list of headers loosely, and copies a value for each mention.
const MAX_MENTIONS: usize = 16;
/// More than any scheme accepts in one text.
const MAX_FIELDS: usize = 160;

pub fn of_head(message: &RequestMessage) -> usize {
    message.target.len() + message.headers.values().map(|value| value.len()).sum::<usize>()
}

pub fn of_parts(parts: &Parts) -> usize {
    let of_field = |field: &Field| {
        field.value.len() + field.mix_ups.iter().map(|(_, value)| value.len()).sum::<usize>()
    };
    parts.texts.iter().flat_map(|text| &text.fields).map(of_field).sum()
}

pub fn has_too_many_fields(parts: &Parts) -> bool {
    parts.texts.iter().any(|text| text.fields.len() > MAX_FIELDS)
}

/// Whether the request names one of its own headers more often than a signature has reason to.
pub fn repeats_a_header(message: &RequestMessage) -> bool {
    let names = message.headers.keys().map(|name| name.as_str()).chain(["host"]);
    let mut mentions: HashMap<&[u8], usize> = names.map(|name| (name.as_bytes(), 0)).collect();
    let mut text: Vec<u8> = percent_decode_str(&message.target).collect();
    for value in message.headers.values() {
        text.push(b' ');
        text.extend_from_slice(value.as_bytes());
    }
    text.make_ascii_lowercase();
    for word in text.split(|byte| b" \t;,=\"()".contains(byte)) {
        if let Some(count) = mentions.get_mut(word) {
            *count += 1;
        }
    }
    mentions.values().any(|&count| count > MAX_MENTIONS)
}

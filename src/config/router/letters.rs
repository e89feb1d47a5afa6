//! Segments that an upstream takes for a route's once it ignores case or normalises beyond ASCII,
//! or reads them as Latin-1.

use foldhash::HashMap;
use unicode_normalization::UnicodeNormalization;

use crate::config::route::Route;

/// A path with more spellings than this is refused rather than explored.
const MAX_SPELLINGS: usize = 32;
/// What is left of the dot on a Turkish capital I, which some servers read as a plain `i`.
const DOT_ABOVE: char = '\u{307}';
/// The longest character in UTF-8, with such a dot after it.
const MAX_BYTES_PER_LETTER: usize = 4 + DOT_ABOVE.len_utf8();

/// The literal segments of all routes.
#[derive(Default)]
pub(super) struct Literals {
    /// For each place in a path, the spellings of each folded name.
    places: Vec<HashMap<String, Vec<String>>>,
    /// Some name with other letters folds to ASCII, as one with a sharp s does.
    concerns_ascii: bool,
    /// The length of the longest folded name.
    longest: usize,
}

impl Literals {
    pub fn of(routes: &[Route]) -> Self {
        let mut literals = Self::default();
        for route in routes {
            for (place, name) in route.matcher.segments().enumerate() {
                if place == literals.places.len() {
                    literals.places.push(HashMap::default());
                }
                let Some(name) = name else { continue };
                let folded = fold(name);
                literals.longest = literals.longest.max(folded.len());
                literals.concerns_ascii |= folded.is_ascii() && !name.is_ascii();
                let spellings = literals.places[place].entry(folded).or_default();
                if !spellings.iter().any(|known| known.eq_ignore_ascii_case(name)) {
                    spellings.push(name.to_owned());
                }
            }
        }
        literals
    }

    /// Whether a decoded path can have other spellings at all.
    pub fn may_respell(&self, path: &[u8]) -> bool {
        self.concerns_ascii || !path.is_ascii()
    }

    /// The decoded path with one or more segments spelled as some route spells them, or `None` if
    /// there are too many such paths.
    pub fn respell(&self, path: &[u8]) -> Option<Vec<Vec<u8>>> {
        let mut found = vec![path.to_vec()];
        // Counted from the end, since earlier segments may have changed in length.
        let mut left = path.len();
        for (segment, names) in path.split(|&byte| byte == b'/').skip(1).zip(&self.places) {
            left = left.saturating_sub(1 + segment.len());
            let spellings =
                self.folded_names(segment).filter_map(|name| names.get(&name)).flatten();
            let known = found.len();
            for spelling in spellings.filter(|one| !one.as_bytes().eq_ignore_ascii_case(segment)) {
                for index in 0..known {
                    let mut respelled = found[index].clone();
                    let end = respelled.len() - left;
                    respelled.splice(end - segment.len()..end, spelling.bytes());
                    found.push(respelled);
                }
                if found.len() > MAX_SPELLINGS {
                    return None;
                }
            }
        }
        Some(found.split_off(1))
    }

    /// What a segment could be called, after [`fold`]. Python reads the request line as Latin-1, and
    /// drops that code's white space from the target's end even if it completes a UTF-8 sequence.
    pub fn folded_names(&self, segment: &[u8]) -> impl Iterator<Item = String> {
        let spaces = segment.iter().rev().take_while(|&&byte| matches!(byte, 0x85 | 0xA0)).count();
        let trimmed = segment.get(..segment.len() - spaces).filter(|_| spaces > 0);
        // Folding is slow, so text that is too long to name a route is spared it.
        let may_name = |name: &&[u8]| name.len() <= MAX_BYTES_PER_LETTER * self.longest;
        [Some(segment), trimmed]
            .into_iter()
            .flatten()
            .filter(may_name)
            .map(|name| fold(&as_text(name)))
    }
}

/// Reads the bytes that are not UTF-8 as Latin-1.
fn as_text(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(char::from));
    }
    text
}

/// One text for all names that differ only in letter case or in Unicode's normal forms.
pub(super) fn fold(name: &str) -> String {
    if name.is_ascii() {
        return name.to_ascii_uppercase();
    }
    let letters = name.nfkd().filter(|&letter| letter != DOT_ABOVE);
    letters.flat_map(char::to_lowercase).flat_map(char::to_uppercase).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_segment_that_could_name_a_route_is_folded() {
        let literals = Literals { longest: "ADMIN".len(), ..Literals::default() };
        let names = |segment: &[u8]| literals.folded_names(segment).collect::<Vec<_>>();
        assert_eq!(
            names("\u{1d41a}\u{1d41d}\u{1d426}\u{1d422}\u{307}\u{1d427}".as_bytes()),
            ["ADMIN"]
        );
        assert_eq!(names(&[&b"admin"[..], &[0xA0; 1000]].concat()), ["ADMIN"]);
        assert!(names("\u{fdfa}".repeat(1000).as_bytes()).is_empty());
    }
}

//! Just enough of HPACK (RFC 7541) to find a request's `:path`.

use std::ops::Range;

/// The entries of the static table that are named `:path` (appendix A).
const PATH_INDEXES: [usize; 2] = [4, 5];
const FIRST_DYNAMIC: usize = 62;

/// The length of each byte's Huffman code (appendix B). The code is canonical, so the codes
/// themselves follow from their lengths.
const CODE_LENGTHS: [u8; 256] = [
    13, 23, 28, 28, 28, 28, 28, 28, 28, 24, 30, 28, 28, 30, 28, 28, 28, 28, 28, 28, 28, 28, 30, 28,
    28, 28, 28, 28, 28, 28, 28, 28, 6, 10, 10, 12, 13, 6, 8, 11, 10, 10, 8, 11, 8, 6, 6, 6, 5, 5,
    5, 6, 6, 6, 6, 6, 6, 6, 7, 8, 15, 6, 12, 10, 13, 6, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7, 7,
    7, 7, 7, 7, 7, 7, 7, 7, 8, 7, 8, 13, 19, 13, 14, 6, 15, 5, 6, 5, 6, 5, 6, 6, 6, 5, 7, 7, 6, 6,
    6, 5, 6, 7, 6, 5, 5, 6, 7, 7, 7, 7, 7, 15, 11, 14, 13, 28, 20, 22, 20, 20, 22, 22, 22, 23, 22,
    23, 23, 23, 23, 23, 24, 23, 24, 24, 22, 23, 24, 23, 23, 23, 23, 21, 22, 23, 22, 23, 23, 24, 22,
    21, 20, 22, 22, 23, 23, 21, 23, 22, 22, 24, 21, 22, 23, 23, 21, 21, 22, 21, 23, 22, 23, 23, 20,
    22, 22, 22, 23, 22, 22, 23, 26, 26, 20, 19, 22, 23, 22, 25, 26, 26, 26, 27, 27, 26, 24, 25, 19,
    21, 26, 27, 27, 26, 27, 24, 21, 21, 26, 26, 28, 27, 27, 27, 20, 24, 20, 21, 22, 21, 21, 23, 22,
    22, 25, 25, 24, 24, 26, 23, 26, 27, 26, 26, 27, 27, 27, 27, 27, 28, 27, 27, 27, 27, 27, 26,
];
const SHORTEST: usize = 5;
const LONGEST: usize = 30;

struct Code {
    /// In the order of their codes.
    bytes: [u8; 256],
    /// By length: the first code, how many there are, and where they start in `bytes`.
    groups: [(u32, u32, u32); LONGEST + 1],
}

static CODE: Code = {
    let mut code = Code { bytes: [0; 256], groups: [(0, 0, 0); LONGEST + 1] };
    let (mut length, mut first, mut placed) = (SHORTEST, 0, 0);
    while length <= LONGEST {
        let (start, mut byte) = (placed, 0);
        while byte < 256 {
            if CODE_LENGTHS[byte] as usize == length {
                code.bytes[placed as usize] = byte as u8;
                placed += 1;
            }
            byte += 1;
        }
        code.groups[length] = (first, placed - start, start);
        (length, first) = (length + 1, (first + placed - start) << 1);
    }
    code
};

/// Which entries of the dynamic table are named `:path`, with the newest in the lowest bit. The
/// table's 4,096 bytes hold at most 128 entries, and `h2` refuses an index that has been evicted.
#[derive(Clone, Copy, Default)]
pub struct Table(u128);

/// A string literal (section 5.2).
pub struct Literal<'a> {
    data: &'a [u8],
    is_huffman: bool,
}

pub struct Path<'a> {
    pub value: Literal<'a>,
    /// Where the value stands in the header block, with its length.
    pub place: Range<usize>,
    /// The receiver adds it to the dynamic table.
    pub is_indexed: bool,
}

impl Literal<'_> {
    /// The decoded bytes. They end early at a broken code.
    pub fn bytes(&self) -> impl Iterator<Item = u8> {
        let mut data = self.data.iter().copied();
        // The bits that are not decoded yet stand at the top.
        let (mut bits, mut count) = (0u64, 0);
        std::iter::from_fn(move || {
            if !self.is_huffman {
                return data.next();
            }
            while count < LONGEST
                && let Some(byte) = data.next()
            {
                bits |= u64::from(byte) << (56 - count);
                count += 8;
            }
            for length in SHORTEST..=count.min(LONGEST) {
                let (first, size, start) = CODE.groups[length];
                let offset = ((bits >> (64 - length)) as u32).wrapping_sub(first);
                if offset < size {
                    (bits, count) = (bits << length, count - length);
                    return Some(CODE.bytes[(start + offset) as usize]);
                }
            }
            None
        })
    }
}

impl Table {
    fn names_path(self, index: usize) -> bool {
        match index.checked_sub(FIRST_DYNAMIC) {
            Some(age) => age < 128 && (self.0 >> age) & 1 == 1,
            None => PATH_INDEXES.contains(&index),
        }
    }
}

/// The `:path` of a header block, if it is written out there. The block's entries join `table`.
pub fn find_path<'a>(block: &'a [u8], table: &mut Table) -> Option<Path<'a>> {
    let mut rest = block;
    let path = next_path(block, &mut rest, table);
    // Most clients never put a path in the table, and then the other entries do not matter.
    while path.is_some() && table.0 != 0 && next_path(block, &mut rest, table).is_some() {}
    path
}

/// Reads on in `rest`, the end of `block`, until it has passed a `:path`.
fn next_path<'a>(block: &[u8], rest: &mut &'a [u8], table: &mut Table) -> Option<Path<'a>> {
    loop {
        // The first bits give the kind of representation (section 6).
        let (is_indexed, index) = match rest.first()? {
            0x80.. => {
                integer(rest, 7)?;
                continue;
            }
            0x40.. => (true, integer(rest, 6)?),
            0x20.. => {
                integer(rest, 5)?;
                continue;
            }
            _ => (false, integer(rest, 4)?),
        };
        let is_path = match index {
            0 => literal(rest)?.bytes().eq(*b":path"),
            index => table.names_path(index),
        };
        let start = block.len() - rest.len();
        let value = literal(rest)?;
        if is_indexed {
            table.0 = (table.0 << 1) | u128::from(is_path);
        }
        if is_path {
            return Some(Path { value, place: start..block.len() - rest.len(), is_indexed });
        }
    }
}

/// Writes a string literal with no Huffman coding.
pub fn push_literal(block: &mut Vec<u8>, text: &[u8]) {
    block.push(text.len().min(0x7F) as u8);
    if let Some(mut rest) = text.len().checked_sub(0x7F) {
        while rest > 0x7F {
            block.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        block.push(rest as u8);
    }
    block.extend_from_slice(text);
}

fn literal<'a>(rest: &mut &'a [u8]) -> Option<Literal<'a>> {
    let is_huffman = *rest.first()? >= 0x80;
    let length = integer(rest, 7)?;
    Some(Literal { data: rest.split_off(..length)?, is_huffman })
}

/// An integer that starts in the low `bits` of its first byte (section 5.1).
fn integer(rest: &mut &[u8], bits: u32) -> Option<usize> {
    let most = (1 << bits) - 1;
    let mut value = usize::from(*rest.split_off_first()?) & most;
    if value < most {
        return Some(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = *rest.split_off_first()?;
        value += usize::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

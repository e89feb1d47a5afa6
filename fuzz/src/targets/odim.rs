//! A radar file, which is read, filtered and named.
//!
//! A wrong checksum would keep each change from the code behind it. So an input has a mark in the
//! place of each checksum, and the right one is filled in here.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use countersign::internals::RadarNode;
use hdf5_reader::checksum::jenkins_lookup3;
use memchr::memmem;

static NODE: LazyLock<RadarNode> =
    LazyLock::new(|| RadarNode::load("radars.toml".as_ref()).expect("run this with `make fuzz`"));

pub fn run(file: &[u8]) {
    for name in NODE.inbox_names(&with_checksums(file)) {
        let is_plain = |part| matches!(part, std::path::Component::Normal(_));
        assert!(name.components().all(is_plain), "{name:?} leaves its inbox");
    }
}

/// `SUM!` ends a structure. `SUM0` to `SUM3` lie inside a heap's block of 512 to 4,096 bytes.
fn with_checksums(marked: &[u8]) -> Vec<u8> {
    const SIGNATURES: [&[u8]; 9] =
        [b"\x89HDF", b"OHDR", b"OCHK", b"BTHD", b"BTIN", b"BTLF", b"FRHP", b"FHIB", b"FHDB"];
    let starts = SIGNATURES.iter().flat_map(|signature| memmem::find_iter(marked, signature));
    let (starts, mut file) = (starts.collect::<BTreeSet<_>>(), marked.to_vec());
    for field in memmem::find_iter(marked, b"SUM") {
        let Some(&start) = starts.range(..field).next_back() else { continue };
        let end = match marked.get(field + 3) {
            Some(b'!') => field,
            Some(size @ b'0'..=b'3') => marked.len().min(start + (512 << (size - b'0'))),
            _ => continue,
        };
        file[field..field + 4].fill(0);
        let checksum = jenkins_lookup3(&file[start..end]);
        file[field..field + 4].copy_from_slice(&checksum.to_le_bytes());
    }
    file
}

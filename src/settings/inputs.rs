//! The files that a configuration was read from, and whether they have changed.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Each file, with what was known of it before it was read.
#[derive(Debug, Default, Clone, PartialEq)]
pub struct Inputs(BTreeMap<PathBuf, Vec<Stamp>>);

/// Device, inode, size and time of change. It follows links, so swapping one changes it.
type Stamp = (u64, u64, u64, i64, i64);

impl Inputs {
    pub(super) fn add(&mut self, path: &Path) {
        self.0.entry(path.to_owned()).or_insert_with(|| stamps(path));
    }

    /// The same files, as they are now.
    pub fn current(&self) -> Self {
        Self(self.0.keys().map(|path| (path.clone(), stamps(path))).collect())
    }
}

/// None for a missing file; for a folder, those of its files too.
fn stamps(path: &Path) -> Vec<Stamp> {
    let inside = path.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let known = inside.chain([path.to_owned()]).filter_map(|path| path.metadata().ok());
    let mut stamps: Vec<_> = known
        .map(|file| (file.dev(), file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
        .collect();
    stamps.sort_unstable();
    stamps
}

//! A watched folder, and which of its files are complete.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use regex::Regex;

use super::node::check_name;
use super::writers::Writers;
use crate::settings::{List, Value, keys};
use crate::store::Records;

keys! {
    pub mod keys {
        /// The service takes files from these folders, and deletes each one once it is stored.
        path: List<PathBuf> = required;
        /// How long a file must stay unchanged before it is taken.
        settle: Duration = default("2s");
        /// Files whose names match this regular expression are left alone. It is matched from the
        /// start of the name.
        ignore: String = default("[.]|.*[.](tmp|part|partial|filepart)$", "hidden and temporary files");
    }
}

/// How long an unchanged file is left alone although it looks unfinished.
pub const GIVE_UP_AFTER: Duration = Duration::from_secs(600);
/// The most files that are followed at once. The others get their turn as these are taken.
const MAX_FOLLOWED: usize = 10_000;
/// The name of the nonce journal's folder, in this gateway's `data_dir` or another's.
const JOURNAL: &str = "nonces";

#[derive(Clone)]
pub struct WatchedFolder {
    /// The sender that its files come from.
    pub name: String,
    pub path: PathBuf,
    settle: Duration,
    ignore: Regex,
    writers: Arc<Mutex<Writers>>,
}

/// What changes when a file is written to or replaced.
#[derive(Clone, Copy, PartialEq)]
pub struct Stamp([i64; 4]);

/// Compares each listing of a folder with the one before. Polling also works on a network share.
pub struct Scanner {
    folder: WatchedFolder,
    seen: HashMap<OsString, Seen>,
}

struct Seen {
    stamp: Stamp,
    unchanged_since: Instant,
    not_before: Instant,
}

/// A file that nobody seems to be writing.
pub struct Settled {
    pub name: OsString,
    pub stamp: Stamp,
    pub unchanged_for: Duration,
}

impl WatchedFolder {
    pub fn load(name: &str, value: &Value, inboxes: &[&Path]) -> Option<Vec<Self>> {
        let mut table = value.table()?;
        let settle = table.get(&keys::settle);
        let ignore = table.get_with(&keys::ignore, |value| {
            let pattern = Regex::new(&format!("^(?:{})", value.parse()?)).ok();
            pattern.or_else(|| value.fail("write a regular expression, such as '.*[.]tmp$'"))
        });
        let paths = table.require(&keys::path, "\"incoming\"")?;
        let name = check_name(name, value)?;
        paths.each(|item| {
            let path: PathBuf = item.parse()?;
            if inboxes.iter().any(|inbox| is_same_folder(&path, inbox)) {
                return item
                    .fail("this folder is an inbox, whose files would be deleted; choose another");
            }
            if is_same_folder(&path, &item.resolve(".")) {
                return item.fail(
                    "this folder holds the configuration, which would be sent out and deleted; choose another",
                );
            }
            if path.ends_with(JOURNAL) || real(&path).ends_with(JOURNAL) {
                return item.fail(
                    "a folder of this name holds a nonce journal, which would be sent out and deleted; choose another",
                );
            }
            let writers = Writers::of(&path);
            Some(Self { name: name.clone(), path, settle, ignore: ignore.clone(), writers })
        })
    }

    /// Its path from `folder`, if it lies below that.
    pub fn below(&self, folder: &Path) -> Option<PathBuf> {
        real(&self.path).strip_prefix(real(folder)).ok().map(Path::to_path_buf)
    }
}

fn is_same_folder(one: &Path, other: &Path) -> bool {
    real(one) == real(other)
}

/// The path without links and `..`, even if its last folders have yet to be made.
fn real(path: &Path) -> PathBuf {
    let mut found = PathBuf::new();
    for part in std::path::absolute(path).unwrap_or_default().components() {
        if part == Component::ParentDir {
            found.pop();
        } else {
            found.push(part);
            found = found.canonicalize().unwrap_or(found);
        }
    }
    found
}

impl Stamp {
    pub fn of(file: &Metadata) -> Self {
        Self([file.ino() as i64, file.len() as i64, file.mtime(), file.mtime_nsec()])
    }
}

impl Scanner {
    pub fn new(folder: WatchedFolder) -> Self {
        Self { folder, seen: HashMap::new() }
    }

    /// Returns the settled files, the oldest first. It blocks.
    pub fn scan(&mut self) -> io::Result<Vec<Settled>> {
        let WatchedFolder { path, settle, ignore, writers, .. } = &self.folder;
        let (mut seen, mut settled, now) = (HashMap::new(), Vec::new(), Instant::now());
        if !path.exists() {
            std::fs::create_dir_all(path)?;
        }
        if Records::file_in(path).exists() {
            return Err(io::Error::other(
                "it holds a gateway's store, which would be sent out and deleted; choose another",
            ));
        }
        writers.lock().update(path);
        for entry in std::fs::read_dir(path)? {
            let entry = entry?;
            let name = entry.file_name();
            let has_room =
                seen.len() + self.seen.len() < MAX_FOLLOWED || self.seen.contains_key(&name);
            if !has_room || ignore.is_match(&name.to_string_lossy()) {
                continue;
            }
            // This follows no link, which could name any file that the gateway may read.
            let Some(stamp) =
                entry.metadata().ok().filter(Metadata::is_file).map(|file| Stamp::of(&file))
            else {
                continue;
            };
            let before = self.seen.remove(&name).filter(|before| before.stamp == stamp);
            let file =
                before.unwrap_or(Seen { stamp, unchanged_since: now, not_before: now + *settle });
            let unchanged_for = now - file.unchanged_since;
            if now > file.not_before
                && (!writers.lock().is_writing(&name) || unchanged_for > GIVE_UP_AFTER)
            {
                settled.push(Settled { name: name.clone(), stamp, unchanged_for });
            }
            seen.insert(name, file);
        }
        self.seen = seen;
        settled.sort_by_key(|file| (file.stamp.0[2], file.stamp.0[3]));
        Ok(settled)
    }

    /// Leaves a file alone for a while, unless it changes.
    pub fn postpone(&mut self, file: &Settled, pause: Duration) {
        if let Some(seen) = self.seen.get_mut(&file.name) {
            seen.not_before = Instant::now() + pause;
        }
    }
}

//! Rewrites the journal without the claims that were released. Only a build without leases releases
//! claims, so they come from its journal, or from its last connections after an upgrade.

use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};

use super::files::{Files, or_absent, read, replace, take_lock};
use crate::store::claim::Entry;

/// Compacts the files that `writer` has finished, and those of writers that started before it.
pub fn compact(writer: &Files) -> io::Result<()> {
    for (expiry, paths) in writer.segments()? {
        let current = writer.path(expiry);
        let (mut run, mut is_first) = (Vec::new(), true);
        for path in paths.into_iter().filter(|path| *path < current) {
            let Some(file) = or_absent(OpenOptions::new().read(true).write(true).open(&path))?
            else {
                continue;
            };
            if take_lock(&file, &path)? {
                run.push((path, file));
            } else {
                // Another gateway is using this file, and no entry may move past it.
                merge(writer.folder(), &std::mem::take(&mut run), is_first)?;
                is_first = false;
            }
        }
        merge(writer.folder(), &run, is_first)?;
    }
    Ok(())
}

/// Puts the outcome of consecutive files into the first, and then deletes the others in order.
/// Reading the last few files again on top of that outcome does not change it, so a crash between
/// any two steps is harmless.
fn merge(folder: &Path, run: &[(PathBuf, File)], is_first: bool) -> io::Result<()> {
    let Some(((first, _), others)) = run.split_first() else { return Ok(()) };
    let (mut claims, mut earlier, mut has_releases) = (BTreeSet::new(), BTreeSet::new(), false);
    let mut marks = BTreeSet::new();
    for (path, file) in run {
        read(file, path, &mut |entry| match entry {
            Entry::Claim(claim) => drop(claims.insert(claim)),
            Entry::Release(claim) => {
                has_releases = true;
                // Its claim may be in a file before this run.
                if !claims.remove(&claim) && !is_first {
                    earlier.insert(claim);
                }
            }
            Entry::Forgotten(scheme, signed_at) => drop(marks.insert((scheme, signed_at))),
            Entry::Watch(_) => {}
        })?;
    }
    let is_empty = claims.is_empty() && earlier.is_empty() && marks.is_empty();
    if !is_empty && !has_releases && others.is_empty() {
        return Ok(());
    }
    let _merged = if is_empty {
        or_absent(fs::remove_file(first))?;
        None
    } else {
        let releases = earlier.into_iter().map(Entry::Release);
        let claims = claims.into_iter().map(Entry::Claim);
        let marks = marks.into_iter().map(|(scheme, time)| Entry::Forgotten(scheme, time));
        Some(replace(folder, first, releases.chain(claims).chain(marks))?)
    };
    for (path, _) in others {
        // A power failure must not keep a later step and undo an earlier one.
        File::open(folder)?.sync_all()?;
        or_absent(fs::remove_file(path))?;
    }
    Ok(())
}

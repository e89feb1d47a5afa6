//! The journal's folder. A file is named by the time when all its nonces have expired, and by its
//! writer, so that dropping old nonces is deleting a file, and no two processes share one.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::store::claim::Entry;

const HEADER: &[u8; 21] = b"countersign nonces 1\n";
/// The file that says how far each scheme's nonces have been dropped.
const FORGOTTEN: &str = "forgotten";

pub struct Files {
    folder: PathBuf,
    writer: String,
    /// Those written since they were last taken to be synced, by their time.
    open: BTreeMap<i64, File>,
}

impl Files {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, writer: writer_name(), open: BTreeMap::new() }
    }

    pub fn read_all(&self, mut take: impl FnMut(Entry)) -> io::Result<()> {
        let segments = self.segments()?.into_iter().map(|(_, path)| path);
        // Last, since another process may be moving a file's entries into it.
        segments.chain([self.folder.join(FORGOTTEN)]).try_for_each(|path| read(&path, &mut take))
    }

    pub fn append(&mut self, entries: &[(i64, Entry)]) -> io::Result<()> {
        let mut batches = BTreeMap::<i64, Vec<u8>>::new();
        for (expiry, entry) in entries {
            batches.entry(*expiry).or_default().extend_from_slice(&entry.encode());
        }
        let written = batches
            .into_iter()
            .try_for_each(|(expiry, bytes)| self.segment(expiry)?.write_all(&bytes));
        if written.is_err() {
            // Nothing may follow half an entry.
            *self = Self::new(self.folder.clone());
        }
        written
    }

    pub fn take_written(&mut self) -> Vec<File> {
        std::mem::take(&mut self.open).into_values().collect()
    }

    pub fn drop_expired(&self, now: i64) -> io::Result<()> {
        let expired: Vec<_> = self
            .segments()?
            .into_iter()
            .filter(|(expiry, _)| *expiry < now)
            .map(|(_, path)| path)
            .collect();
        if expired.is_empty() {
            return Ok(());
        }
        let (mut latest, marks) = (HashMap::new(), self.folder.join(FORGOTTEN));
        for path in expired.iter().chain([&marks]) {
            read(path, &mut |entry| {
                let (scheme, signed_at) = match entry {
                    Entry::Claim(claim) => (claim.scheme, claim.signed_at),
                    Entry::Forgotten(scheme, signed_at) => (scheme, signed_at),
                    Entry::Release(_) | Entry::Watch(_) => return,
                };
                latest
                    .entry(scheme)
                    .and_modify(|known| *known = signed_at.max(*known))
                    .or_insert(signed_at);
            })?;
        }
        let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
        file.write_all(HEADER)?;
        latest.into_iter().try_for_each(|(scheme, time)| {
            file.write_all(&Entry::Forgotten(scheme, time).encode())
        })?;
        file.as_file().sync_data()?;
        file.persist(marks)?;
        expired.iter().try_for_each(|path| or_absent(fs::remove_file(path)).map(drop))
    }

    fn segment(&mut self, expiry: i64) -> io::Result<&File> {
        use std::collections::btree_map::Entry::{Occupied, Vacant};
        match self.open.entry(expiry) {
            Occupied(known) => Ok(known.into_mut()),
            Vacant(place) => {
                let path = self.folder.join(format!("{expiry}-{}", self.writer));
                let mut file =
                    OpenOptions::new().create(true).append(true).mode(0o600).open(&path)?;
                if file.metadata()?.len() == 0 {
                    file.write_all(HEADER).inspect_err(|_| drop(fs::remove_file(&path)))?;
                }
                Ok(place.insert(file))
            }
        }
    }

    /// In order of time, and then of their writers' start.
    fn segments(&self) -> io::Result<Vec<(i64, PathBuf)>> {
        let mut segments = Vec::new();
        for file in fs::read_dir(&self.folder)? {
            let file = file?;
            let expiry =
                file.file_name().to_str().and_then(|name| name.split_once('-')?.0.parse().ok());
            segments.extend(expiry.map(|expiry| (expiry, file.path())));
        }
        segments.sort();
        Ok(segments)
    }
}

fn writer_name() -> String {
    format!("{}-{:08x}", jiff::Timestamp::now().as_millisecond(), rand::random::<u32>())
}

/// A crash may have left a file cut short, or filled with zeros. What is whole in it counts.
fn read(path: &Path, take: &mut impl FnMut(Entry)) -> io::Result<()> {
    let Some(mut file) = or_absent(File::open(path))?.map(BufReader::new) else { return Ok(()) };
    let (mut header, mut bytes) = ([0; HEADER.len()], [0; Entry::SIZE]);
    if or_absent(file.read_exact(&mut header))?.is_some() && header != *HEADER && header[0] != 0 {
        return Err(io::Error::other(format!(
            "{} has a format that is newer than this program; upgrade Countersign",
            path.display()
        )));
    }
    while or_absent(file.read_exact(&mut bytes))?.is_some() {
        Entry::decode(&bytes).into_iter().for_each(&mut *take);
    }
    Ok(())
}

fn or_absent<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Claim;

    #[test]
    fn a_torn_file_keeps_what_is_whole_and_a_dropped_one_leaves_its_mark() {
        let folder = tempfile::tempdir().unwrap();
        let claim = |signed_at| Claim {
            id: [1; 16],
            scheme: [2; 16],
            signed_at,
            keep_until: signed_at + 60,
            dated: false,
        };
        let mut files = Files::new(folder.path().to_owned());
        files
            .append(&[
                (64, Entry::Claim(claim(1))),
                (64, Entry::Claim(claim(3))),
                (128, Entry::Claim(claim(50))),
            ])
            .unwrap();
        files.segment(128).unwrap().write_all(b"c, cut short").unwrap();
        files.drop_expired(100).unwrap();
        let mut entries = Vec::new();
        files.read_all(|entry| entries.push(entry)).unwrap();
        assert_eq!(entries, [Entry::Claim(claim(50)), Entry::Forgotten([2; 16], 3)]);
    }
}

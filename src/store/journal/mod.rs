//! Writes claimed nonces to disk, so that a restart does not let their requests pass again.

mod compaction;
mod files;

use std::fs::{File, TryLockError};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tracing::{error, info, warn};

use self::files::Files;
use super::claim::{Claim, Entry};
use crate::clock::now;

const WRITE_INTERVAL: Duration = Duration::from_millis(20);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
const MAX_BACKLOG: usize = 100_000;
/// How far back in the backlog a release looks for its claim.
const CANCEL_REACH: usize = 1024;
/// Fewer releases than this are not worth a compaction.
const MIN_RELEASES: usize = 64;

pub struct Journal {
    backlog: Mutex<Backlog>,
    files: Mutex<Files>,
    compaction_due: Condvar,
    /// Whether another process had the folder open when this one read it.
    pub was_in_use: bool,
    /// The folder, on which each process that writes to it has a shared lock.
    _lock: File,
}

#[derive(Default)]
struct Backlog {
    /// The entries still to be written, each with the expiry time that names its file.
    entries: Vec<(i64, Entry)>,
    failure: Option<String>,
    /// Releases that this process has journalled and not yet compacted away.
    releases: usize,
    /// Releases that earlier processes journalled and did not compact away.
    inherited_releases: usize,
    /// The number of nonces held, as last seen.
    held: usize,
    /// False while a predecessor, which may not lock its files, could still be writing.
    may_compact: bool,
}

impl Backlog {
    /// A release and its claim are two entries, so this is when half of the journal is waste.
    fn needs_compaction(&self) -> bool {
        self.may_compact
            && self.releases + self.inherited_releases >= MIN_RELEASES.max(self.held / 2)
    }
}

impl Journal {
    /// Shows `restore` what earlier processes wrote. It blocks while it waits for the disk.
    pub fn open(
        folder: PathBuf,
        may_share: bool,
        mut restore: impl FnMut(Entry),
    ) -> io::Result<Arc<Self>> {
        let lock = File::open(&folder)?;
        // Some network file systems cannot lock a folder at all.
        let is_in_use = matches!(lock.try_lock(), Err(TryLockError::WouldBlock));
        if is_in_use && !may_share {
            return Err(io::Error::new(
                io::ErrorKind::WouldBlock,
                "another gateway is using it; give each its own `data_dir`",
            ));
        }
        let _ = lock.lock_shared();
        let mut backlog = Backlog { may_compact: !is_in_use, ..Backlog::default() };
        let files = Files::new(folder.clone());
        files.read_all(|entry| {
            backlog.inherited_releases += usize::from(matches!(entry, Entry::Release(_)));
            restore(entry);
        })?;
        // Better found out now than by the first request.
        tempfile::tempfile_in(folder)?;
        let journal = Arc::new(Self {
            backlog: Mutex::new(backlog),
            files: Mutex::new(files),
            compaction_due: Condvar::new(),
            was_in_use: is_in_use,
            _lock: lock,
        });
        let (writer, syncer) = (journal.clone(), journal.clone());
        std::thread::Builder::new().name("journal".into()).spawn(move || {
            loop {
                std::thread::sleep(WRITE_INTERVAL);
                writer.flush();
            }
        })?;
        // Apart from the writer, which a slow sync must not hold up.
        std::thread::Builder::new().name("journal-sync".into()).spawn(move || syncer.keep_up())?;
        Ok(journal)
    }

    /// Fails with the reason if the journal cannot take more entries.
    pub fn check(&self) -> Result<(), String> {
        let backlog = self.backlog.lock();
        match &backlog.failure {
            Some(failure) => Err(format!("cannot write the nonce journal: {failure}")),
            None if backlog.entries.len() >= MAX_BACKLOG
                || backlog.releases >= MAX_BACKLOG + backlog.held =>
            {
                Err("the nonce journal has fallen behind".into())
            }
            None => Ok(()),
        }
    }

    pub fn claim(&self, claim: Claim) {
        self.backlog.lock().entries.push((file_time(&claim), Entry::Claim(claim)));
    }

    /// Records a claim or a mark of forgetting that did not arise in this process.
    pub fn adopt(&self, entry: Entry) {
        let expiry = match entry {
            Entry::Claim(claim) => file_time(&claim),
            // The sweep that drops this file keeps its marks, and must not find it half written.
            Entry::Forgotten(..) => now() + SWEEP_INTERVAL.as_secs() as i64,
            Entry::Release(_) | Entry::Watch(_) => return,
        };
        self.backlog.lock().entries.push((expiry, entry));
    }

    /// Records the release of a claim, which must be in the journal. `held` is the number of nonces
    /// held.
    pub fn release(&self, claim: Claim, held: usize) {
        let mut backlog = self.backlog.lock();
        backlog.held = held;
        let mut recent = backlog.entries.iter().enumerate().rev().take(CANCEL_REACH);
        match recent.find(|(_, (_, entry))| *entry == Entry::Claim(claim)) {
            // After a failure, a part of the backlog may be on the disk already.
            Some((place, _)) if backlog.failure.is_none() => drop(backlog.entries.remove(place)),
            _ => {
                backlog.entries.push((file_time(&claim), Entry::Release(claim)));
                backlog.releases += 1;
            }
        }
    }

    /// Hands the backlog to the system, where it outlives the process.
    pub fn flush(&self) {
        let mut files = self.files.lock();
        let entries: Vec<_> = self.backlog.lock().entries.drain(..).collect();
        if entries.is_empty() {
            return;
        }
        let failure = files.append(&entries).err().map(|error| error.to_string());
        let mut backlog = self.backlog.lock();
        match (&backlog.failure, &failure) {
            (None, Some(why)) => {
                error!("cannot write the nonce journal, so signed requests get 503: {why}")
            }
            (Some(_), None) => info!("the nonce journal can be written again"),
            _ => {}
        }
        if failure.is_some() {
            backlog.entries.splice(..0, entries);
        }
        backlog.failure = failure;
        backlog.may_compact = true;
        if backlog.needs_compaction() {
            self.compaction_due.notify_one();
        }
    }

    fn keep_up(&self) {
        let mut swept_at: Option<Instant> = None;
        loop {
            let mut backlog = self.backlog.lock();
            if !backlog.needs_compaction() {
                self.compaction_due.wait_for(&mut backlog, SYNC_INTERVAL);
            }
            let compacted = backlog.needs_compaction().then_some(backlog.releases);
            drop(backlog);
            let mut outcome = compacted.map_or_else(|| self.sync(), |count| self.compact(count));
            if swept_at.is_none_or(|time| time.elapsed() >= SWEEP_INTERVAL) {
                let files = self.files.lock().view();
                outcome = outcome.and(files.drop_expired(now())).and(files.drop_unfinished());
                swept_at = Some(Instant::now());
            }
            if let Err(error) = outcome {
                warn!("cannot keep up the nonce journal: {error}");
                std::thread::sleep(SYNC_INTERVAL);
            }
        }
    }

    fn sync(&self) -> io::Result<()> {
        let written = self.files.lock().take_written();
        written.iter().try_for_each(File::sync_data)
    }

    /// Rewrites the journal without released claims. New claims are still written and synced
    /// meanwhile.
    fn compact(&self, releases: usize) -> io::Result<()> {
        self.flush();
        let mut files = self.files.lock();
        let (written, view) = (files.rotate(), files.view());
        drop(files);
        written.iter().try_for_each(File::sync_data)?;
        std::thread::scope(|scope| {
            let (done, outcome) = mpsc::channel();
            std::thread::Builder::new()
                .name("journal-compact".into())
                .spawn_scoped(scope, move || done.send(compaction::compact(&view)))?;
            loop {
                match outcome.recv_timeout(SYNC_INTERVAL) {
                    Err(RecvTimeoutError::Timeout) => self.sync()?,
                    outcome => return outcome.map_err(io::Error::other)?,
                }
            }
        })?;
        let mut backlog = self.backlog.lock();
        backlog.releases -= releases;
        backlog.inherited_releases = 0;
        drop(backlog);
        self.sync()
    }
}

/// The time of the file for this claim. It is coarser for long windows, so that the files stay few.
fn file_time(claim: &Claim) -> i64 {
    let step = (claim.keep_until.abs_diff(claim.signed_at) / 8).next_power_of_two().max(64) as i64;
    (claim.keep_until / step).saturating_add(1).saturating_mul(step)
}

//! Writes claimed nonces to disk, so that a restart does not let their requests pass again.

mod files;

use std::fs::{File, TryLockError};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::{error, info, warn};

use self::files::Files;
use super::claim::{Claim, Entry};
use crate::clock::now;

const WRITE_INTERVAL: Duration = Duration::from_millis(20);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const SWEEP_INTERVAL: Duration = Duration::from_secs(30);
const MAX_BACKLOG: usize = 100_000;

pub struct Journal {
    backlog: Mutex<Backlog>,
    files: Mutex<Files>,
    /// The folder, on which each process that writes to it has a shared lock.
    _lock: File,
}

#[derive(Default)]
struct Backlog {
    /// Each with the time of its file.
    entries: Vec<(i64, Entry)>,
    failure: Option<String>,
}

impl Journal {
    /// Shows `restore` what earlier processes wrote. It blocks while it waits for the disk.
    pub fn open(
        folder: PathBuf,
        may_share: bool,
        restore: impl FnMut(Entry),
    ) -> io::Result<Arc<Self>> {
        let lock = File::open(&folder)?;
        // Some network file systems cannot lock a folder at all.
        if !may_share && matches!(lock.try_lock(), Err(TryLockError::WouldBlock)) {
            return Err(io::Error::new(
                io::ErrorKind::WouldBlock,
                "another gateway is using it; give each its own `data_dir`",
            ));
        }
        let _ = lock.lock_shared();
        let (files, upkeep) = (Files::new(folder.clone()), Files::new(folder.clone()));
        files.read_all(restore)?;
        // Better found out now than by the first request.
        tempfile::tempfile_in(folder)?;
        let journal =
            Arc::new(Self { backlog: Mutex::default(), files: Mutex::new(files), _lock: lock });
        let (writer, syncer) = (journal.clone(), journal.clone());
        std::thread::Builder::new().name("journal".into()).spawn(move || {
            loop {
                std::thread::sleep(WRITE_INTERVAL);
                writer.flush();
            }
        })?;
        // Apart from the writer, which a slow sync must not hold up.
        std::thread::Builder::new()
            .name("journal-sync".into())
            .spawn(move || syncer.keep_up(&upkeep))?;
        Ok(journal)
    }

    /// Why it can take no more, if it cannot.
    pub fn check(&self) -> Result<(), String> {
        let backlog = self.backlog.lock();
        match &backlog.failure {
            Some(failure) => Err(format!("cannot write the nonce journal: {failure}")),
            None if backlog.entries.len() >= MAX_BACKLOG => {
                Err("the nonce journal has fallen behind".into())
            }
            None => Ok(()),
        }
    }

    pub fn write(&self, claim: Claim, entry: fn(Claim) -> Entry) {
        // Coarser for long windows, so that the files stay few.
        let step =
            (claim.keep_until.abs_diff(claim.signed_at) / 8).next_power_of_two().max(64) as i64;
        self.backlog
            .lock()
            .entries
            .push(((claim.keep_until / step).saturating_add(1).saturating_mul(step), entry(claim)));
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
    }

    fn keep_up(&self, files: &Files) {
        let mut swept_at = Instant::now();
        loop {
            std::thread::sleep(SYNC_INTERVAL);
            let written = self.files.lock().take_written();
            let mut outcome = written.iter().try_for_each(File::sync_data);
            if swept_at.elapsed() >= SWEEP_INTERVAL {
                (outcome, swept_at) = (outcome.and(files.drop_expired(now())), Instant::now());
            }
            if let Err(error) = outcome {
                warn!("cannot keep up the nonce journal: {error}");
            }
        }
    }
}

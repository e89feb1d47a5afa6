//! Holds a body: in memory while it is small, then in a file that has no name.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use tokio::task::spawn_blocking;

use super::body::{Frame, Source};
use super::refusal::{Cause, Refusal};
use crate::config::Server;

/// The most that one body keeps in memory.
const IN_MEMORY: usize = 256 << 10;
/// The most that all bodies together keep in memory; past it, even small ones go to disk.
const ALL_IN_MEMORY: u64 = 64 << 20;
const READ_SIZE: u64 = 128 << 10;

/// The bytes held by all spools.
#[derive(Default)]
pub struct Budget {
    total: AtomicU64,
    in_memory: AtomicU64,
}

/// The body is the content of `file`, followed by `tail`.
pub struct Spool {
    budget: Arc<Budget>,
    max_total: u64,
    folder: PathBuf,
    file: Option<Arc<File>>,
    on_disk: u64,
    tail: Vec<u8>,
    /// What this spool has added to the budget's two counters.
    reserved: (u64, u64),
}

/// Reads a spool from its start.
pub struct Replay<'a> {
    spool: &'a Spool,
    position: u64,
}

impl Spool {
    pub fn new(budget: &Arc<Budget>, server: &Server) -> Self {
        let (budget, folder) = (budget.clone(), server.spool_dir());
        Self {
            budget,
            max_total: server.max_spool,
            folder,
            file: None,
            on_disk: 0,
            tail: Vec::new(),
            reserved: (0, 0),
        }
    }

    pub fn len(&self) -> u64 {
        self.on_disk + self.tail.len() as u64
    }

    /// If this fails, the spool still has all that it had before.
    pub async fn push(&mut self, chunk: &[u8]) -> Result<(), Refusal> {
        let size = chunk.len() as u64;
        let grow =
            |limit: u64| move |used: u64| used.checked_add(size).filter(|&used| used <= limit);
        if self.budget.total.fetch_update(Relaxed, Relaxed, grow(self.max_total)).is_err() {
            return Err(Cause::Overloaded.because("the held bodies fill `max_spool`"));
        }
        self.reserved.0 += size;

        let fits = self.tail.len() + chunk.len() <= IN_MEMORY;
        if fits && self.budget.in_memory.fetch_update(Relaxed, Relaxed, grow(ALL_IN_MEMORY)).is_ok()
        {
            self.reserved.1 += size;
            self.tail.extend_from_slice(chunk);
            return Ok(());
        }
        self.spill(chunk).await.map_err(|error| {
            Cause::Overloaded
                .because(format!("cannot hold the body in {}: {error}", self.folder.display()))
        })
    }

    async fn spill(&mut self, chunk: &[u8]) -> io::Result<()> {
        let (file, folder, offset) = (self.file.clone(), self.folder.clone(), self.on_disk);
        let (mut bytes, kept) = (std::mem::take(&mut self.tail), self.reserved.1 as usize);
        bytes.reserve_exact(chunk.len());
        bytes.extend_from_slice(chunk);
        let (mut bytes, written) = spawn_blocking(move || {
            let file = file.map_or_else(|| tempfile::tempfile_in(folder).map(Arc::new), Ok);
            let written = file.and_then(|file| file.write_all_at(&bytes, offset).map(|()| file));
            (bytes, written)
        })
        .await?;
        match written {
            Ok(file) => {
                (self.file, self.on_disk) = (Some(file), offset + bytes.len() as u64);
                self.budget.in_memory.fetch_sub(std::mem::take(&mut self.reserved.1), Relaxed);
                Ok(())
            }
            Err(error) => {
                bytes.truncate(kept);
                self.tail = bytes;
                Err(error)
            }
        }
    }

    pub fn replay(&self) -> Replay<'_> {
        Replay { spool: self, position: 0 }
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        self.budget.total.fetch_sub(self.reserved.0, Relaxed);
        self.budget.in_memory.fetch_sub(self.reserved.1, Relaxed);
        // Closing frees the file's pages, which takes milliseconds for a large one.
        if let Some((file, runtime)) =
            self.file.take().zip(tokio::runtime::Handle::try_current().ok())
        {
            runtime.spawn_blocking(move || drop(file));
        }
    }
}

impl Source for Replay<'_> {
    async fn next(&mut self) -> io::Result<Frame> {
        let (spool, position) = (self.spool, self.position);
        let data = match spool.file.clone().filter(|_| position < spool.on_disk) {
            Some(file) => {
                let mut bytes = vec![0; READ_SIZE.min(spool.on_disk - position) as usize];
                spawn_blocking(move || file.read_exact_at(&mut bytes, position).map(|()| bytes))
                    .await??
                    .into()
            }
            None if position < spool.len() => Bytes::copy_from_slice(&spool.tail),
            None => return Ok(Frame::End(None)),
        };
        self.position += data.len() as u64;
        Ok(Frame::Data(data))
    }
}

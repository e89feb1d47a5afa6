//! Holds a body: in memory while it is small, then in a file that has no name.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use tokio::task::spawn_blocking;

use super::spool_budget::{Budget, Owner};

/// The most that one body keeps in memory.
const IN_MEMORY: usize = 256 << 10;
const READ_SIZE: u64 = 128 << 10;

/// Opens spools for one kind of caller.
#[derive(Default)]
pub struct Spools {
    budget: Arc<Budget>,
    owner: Owner,
}

/// The body is the content of `file`, followed by `tail`.
pub struct Spool {
    budget: Arc<Budget>,
    owner: Owner,
    file: Option<Arc<File>>,
    on_disk: u64,
    /// Shared with the pieces that are on their way, so that sending it copies nothing.
    tail: Bytes,
}

/// Reads a spool, blocking while it waits for the disk.
pub struct SpoolReader<'a> {
    spool: &'a Spool,
    position: u64,
}

impl Spools {
    pub fn configure(&self, limit: u64, folder: PathBuf) {
        self.budget.configure(limit, folder);
    }

    /// Spools for callers who have proved nothing.
    pub fn for_strangers(&self) -> Self {
        Self { budget: self.budget.clone(), owner: Owner::Stranger }
    }

    pub fn open(&self) -> Spool {
        Spool {
            budget: self.budget.clone(),
            owner: self.owner,
            file: None,
            on_disk: 0,
            tail: Bytes::new(),
        }
    }
}

impl Spool {
    /// Stands for a file that is already on disk, and that must not change meanwhile.
    pub fn of_file(file: File) -> io::Result<Self> {
        let spools = Spools::default();
        spools.configure(u64::MAX, PathBuf::new());
        let (mut spool, size) = (spools.open(), file.metadata()?.len());
        spool.budget.take_disk(spool.owner, size, 1)?;
        (spool.file, spool.on_disk) = (Some(Arc::new(file)), size);
        Ok(spool)
    }

    /// Blocks while it waits for the disk.
    pub fn read_exact_at(&self, buffer: &mut [u8], position: u64) -> io::Result<()> {
        SpoolReader { spool: self, position }.read_exact(buffer)
    }

    pub fn len(&self) -> u64 {
        self.on_disk + self.tail.len() as u64
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// If this fails, the spool still has all that it had before.
    pub async fn push(&mut self, chunk: &[u8]) -> io::Result<()> {
        if self.keep_in_memory(chunk) {
            return Ok(());
        }
        let fresh = Spools { budget: self.budget.clone(), owner: self.owner }.open();
        let (mut spool, chunk) = (std::mem::replace(self, fresh), chunk.to_vec());
        let written;
        (written, *self) = spawn_blocking(move || (spool.spill(&chunk), spool)).await?;
        written
    }

    /// Ends if this is a stranger's body, and a verified caller needs its room on the disk.
    pub async fn displaced(&self) -> io::Error {
        match self.owner == Owner::Stranger && self.file.is_some() {
            true => Box::pin(self.budget.overdrawn()).await,
            false => std::future::pending().await,
        }
        io::Error::other("verified callers need its room in `max_spool`")
    }

    /// Returns whether memory had room for the chunk.
    pub fn keep_in_memory(&mut self, chunk: &[u8]) -> bool {
        let fits = self.tail.len() + chunk.len() <= IN_MEMORY
            && self.budget.take_memory(self.owner, chunk.len() as u64);
        if fits {
            self.edit_tail(|tail| tail.extend_from_slice(chunk));
        }
        fits
    }

    fn edit_tail<T>(&mut self, edit: impl FnOnce(&mut BytesMut) -> T) -> T {
        let mut tail = BytesMut::from(std::mem::take(&mut self.tail));
        let outcome = edit(&mut tail);
        self.tail = tail.freeze();
        outcome
    }

    fn spill(&mut self, chunk: &[u8]) -> io::Result<()> {
        let (size, new_files) =
            ((self.tail.len() + chunk.len()) as u64, self.file.is_none().into());
        self.budget.take_disk(self.owner, size, new_files)?;
        let write = || {
            let folder = self.budget.folder();
            let file = self
                .file
                .clone()
                .map_or_else(|| tempfile::tempfile_in(folder).map(Arc::new), Ok)?;
            file.write_all_at(&self.tail, self.on_disk)?;
            file.write_all_at(chunk, self.len()).map(|()| file)
        };
        let file = write().inspect_err(|_| self.budget.return_disk(self.owner, size, new_files))?;
        (self.file, self.on_disk) = (Some(file), self.len() + chunk.len() as u64);
        self.budget.return_memory(std::mem::take(&mut self.tail).len() as u64);
        Ok(())
    }

    /// The next piece from `position` on, or `None` at the end.
    pub async fn piece_at(&self, position: u64) -> io::Result<Option<Bytes>> {
        match self.file.clone().filter(|_| position < self.on_disk) {
            Some(file) => {
                let mut bytes = vec![0; READ_SIZE.min(self.on_disk - position) as usize];
                spawn_blocking(move || {
                    file.read_exact_at(&mut bytes, position).map(|()| Some(bytes.into()))
                })
                .await?
            }
            None => Ok(Some(self.tail_from(position))
                .filter(|rest| !rest.is_empty())
                .map(|rest| self.tail.slice_ref(rest))),
        }
    }

    fn tail_from(&self, position: u64) -> &[u8] {
        self.tail.get(position.saturating_sub(self.on_disk) as usize..).unwrap_or_default()
    }

    pub fn writer(&mut self) -> impl Write + Seek {
        SpoolWriter { spool: self, position: 0 }
    }

    /// The whole body, if it is all in memory.
    pub fn in_memory(&self) -> Option<&[u8]> {
        (self.on_disk == 0).then_some(&self.tail[..])
    }

    pub fn reader(&self) -> BufReader<SpoolReader<'_>> {
        BufReader::with_capacity(
            self.len().clamp(1, 64 << 10) as usize,
            SpoolReader { spool: self, position: 0 },
        )
    }
}

/// Blocks while it waits for the disk.
impl Write for Spool {
    fn write(&mut self, chunk: &[u8]) -> io::Result<usize> {
        if !self.keep_in_memory(chunk) {
            self.spill(chunk)?;
        }
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Spool {
    fn drop(&mut self) {
        if self.tail.is_empty() && self.file.is_none() {
            return;
        }
        if self.file.is_some() {
            self.budget.return_disk(self.owner, self.on_disk, 1);
        }
        self.budget.return_memory(self.tail.len() as u64);
        // Closing frees the file's pages, which takes milliseconds for a large one.
        if let Some((file, runtime)) =
            self.file.take().zip(tokio::runtime::Handle::try_current().ok())
        {
            runtime.spawn_blocking(move || drop(file));
        }
    }
}

impl Read for SpoolReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self { spool, position } = self;
        let count = match spool.file.as_ref().filter(|_| *position < spool.on_disk) {
            Some(file) => {
                let room = (spool.on_disk - *position).min(buffer.len() as u64);
                file.read_at(&mut buffer[..room as usize], *position)?
            }
            None => spool.tail_from(*position).read(buffer)?,
        };
        *position += count as u64;
        Ok(count)
    }
}

impl Seek for SpoolReader<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        seek(&mut self.position, self.spool, to)
    }
}

fn seek(position: &mut u64, spool: &Spool, to: SeekFrom) -> io::Result<u64> {
    let moved = match to {
        SeekFrom::Start(offset) => Some(offset),
        SeekFrom::End(offset) => spool.len().checked_add_signed(offset),
        SeekFrom::Current(offset) => position.checked_add_signed(offset),
    };
    *position = moved.ok_or(io::ErrorKind::InvalidInput)?;
    Ok(*position)
}

/// Appends to a spool, or changes bytes that it has. It blocks while it waits for the disk.
struct SpoolWriter<'a> {
    spool: &'a mut Spool,
    position: u64,
}

impl Write for SpoolWriter<'_> {
    fn write(&mut self, chunk: &[u8]) -> io::Result<usize> {
        let Self { spool, position } = self;
        let count = match spool.file.as_ref().filter(|_| *position < spool.on_disk) {
            Some(file) => file.write_at(
                &chunk[..(spool.on_disk - *position).min(chunk.len() as u64) as usize],
                *position,
            )?,
            None if *position == spool.len() => spool.write(chunk)?,
            None => {
                let start = (*position - spool.on_disk) as usize;
                spool.edit_tail(|tail| {
                    tail.get_mut(start..).ok_or(io::ErrorKind::InvalidInput)?.write(chunk)
                })?
            }
        };
        *position += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for SpoolWriter<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        seek(&mut self.position, self.spool, to)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_body_that_went_to_disk_gives_its_file_back() {
        let (spools, folder) = (Spools::default().for_strangers(), tempfile::tempdir().unwrap());
        spools.configure(u64::MAX, folder.path().into());
        for _ in 0..2000 {
            spools.open().spill(b"").unwrap();
        }
    }
}

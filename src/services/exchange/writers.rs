//! Which files of a folder are open for writing, as far as the kernel tells.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// The folders that a loaded configuration watches.
static WATCHED: Mutex<Vec<(PathBuf, Shared)>> = Mutex::new(Vec::new());

type Shared = Weak<Mutex<Writers>>;

/// It knows only of writers on this machine, and only on Linux.
#[derive(Default)]
pub struct Writers {
    #[cfg(target_os = "linux")]
    events: Option<std::os::fd::OwnedFd>,
    open: HashSet<OsString>,
}

impl Writers {
    /// Configurations share this, so that a reload does not take a half-written file for complete.
    pub fn of(folder: &Path) -> Arc<Mutex<Self>> {
        let mut watched = WATCHED.lock();
        watched.retain(|(_, writers)| writers.strong_count() > 0);
        let known = watched.iter().find(|(path, _)| path.as_path() == folder);
        if let Some(writers) = known.and_then(|(_, writers)| writers.upgrade()) {
            return writers;
        }
        let writers = Arc::new(Mutex::new(Self::default()));
        watched.push((folder.to_owned(), Arc::downgrade(&writers)));
        writers
    }

    /// Whether the file has been written to, and not closed since.
    pub fn is_writing(&self, name: &OsStr) -> bool {
        self.open.contains(name)
    }

    #[cfg(not(target_os = "linux"))]
    pub fn update(&mut self, _folder: &Path) {}

    #[cfg(target_os = "linux")]
    pub fn update(&mut self, folder: &Path) {
        use std::mem::MaybeUninit;
        use std::os::unix::ffi::OsStrExt;

        use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

        if self.events.is_none() {
            self.events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        }
        let Some(events) = &self.events else { return };
        // Each time, since the folder may have been replaced. Watching one twice changes nothing.
        let ended = WatchFlags::CLOSE_WRITE | WatchFlags::DELETE | WatchFlags::MOVE;
        let _ = inotify::add_watch(
            events,
            folder,
            WatchFlags::MODIFY | WatchFlags::EXCL_UNLINK | ended,
        );
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut reader = inotify::Reader::new(events, &mut buffer);
        while let Ok(event) = reader.next() {
            let Some(name) = event.file_name().map(|name| OsStr::from_bytes(name.to_bytes()))
            else {
                // Events were lost, or the folder is gone.
                self.open.clear();
                continue;
            };
            if event.events().contains(ReadFlags::MODIFY) {
                self.open.insert(name.into());
            } else {
                self.open.remove(name);
            }
        }
    }
}

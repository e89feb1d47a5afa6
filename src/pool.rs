//! A bounded pool for work too slow for the network threads.

use std::cell::Cell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::oneshot;

const QUEUE_PER_THREAD: usize = 128;
/// The pool yields the processor to the network threads, so cheap requests stay quick.
const NICENESS: i32 = 10;

type Job = Box<dyn FnOnce() + Send>;

#[derive(Clone)]
pub struct Pool {
    queue: SyncSender<Job>,
    threads: usize,
}

/// The queue is full, or the work was lost. The caller may try again later.
#[derive(Debug, PartialEq)]
pub struct Busy;

impl Pool {
    pub fn start(threads: usize) -> io::Result<Self> {
        let (queue, jobs) = sync_channel(threads * QUEUE_PER_THREAD);
        let jobs = Arc::new(Mutex::new(jobs));
        for _ in 0..threads {
            let jobs = jobs.clone();
            std::thread::Builder::new().name("pool".into()).spawn(move || work(&jobs))?;
        }
        Ok(Self { queue, threads })
    }

    pub fn threads(&self) -> usize {
        self.threads
    }

    /// Queues `work` at once. It is skipped if the future is dropped before its turn.
    pub fn run<T, F>(&self, work: F) -> impl Future<Output = Result<T, Busy>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let (reply, result) = oneshot::channel();
        // A job that finds no room is dropped with its `reply`, which the receiver reports.
        let _ = self.queue.try_send(Box::new(move || {
            if !reply.is_closed() {
                let _ = reply.send(work());
            }
        }));
        async { result.await.map_err(|_| Busy) }
    }
}

/// Lets a network thread that waits for this core go first. Priority alone leaves it waiting for the
/// scheduler's next tick.
pub fn give_way() {
    thread_local!(static NEXT: Cell<Instant> = Cell::new(Instant::now()));
    let due = NEXT.get();
    let start = Instant::now();
    if start >= due {
        std::thread::yield_now();
        // A long wait earns a longer turn, so that a busy core still gives the pool its tenth.
        NEXT.set(start + start.elapsed() * 11 / 10);
    }
}

fn work(jobs: &Mutex<Receiver<Job>>) {
    // Only on Linux is priority a property of the thread.
    if cfg!(target_os = "linux") {
        let _ = rustix::process::nice(NICENESS);
    }
    loop {
        let Ok(job) = jobs.lock().recv() else { return };
        // The panic hook has printed the failure; the thread must outlive it.
        let _ = catch_unwind(AssertUnwindSafe(job));
        give_way();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_full_queue_refuses_and_then_recovers() {
        let pool = Pool::start(1).unwrap();
        let (release, blocked) = std::sync::mpsc::channel::<()>();
        let (started, running) = oneshot::channel();
        let first = pool.run(move || started.send(()).map(|()| blocked.recv()));
        running.await.unwrap();
        let queued: Vec<_> = (0..QUEUE_PER_THREAD).map(|n| pool.run(move || n)).collect();
        assert_eq!(pool.run(|| ()).await, Err(Busy));

        release.send(()).unwrap();
        assert!(first.await.is_ok());
        for (n, job) in queued.into_iter().enumerate() {
            assert_eq!(job.await, Ok(n));
        }
    }
}

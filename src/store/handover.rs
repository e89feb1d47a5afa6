//! Nonces across an upgrade. The old process sends all that it has, and from then on asks the new
//! one, so a request still passes only once while both are running.
//!
//! The nonces end with a mark, and the new process confirms them with a byte. If both say
//! [`KNOWS_LEASES`] in these, the leases follow in the same way. A build without leases sends zero,
//! and takes a webhook's nonce as soon as its delivery starts.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::admission_store::AdmissionStore;
use super::claim::{ClaimError, Entry, Lease};
use super::nonces::Watch;
use super::redis::Redis;
use super::successor::{Change, Question, Successor, unanswered};
use crate::clock::now;

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_WAITING: usize = 4096;
const KNOWS_LEASES: u8 = 1;
const END: [u8; Entry::SIZE] = {
    let mut mark = [0; Entry::SIZE];
    mark[1] = KNOWS_LEASES;
    mark
};
/// An answer is its index here; any other byte means that the successor cannot tell.
const ANSWERS: [Result<(), ClaimError>; 6] = [
    Ok(()),
    Err(ClaimError::Replayed),
    Err(ClaimError::TooOld),
    Err(ClaimError::Full),
    Err(ClaimError::Delivered),
    Err(ClaimError::InFlight),
];

/// The old process's end of the link between the two.
pub struct Handover {
    link: UnixStream,
    questions: mpsc::Receiver<Question>,
    successor_knows_leases: bool,
}

/// The new process's end of the link between the two.
pub struct Inheritance<'a> {
    admission_store: &'a AdmissionStore,
    link: BufReader<UnixStream>,
    /// The old process's leases, by token. They end when it does.
    leases: HashMap<u64, Lease>,
    _watches: Vec<Watch<'a>>,
}

impl AdmissionStore {
    /// Sends every nonce to the new process. If that fails, this process goes on keeping them.
    pub async fn hand_over(&self, mut link: UnixStream) -> io::Result<Handover> {
        let (asking, mut questions) = mpsc::channel(MAX_WAITING);
        *self.successor.write() = Some(Successor(asking));
        self.flush();
        let sent = timeout(TIMEOUT, self.send_all(&mut link)).await;
        let error = match sent.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(successor_knows_leases) => {
                return Ok(Handover { link, questions, successor_knows_leases });
            }
            Err(error) => error,
        };
        *self.successor.write() = None;
        while let Some((change, reply)) = questions.recv().await {
            let _ = reply.send(self.keep(change).await);
        }
        Err(error)
    }

    /// Returns whether the new process knows leases.
    async fn send_all(&self, link: &mut UnixStream) -> io::Result<bool> {
        for entries in self.nonces.entries() {
            let bytes: Vec<_> = entries.into_iter().map(Entry::encode).collect();
            link.write_all(bytes.as_flattened()).await?;
        }
        link.write_all(&END).await?;
        if link.read_u8().await? < KNOWS_LEASES {
            return Ok(false);
        }
        let leases = self.nonces.leases().into_iter().map(Change::Lease);
        link.write_all(&leases.flat_map(Change::encode).chain(END).collect::<Vec<_>>()).await?;
        link.read_u8().await.map(|_| true)
    }

    /// Receives the old process's nonces. Once this succeeds, that process accepts no more
    /// connections.
    pub async fn inherit(&self, link: UnixStream) -> io::Result<Inheritance<'_>> {
        let mut inheritance = Inheritance {
            admission_store: self,
            link: BufReader::new(link),
            leases: HashMap::new(),
            _watches: Vec::new(),
        };
        match inheritance.receive().await? {
            KNOWS_LEASES.. => drop(inheritance.receive().await?),
            _ => self.has_leaseless_predecessor.store(true, Relaxed),
        }
        self.redis.iter().for_each(Redis::restore_again);
        Ok(inheritance)
    }
}

impl Handover {
    /// Passes changes to the new process, until that process ends.
    pub async fn run(mut self) {
        loop {
            let question = tokio::select! {
                question = self.questions.recv() => question,
                _ = self.link.read_u8() => None,
            };
            let Some((change, reply)) = question else { return };
            let message = match change {
                _ if self.successor_knows_leases => change,
                Change::Entry(_) => change,
                Change::Lease(lease) | Change::Deliver(lease) => {
                    Change::Entry(Entry::Claim(lease.claim))
                }
                Change::Abandon(lease) => Change::Entry(Entry::Release(lease.claim)),
            };
            let ask = async {
                self.link.write_all(&message.encode()).await.and(self.link.read_u8().await)
            };
            let Ok(Ok(answer)) = timeout(TIMEOUT, ask).await else { return };
            let _ = reply.send(match (change, ANSWERS.into_iter().nth(answer.into())) {
                // A build without leases cannot tell whether the other copy has been delivered.
                (Change::Lease(_), Some(Err(ClaimError::Replayed))) => Err(ClaimError::InFlight),
                (Change::Deliver(_), Some(Err(ClaimError::Replayed))) => Ok(()),
                (_, answer) => answer.unwrap_or_else(|| Err(unanswered())),
            });
        }
    }
}

impl Inheritance<'_> {
    /// Takes on all that comes before the next mark, and returns what the mark says.
    async fn receive(&mut self) -> io::Result<u8> {
        let (nonces, now) = (&self.admission_store.nonces, now());
        // A journal that the old process does not write lacks its nonces, as in a new `data_dir`.
        let journal = self.admission_store.journal.get().filter(|journal| !journal.was_in_use);
        loop {
            let bytes = self.read().await?;
            match Change::decode(bytes, &mut self.link).await? {
                Some(Change::Entry(entry)) => {
                    self._watches.extend(nonces.restore(entry, now));
                    journal.inspect(|journal| journal.adopt(entry));
                }
                Some(Change::Lease(lease)) => {
                    nonces.restore_lease(lease);
                    self.leases.insert(lease.token, lease);
                }
                _ => {
                    self.admission_store.flush();
                    return self.link.write_u8(KNOWS_LEASES).await.map(|()| bytes[1]);
                }
            }
        }
    }

    /// Decides the old process's claims, until that process ends.
    pub async fn run(mut self) {
        while self.answer().await.is_ok() {}
        for lease in self.leases.into_values() {
            let _ = self.admission_store.keep(Change::Abandon(lease)).await;
        }
        self.admission_store.has_leaseless_predecessor.store(false, Relaxed);
    }

    async fn answer(&mut self) -> io::Result<()> {
        let bytes = self.read().await?;
        let change = Change::decode(bytes, &mut self.link).await?;
        let change = change.ok_or(io::ErrorKind::InvalidData)?;
        let outcome = self.admission_store.keep(change).await;
        match change {
            Change::Lease(lease) if outcome.is_ok() => drop(self.leases.insert(lease.token, lease)),
            Change::Deliver(lease) | Change::Abandon(lease) => {
                self.leases.remove(&lease.token);
            }
            Change::Entry(Entry::Release(claim)) => {
                self.admission_store.redis.iter().for_each(|redis| redis.undo_restore(&claim));
            }
            Change::Lease(_) | Change::Entry(_) => {}
        }
        let answer = ANSWERS.iter().position(|known| *known == outcome);
        self.link.write_u8(answer.map_or(u8::MAX, |index| index as u8)).await
    }

    async fn read(&mut self) -> io::Result<[u8; Entry::SIZE]> {
        let mut bytes = [0; Entry::SIZE];
        self.link.read_exact(&mut bytes).await.map(|_| bytes)
    }
}

//! Exchanged files.

use sqlx::any::AnyRow;
use sqlx::{FromRow, Row};

use super::arrivals::Arrival;
use super::database::Records;
use super::error::{StoreError, Stored};
use super::session::Session;
use crate::store::spool::Spool;

const USAGE: &str = "file_bytes";

#[derive(Clone)]
pub struct File {
    pub id: String,
    /// Grows in the order in which files became visible, so a listing by it misses none.
    pub sequence: i64,
    pub source: String,
    pub subject: String,
    pub sha256: String,
    pub md5: String,
    pub size: i64,
    pub content_type: String,
    pub received_at: i64,
    /// The nodes that relayed it here, joined by commas.
    pub via: String,
}

pub struct FileFilter<'a> {
    pub after: i64,
    pub source: Option<&'a str>,
    pub subject: Option<&'a str>,
    pub received: std::ops::Range<i64>,
    pub limit: i64,
}

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT id, sequence, source, subject, sha256, md5, size, content_type, received_at, via ",
            "FROM files ",
            $rest
        )
    };
}

impl FromRow<'_, AnyRow> for File {
    fn from_row(row: &AnyRow) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.try_get("id")?,
            sequence: row.try_get("sequence")?,
            source: row.try_get("source")?,
            subject: row.try_get("subject")?,
            sha256: row.try_get("sha256")?,
            md5: row.try_get("md5")?,
            size: row.try_get("size")?,
            content_type: row.try_get("content_type")?,
            received_at: row.try_get("received_at")?,
            via: row.try_get("via")?,
        })
    }
}

impl Session {
    /// Returns `false`, and stores nothing, if its sender has sent that content before.
    async fn put_file(&mut self, file: &File, content: &Spool, quota: u64) -> Stored<bool> {
        let insert = "INSERT INTO files (id, source, subject, sha256, md5, size, content_type, received_at, via) \
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (source, subject, sha256) DO NOTHING";
        let File { id, source, subject, sha256, md5, size, content_type, received_at, via, .. } =
            file;
        if !self
            .execute(sql!(
                insert,
                id,
                source,
                subject,
                sha256,
                md5,
                size,
                content_type,
                received_at,
                via
            ))
            .await?
        {
            return Ok(false);
        }
        self.put_within(id, content, USAGE, quota).await?;
        let sequence = next_sequence(self).await?;
        self.execute(sql!("UPDATE files SET sequence = $2 WHERE id = $1", id, sequence)).await
    }

    async fn owe(&mut self, id: &str, owed: &[(&str, i64)]) -> Stored {
        // The update locks a delivery that is owed already, so nobody sets it aside meanwhile.
        let text = "INSERT INTO outbox (file, peer, attempts, due_at) VALUES ($1, $2, 0, $3) \
            ON CONFLICT (file, peer) DO UPDATE SET attempts = outbox.attempts";
        for &(peer, delay) in owed {
            self.execute(sql!(text, id, peer, crate::clock::now() + delay)).await?;
        }
        Ok(())
    }
}

impl Records {
    /// Stores the file with what it owes: each a peer, and the seconds until its first try. Returns
    /// `false` if its sender has sent that content before, or if anyone has sent the arrival's digest.
    pub async fn add_file(
        &self,
        file: &File,
        content: &Spool,
        owed: &[(&str, i64)],
        quota: u64,
        arrival: Option<&Arrival>,
    ) -> Stored<bool> {
        let mut session = self.write().await?;
        if let Some(arrival) = arrival
            && !session.claim_digest(arrival).await?
        {
            return Ok(false);
        }
        if !session.put_file(file, content, quota).await? {
            return Ok(false);
        }
        session.owe(&file.id, owed).await?;
        if let Some(arrival) = arrival {
            session.put_arrival(arrival).await?;
        }
        session.commit().await.map(|()| true)
    }

    /// Stores a duplicate, and returns its id. If its sender has sent the same content, that file
    /// is owed again instead.
    pub async fn add_file_again(
        &self,
        file: &File,
        content: &Spool,
        owed: &[(&str, i64)],
        quota: u64,
    ) -> Stored<String> {
        let mut session = self.write().await?;
        session.put_file(file, content, quota).await?;
        // This locks the row, so that a sweep cannot delete the file before it sees what is owed.
        let lock =
            "UPDATE files SET size = size WHERE source = $1 AND subject = $2 AND sha256 = $3";
        session.execute(sql!(lock, &file.source, &file.subject, &file.sha256)).await?;
        let text = "SELECT id FROM files WHERE source = $1 AND subject = $2 AND sha256 = $3";
        let found =
            session.one::<(String,)>(sql!(text, &file.source, &file.subject, &file.sha256)).await?;
        let (id,) =
            found.ok_or_else(|| StoreError::Unavailable("the file was being deleted".into()))?;
        session.owe(&id, owed).await?;
        // What is set aside for other peers must stay, so that it can still be retried.
        let forget = "DELETE FROM refusals WHERE file = $1 AND peer = $2 AND set_aside = 1";
        for &(peer, _) in owed {
            session.execute(sql!(forget, &id, peer)).await?;
        }
        session.commit().await.map(|()| id)
    }

    /// Whether a file from any sender has this digest of its bytes.
    pub async fn has_content(&self, sha256: &str) -> Stored<bool> {
        Ok(self
            .read()
            .await?
            .number(sql!("SELECT COUNT(*) FROM files WHERE sha256 = $1", sha256))
            .await?
            > 0)
    }

    pub async fn file(&self, id: &str) -> Stored<Option<File>> {
        self.read().await?.one(sql!(select!("WHERE id = $1"), id)).await
    }

    /// Returns a page of the matching files, and the cursor for the next page.
    pub async fn files(&self, filter: &FileFilter<'_>) -> Stored<(Vec<File>, i64)> {
        let mut session = self.read().await?;
        let newest = session.counter("file_sequence").await?;
        let text = select!(
            "WHERE sequence > $1 AND sequence <= $2 AND received_at >= $3 AND received_at < $4 \
            AND ($5 IS NULL OR source = $5) AND ($6 IS NULL OR subject = $6) ORDER BY sequence LIMIT $7"
        );
        let FileFilter { after, source, subject, received, limit } = filter;
        let files: Vec<File> = session
            .all(sql!(text, after, newest, received.start, received.end, source, subject, limit))
            .await?;
        let cursor = files.get(*limit as usize - 1).map_or(newest, |last| last.sequence);
        Ok((files, cursor))
    }

    /// Deletes what came before `oldest`, and then the oldest of the rest while all take more than
    /// `most`. A file that is still owed to somebody stays. Returns the bytes that are left.
    pub async fn sweep_files(&self, oldest: i64, most: u64) -> Stored<u64> {
        let next = "SELECT id, received_at FROM files WHERE NOT EXISTS (SELECT 1 FROM outbox WHERE file = id) ORDER BY sequence LIMIT 1";
        loop {
            let mut session = self.read().await?;
            let (candidate, used) =
                (session.one::<(String, i64)>(sql!(next)).await?, session.counter(USAGE).await?);
            drop(session);
            let Some((id, _)) =
                candidate.filter(|(_, received_at)| *received_at < oldest || used as u64 > most)
            else {
                return Ok(used as u64);
            };
            self.despite_full_disk(|session| delete(session, &id)).await?;
        }
    }
}

/// The counter stays locked until the commit, so numbers are taken in commit order. It keeps up with
/// the clock, so that a store that has been restored gives out no number that a cursor has passed.
async fn next_sequence(session: &mut Session) -> Stored<i64> {
    let next = "INSERT INTO counters (name, value) VALUES ('file_sequence', $1) \
        ON CONFLICT (name) DO UPDATE \
        SET value = CASE WHEN counters.value < $1 THEN $1 ELSE counters.value + 1 END RETURNING value";
    session.number(sql!(next, jiff::Timestamp::now().as_microsecond())).await
}

async fn delete(mut session: Session, id: &str) -> Stored {
    let delete = "DELETE FROM files WHERE id = $1 RETURNING size";
    if let Some((size,)) = session.one(sql!(delete, id)).await? {
        // In PostgreSQL, only a later statement sees what was committed while the deletion waited
        // for the row. Returning rolls the deletion back.
        if session.number(sql!("SELECT COUNT(*) FROM outbox WHERE file = $1", id)).await? > 0 {
            return Ok(());
        }
        session.execute(sql!("DELETE FROM refusals WHERE file = $1", id)).await?;
        session.delete_content(id, size, USAGE).await?;
    }
    session.commit().await
}

//! Deliveries that have not succeeded: those that are refused, set aside or still waiting.

use std::collections::BTreeMap;

use super::database::Records;
use super::error::Stored;
use super::outbox::Delivery;

/// What one destination has not received.
#[derive(Default)]
pub struct Backlog {
    pub files: i64,
    pub bytes: i64,
    /// When the oldest of `files` arrived.
    pub oldest: Option<i64>,
    /// These are not among `files`.
    pub set_aside: i64,
}

pub struct Undelivered {
    pub delivery: Delivery,
    pub size: i64,
    pub received_at: i64,
    pub is_set_aside: bool,
    /// Empty unless the destination has refused the file.
    pub reason: String,
}

impl Records {
    /// Returns when the delivery was first refused. One that a sweep has set aside during the try
    /// stays so, since it has left the outbox.
    pub async fn note_refusal(
        &self,
        Delivery { file, peer, attempts }: &Delivery,
        reason: &str,
        now: i64,
    ) -> Stored<i64> {
        let text = "INSERT INTO refusals (file, peer, attempts, first_at, reason, set_aside) VALUES ($1, $2, $3, $4, $5, 0) \
            ON CONFLICT (file, peer) DO UPDATE SET attempts = $3, reason = $5 RETURNING first_at";
        self.despite_full_disk(|mut session| async move {
            let first_at = session.number(sql!(text, file, peer, attempts, now, reason)).await?;
            session.commit().await.map(|()| first_at)
        })
        .await
    }

    /// Takes a refused delivery out of the outbox, so that it does not keep its file from retention.
    /// Returns `false`, and changes nothing, if its refusal has been forgotten, as after a retry.
    pub async fn set_aside(&self, Delivery { file, peer, .. }: &Delivery) -> Stored<bool> {
        let take = "DELETE FROM outbox WHERE file = $1 AND peer = $2";
        let mark = "UPDATE refusals SET set_aside = 1 WHERE file = $1 AND peer = $2";
        self.despite_full_disk(|mut session| async move {
            session.execute(sql!(take, file, peer)).await?;
            // In PostgreSQL, only a later statement sees a retry that the deletion waited for.
            // Returning rolls the deletion back.
            if !session.execute(sql!(mark, file, peer)).await? {
                return Ok(false);
            }
            session.commit().await.map(|()| true)
        })
        .await
    }

    /// Of the deliveries that have been refused and tried again, the one that was refused first.
    pub async fn longest_refused(&self) -> Stored<Option<Delivery>> {
        let text = "SELECT file, peer, attempts FROM refusals WHERE set_aside = 0 AND attempts > 1 ORDER BY first_at LIMIT 1";
        let found = self.read().await?.one(sql!(text)).await?;
        Ok(found.map(|(file, peer, attempts)| Delivery { file, peer, attempts }))
    }

    /// Makes the delivery due at `now`, as if it had never been tried. Returns `false` if its file
    /// is no longer stored.
    pub async fn retry_delivery(
        &self,
        Delivery { file, peer, .. }: &Delivery,
        now: i64,
    ) -> Stored<bool> {
        // This locks the row, so that a sweep cannot delete the file before it sees what is owed.
        let lock = "UPDATE files SET size = size WHERE id = $1";
        let owe = "INSERT INTO outbox (file, peer, attempts, due_at) VALUES ($1, $2, 0, $3) \
            ON CONFLICT (file, peer) DO UPDATE SET attempts = 0, due_at = $3";
        let forget = "DELETE FROM refusals WHERE file = $1 AND peer = $2";
        self.despite_full_disk(|mut session| async move {
            if !session.execute(sql!(lock, file)).await? {
                return Ok(false);
            }
            session.execute(sql!(owe, file, peer, now)).await?;
            session.execute(sql!(forget, file, peer)).await?;
            session.commit().await.map(|()| true)
        })
        .await
    }

    pub async fn backlogs(&self) -> Stored<BTreeMap<String, Backlog>> {
        let (mut session, mut backlogs) = (self.read().await?, BTreeMap::new());
        let owed = "SELECT peer, COUNT(*), CAST(SUM(size) AS BIGINT), MIN(received_at) \
            FROM outbox JOIN files ON id = file GROUP BY peer";
        for (peer, files, bytes, oldest) in
            session.all::<(String, i64, i64, i64)>(sql!(owed)).await?
        {
            backlogs.insert(peer, Backlog { files, bytes, oldest: Some(oldest), set_aside: 0 });
        }
        let set_aside = "SELECT peer, COUNT(*) FROM refusals JOIN files ON id = file WHERE set_aside = 1 GROUP BY peer";
        for (peer, count) in session.all::<(String, i64)>(sql!(set_aside)).await? {
            backlogs.entry(peer).or_insert_with(Backlog::default).set_aside = count;
        }
        Ok(backlogs)
    }

    /// Every delivery that is waiting or set aside, the oldest file first.
    pub async fn undelivered(&self) -> Stored<Vec<Undelivered>> {
        let waiting = "SELECT o.file, o.peer, o.attempts, size, received_at, COALESCE(reason, '') FROM outbox o \
            JOIN files ON id = o.file LEFT JOIN refusals r ON r.file = o.file AND r.peer = o.peer ORDER BY sequence, o.peer";
        let set_aside = "SELECT file, peer, attempts, size, received_at, reason FROM refusals \
            JOIN files ON id = file WHERE set_aside = 1 ORDER BY sequence, peer";
        let (mut session, mut all) = (self.read().await?, Vec::new());
        for (text, is_set_aside) in [(set_aside, true), (waiting, false)] {
            for (file, peer, attempts, size, received_at, reason) in session.all(sql!(text)).await?
            {
                let delivery = Delivery { file, peer, attempts };
                all.push(Undelivered { delivery, size, received_at, is_set_aside, reason });
            }
        }
        all.sort_by_key(|undelivered| undelivered.received_at);
        Ok(all)
    }
}

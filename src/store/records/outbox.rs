//! Deliveries that are still owed. Whoever takes one moves its time ahead, as a lease.

use std::collections::HashMap;

use super::database::Records;
use super::error::Stored;

pub struct Delivery {
    pub file: String,
    pub peer: String,
    pub attempts: i64,
}

impl Records {
    /// The peer's next due delivery, which nobody else can take before `leased_until`.
    pub async fn take_delivery(
        &self,
        peer: &str,
        now: i64,
        leased_until: i64,
    ) -> Stored<Option<Delivery>> {
        let next = "SELECT file, attempts FROM outbox WHERE peer = $1 AND due_at <= $2 ORDER BY due_at LIMIT 1";
        let take = "UPDATE outbox SET due_at = $4 WHERE file = $1 AND peer = $2 AND due_at <= $3";
        loop {
            let due = self.read().await?.one::<(String, i64)>(sql!(next, peer, now)).await?;
            let Some((file, attempts)) = due else { return Ok(None) };
            if self.change(sql!(take, &file, peer, now, leased_until)).await? {
                return Ok(Some(Delivery { file, peer: peer.to_owned(), attempts }));
            }
        }
    }

    pub async fn postpone_delivery(
        &self,
        Delivery { file, peer, attempts }: &Delivery,
        until: i64,
    ) -> Stored {
        self.change(sql!(
            "UPDATE outbox SET due_at = $3, attempts = $4 WHERE file = $1 AND peer = $2",
            file,
            peer,
            until,
            attempts
        ))
        .await
        .map(drop)
    }

    /// Forgets a delivery that has succeeded, or that is given up.
    pub async fn finish_delivery(&self, Delivery { file, peer, .. }: &Delivery) -> Stored {
        let statements = [
            sql!("DELETE FROM outbox WHERE file = $1 AND peer = $2", file, peer),
            sql!("DELETE FROM refusals WHERE file = $1 AND peer = $2", file, peer),
        ];
        self.change_all(statements).await.map(drop)
    }

    /// Returns each peer that has undelivered files, with their number.
    pub async fn backlog(&self) -> Stored<Vec<(String, i64)>> {
        self.read().await?.all(sql!("SELECT peer, COUNT(*) FROM outbox GROUP BY peer")).await
    }

    /// Drops the deliveries to each peer that has been among the `removed` for `grace` seconds. A
    /// counter holds the time at which a peer was first among them.
    pub async fn abandon_deliveries(&self, removed: &[String], now: i64, grace: i64) -> Stored {
        let find = "SELECT name, value FROM counters WHERE name LIKE 'removed/%'";
        let mark =
            "INSERT INTO counters (name, value) VALUES ($1, $2) ON CONFLICT (name) DO NOTHING";
        let abandon = "DELETE FROM outbox WHERE peer = $1 AND due_at < $2";
        let marks = self.read().await?.all::<(String, i64)>(sql!(find)).await?;
        let mut marks: HashMap<String, i64> = marks.into_iter().collect();
        for peer in removed {
            let name = format!("removed/{peer}");
            let statement = match marks.remove(&name) {
                None => sql!(mark, &name, now),
                Some(since) if since < now - grace => sql!(abandon, peer, now - grace),
                Some(_) => continue,
            };
            self.change(statement).await?;
        }
        // These peers are back, or are owed nothing.
        for name in marks.into_keys() {
            self.change(sql!("DELETE FROM counters WHERE name = $1", &name)).await?;
        }
        Ok(())
    }
}

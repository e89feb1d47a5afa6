//! Named values that every gateway on the store must agree on.

use super::connection::Statement;
use super::database::Records;
use super::error::Stored;
use super::session::Query;

impl Records {
    pub async fn value(&self, name: &str) -> Stored<Option<Vec<u8>>> {
        let row = self
            .read()
            .await?
            .one(sql!("SELECT value FROM shared_values WHERE name = $1", name))
            .await?;
        Ok(row.map(|(value,)| value))
    }

    /// Stores the value unless the name already has one. Returns whether it was stored.
    pub async fn offer_value(
        &self,
        name: &str,
        value: &[u8],
        expires_at: Option<i64>,
    ) -> Stored<bool> {
        let mut session = self.write().await?;
        let text = "INSERT INTO shared_values (name, value, expires_at) VALUES ($1, $2, $3) ON CONFLICT (name) DO NOTHING";
        let first = session.execute(sql!(text, name, value, expires_at)).await?;
        session.commit().await.map(|()| first)
    }

    /// Does nothing unless the name still has the value `old`.
    pub async fn replace_value(&self, name: &str, old: &[u8], new: &[u8]) -> Stored {
        let text = "UPDATE shared_values SET value = $3 WHERE name = $1 AND value = $2";
        self.change(sql!(text, name, old, new)).await.map(drop)
    }

    pub async fn sweep_values(&self, now: i64) -> Stored {
        self.change(sql!("DELETE FROM shared_values WHERE expires_at < $1", now)).await.map(drop)
    }

    /// Runs one statement in a transaction of its own, on a full disk too. Returns whether any row
    /// changed.
    pub(super) async fn change(&self, statement: Query<'static>) -> Stored<bool> {
        self.change_all([statement]).await
    }

    /// The same for several statements, which share the transaction.
    pub(super) async fn change_all<const N: usize>(
        &self,
        statements: [Query<'static>; N],
    ) -> Stored<bool> {
        let statements =
            &statements.into_iter().map(Statement::new).collect::<Result<Vec<_>, _>>()?;
        self.despite_full_disk(|mut session| async move {
            let mut changed = false;
            for statement in statements {
                changed |= session.execute(statement.query()).await?;
            }
            session.commit().await.map(|()| changed)
        })
        .await
    }
}

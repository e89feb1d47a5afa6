//! With `TEST_REDIS` and `TEST_POSTGRES` set, each gateway keeps its state in those servers.

use sqlx::{AnyConnection, AssertSqlSafe, Connection};

pub struct SharedStore {
    name: String,
    redis: String,
    pub postgres: String,
}

impl SharedStore {
    /// A namespace and a schema of its own.
    pub async fn create() -> Option<Self> {
        let (redis, server) =
            (std::env::var("TEST_REDIS").ok()?, std::env::var("TEST_POSTGRES").unwrap());
        let name = format!("test_{}", rand::random::<u64>());
        sqlx::any::install_default_drivers();
        let mut connection = AnyConnection::connect(&server).await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(format!("CREATE SCHEMA {name}")))
            .execute(&mut connection)
            .await
            .unwrap();
        Some(Self { postgres: format!("{server}?options=-csearch_path%3D{name}"), name, redis })
    }

    pub fn table(&self) -> String {
        let Self { name, redis, postgres } = self;
        format!(
            "[store]\nredis = '{redis}'\nredis_namespace = '{name}'\nredis_timeout = 20\npostgres = '{postgres}'\npostgres_timeout = 25\n"
        )
    }
}

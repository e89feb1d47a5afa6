//! One multiplexed connection, to a server or to a cluster.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, FromRedisValue, InfoDict,
    RedisResult, ScriptInvocation, TlsCertificates,
};

/// A script's keys must share a slot, so a cluster's keys are spread over this many lanes.
const CLUSTER_LANES: u8 = 32;

#[derive(Clone)]
pub struct RedisSettings {
    /// One server, or some nodes of a cluster.
    pub nodes: Vec<ConnectionInfo>,
    /// PEM, in place of the system's authorities.
    pub ca: Option<String>,
    pub namespace: String,
    pub timeout: Duration,
}

pub struct Link {
    connection: Connection,
    namespace: String,
    timeout: Duration,
}

#[derive(Clone)]
enum Connection {
    Server(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Link {
    pub async fn open(settings: &RedisSettings) -> Result<Self, String> {
        let mut failure = String::new();
        for node in &settings.nodes {
            match Self::open_at(node, settings).await {
                Ok(connection) => {
                    return Ok(Self {
                        connection,
                        namespace: settings.namespace.clone(),
                        timeout: settings.timeout,
                    });
                }
                Err(why) => failure = format!("{}: {why}", node.addr()),
            }
        }
        Err(failure)
    }

    async fn open_at(
        node: &ConnectionInfo,
        settings: &RedisSettings,
    ) -> Result<Connection, String> {
        let (timeout, is_tls) =
            (settings.timeout, matches!(node.addr(), ConnectionAddr::TcpTls { .. }));
        let tcp = TcpSettings::default().set_nodelay(true);
        let node = node.clone().set_tcp_settings(tcp.clone());
        let trust = settings
            .ca
            .clone()
            .filter(|_| is_tls)
            .map(|ca| TlsCertificates { client_tls: None, root_cert: Some(ca.into()) });
        let (server, info) = bounded(timeout, async {
            let client = trust.clone().map_or_else(
                || Client::open(node.clone()),
                |trust| Client::build_with_tls(node.clone(), trust),
            )?;
            let config = AsyncConnectionConfig::new()
                .set_connection_timeout(Some(timeout))
                .set_response_timeout(Some(timeout));
            let mut server = client.get_multiplexed_async_connection_with_config(&config).await?;
            let info: InfoDict = redis::cmd("INFO").query_async(&mut server).await?;
            Ok((server, info))
        })
        .await?;
        if info.get::<u8>("cluster_enabled") != Some(1) {
            return Ok(Connection::Server(server));
        }
        let builder = ClusterClient::builder(settings.nodes.clone())
            .connection_timeout(timeout)
            .response_timeout(timeout)
            .tcp_settings(tcp)
            .retries(3);
        let builder = trust.into_iter().fold(builder, |builder, trust| builder.certs(trust));
        bounded(timeout, async { builder.build()?.get_async_connection().await })
            .await
            .map(Connection::Cluster)
    }

    pub fn lanes(&self) -> u8 {
        if matches!(self.connection, Connection::Cluster(_)) { CLUSTER_LANES } else { 1 }
    }

    /// A key in the lane that `spread` falls into.
    pub fn key(&self, spread: u8, name: &str) -> String {
        format!("{}:{{{}}}:{name}", self.namespace, spread % self.lanes())
    }

    pub async fn run<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, String> {
        match self.connection.clone() {
            Connection::Server(mut connection) => {
                bounded(self.timeout, script.invoke_async(&mut connection)).await
            }
            Connection::Cluster(mut connection) => {
                bounded(self.timeout, script.invoke_async(&mut connection)).await
            }
        }
    }
}

async fn bounded<T>(
    patience: Duration,
    call: impl Future<Output = RedisResult<T>>,
) -> Result<T, String> {
    let outcome = tokio::time::timeout(patience, Box::pin(call))
        .await
        .map_err(|_| "it did not answer in time")?;
    outcome.map_err(|error| error.to_string())
}

//! `[[listen]]`.

use std::net::SocketAddr;
use std::sync::Arc;

use rustls::ServerConfig;

use crate::settings::{FromValue, Table, Value};
use crate::tls;

pub struct Listener {
    pub address: SocketAddr,
    pub tls: Option<Arc<ServerConfig>>,
}

pub(super) fn read(root: &mut Table, ask_for_certificate: bool) -> Option<Vec<Listener>> {
    let Some(listeners) = root.value("listen") else {
        return root.itself().fail("no listener; add [[listen]] with address = \"127.0.0.1:8080\"");
    };
    let mut taken = Vec::new();
    listeners.each(|value| {
        let mut table = value.table()?;
        let tls = table.value("tls").and_then(|value| {
            let identity = tls::load_identity(&mut value.table()?)?;
            value.check(tls::server_config(identity, ask_for_certificate)).map(Arc::new)
        });
        let value = table.require("address", "\"127.0.0.1:8080\"")?;
        let address: SocketAddr = value.parse()?;
        if address.port() != 0 && taken.contains(&address) {
            return value.fail("another listener has this address; change one");
        }
        taken.push(address);
        Some(Listener { address, tls })
    })
}

impl FromValue for SocketAddr {
    fn from_value(value: &Value) -> Option<Self> {
        let address = value.as_str().map(|text| text.replace("localhost:", "127.0.0.1:").parse());
        address.and_then(Result::ok).or_else(|| {
            value.fail("write an IP address and a port, such as \"127.0.0.1:8080\" or \"[::]:443\"")
        })
    }
}

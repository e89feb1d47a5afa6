//! The `[exchange]` table.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::courier::{Courier, Destination};
use super::folder::{self, WatchedFolder};
use super::inbox::{self, Inbox, Names};
use super::node::{self, Node, check_name};
use super::odim::{ElevationAngles, Filter, OdimReader, Sources};
use super::peer::{self, Peer};
use super::selection::{self, Selection, Subscription, WATCH};
use crate::auth::Allow;
use crate::services::source_names::SourceNames;
use crate::settings::{HasSchema, List, Map, OrOff, Schema, Size, Table, keys};

keys! {
    mod keys {
        /// Limits the size of one file.
        max_file: Size = default("32MiB");
        /// An upload must have one of these media types, or it gets 415.
        content_types: List<String> = described("any");
        /// These callers may see all files. Write each as `"source:subject"` or `"source:*"`.
        readers: List<String>;
        /// These callers may use the monitoring routes, as `readers` also may. Write them as in
        /// `readers`.
        monitors: List<String>;
        /// Stored files are removed once they are older than this.
        max_age: OrOff<Duration> = default("30d");
        /// When the stored files together exceed this size, the oldest are removed.
        max_total: Size = default("10GiB");
        /// Uploads get 507 once the stored files reach this size. Files that have not yet been
        /// delivered count towards it.
        quota: Size = described("twice `max_total`");
        /// A file that a peer refuses is retried for this long, and then set aside.
        set_aside_after: Duration = default("1h");
        /// Names the registry of radars, `odim_source.xml`. Files from radars that it does not list
        /// get 406.
        sources: Sources;
        /// How long a radar file's attributes are remembered, to find duplicates.
        duplicate_window: Duration = default("7d");
        /// How long each arrival is kept for the monitoring routes.
        statistics_age: Duration = default("48h");
        /// Each file is also delivered to this folder.
        inbox: PathBuf;
        /// Files in `inbox` are named by this [name pattern](odim.md#names). A table gives one for
        /// each object type, and a `default`.
        inbox_name: Names = described("its time and id");
        /// Only files that match this filter go to `inbox`. Give [baltrad's JSON](odim.md#filters),
        /// or the path of a file that holds it.
        inbox_filter: Filter = described("all files");
        /// These elevation angles get a letter in OPERA file names. Give one list, or a table with
        /// a list for each radar and a `default`.
        elevation_angles: ElevationAngles;
        /// Defines more inbox folders, each with its own file names and filter.
        inboxes: Map<InboxTable>;
        /// Defines which files are accepted from which senders. With no subscriptions, every file
        /// is accepted.
        subscriptions: Map<selection::subscription_keys::Table>;
        /// Files are relayed to these peers, listed by node name.
        peers: Map<PeerTable>;
        /// The service takes files from these folders. Each entry's name stands for the sender of
        /// its files.
        watch: Map<folder::keys::Table>;
    }
}

enum InboxTable {}

impl HasSchema for InboxTable {
    const SCHEMA: Schema = Schema::Table(&[inbox::keys::ALL, selection::keys::ALL]);
}

enum PeerTable {}

impl HasSchema for PeerTable {
    const SCHEMA: Schema = Schema::Table(&[peer::keys::ALL, selection::keys::ALL]);
}

pub struct Exchange {
    pub(super) node: Node,
    pub(super) max_file: u64,
    pub(super) max_age: Option<Duration>,
    pub(super) max_total: u64,
    pub(super) quota: u64,
    pub(super) duplicate_window: Duration,
    pub(super) statistics_age: Duration,
    /// The media types that are accepted. An empty list accepts every type.
    pub(super) content_types: Vec<String>,
    pub(super) readers: Allow,
    pub(super) monitors: Allow,
    /// Set if any key needs a file's attributes. Otherwise a file is only bytes.
    pub(super) odim: Option<OdimReader>,
    /// Never empty.
    pub(super) subscriptions: Vec<Subscription>,
    pub(super) couriers: Vec<Courier>,
    pub(super) watched: Vec<WatchedFolder>,
}

impl HasSchema for Exchange {
    const SCHEMA: Schema = Schema::Table(&[keys::ALL, node::keys::ALL]);
}

impl Exchange {
    pub fn load(table: &mut Table, sources: SourceNames) -> Self {
        let reader = OdimReader { sources: table.optional(&keys::sources).map(Arc::new) };
        let watched = table.entries(&keys::watch);
        let watched_names: Vec<_> = watched.iter().map(|(name, _)| *name).collect();
        let mut subscriptions: Vec<_> = table
            .entries(&keys::subscriptions)
            .iter()
            .filter_map(|(name, value)| Subscription::load(name, value, sources, &watched_names))
            .collect();
        let (node, mut couriers) = load_destinations(table, &reader, &subscriptions);
        if subscriptions.is_empty() {
            subscriptions.push(Subscription::default());
        }
        if let Some((_, value)) = watched.first().filter(|_| sources.0.contains(&WATCH)) {
            value.error("watched folders are the source `watch`; rename [auth.watch]");
        }
        let inboxes: Vec<_> = couriers.iter().filter_map(Courier::inbox).collect();
        let folders: Vec<_> = inboxes.iter().map(|inbox| &*inbox.folder).collect();
        let watched: Vec<_> = watched
            .iter()
            .filter_map(|(name, value)| WatchedFolder::load(name, value, &folders))
            .flatten()
            .collect();
        let needs_attributes = reader.sources.is_some()
            || inboxes.iter().any(|inbox| inbox.names.is_some())
            || couriers.iter().any(|courier| courier.selection.filter.is_some())
            || subscriptions.iter().any(|subscription| subscription.filter.is_some());
        for courier in &mut couriers {
            if let Destination::Inbox(inbox) = &mut courier.destination {
                inbox.watched = watched.iter().filter_map(|one| one.below(&inbox.folder)).collect();
            }
        }
        let max_total = table.get(&keys::max_total).0;
        let content_types = table.optional(&keys::content_types).unwrap_or_default().0;
        let mut callers =
            |key| table.value(key).and_then(|value| sources.callers(&value)).unwrap_or_default();
        Self {
            node,
            readers: callers(&keys::readers),
            monitors: callers(&keys::monitors),
            max_file: table.get(&keys::max_file).0,
            max_age: table.get(&keys::max_age).0,
            max_total,
            quota: table
                .optional(&keys::quota)
                .map_or(max_total.saturating_mul(2), |Size(size)| size),
            duplicate_window: table.get(&keys::duplicate_window),
            statistics_age: table.get(&keys::statistics_age),
            content_types: content_types.iter().map(|kind| kind.to_ascii_lowercase()).collect(),
            odim: needs_attributes.then_some(reader),
            subscriptions,
            watched,
            couriers,
        }
    }

    pub(super) fn has_peers(&self) -> bool {
        self.couriers.iter().any(|courier| courier.inbox().is_none())
    }
}

/// Reads the inboxes, then the peers, and how this node appears to those.
fn load_destinations(
    table: &mut Table,
    reader: &OdimReader,
    subscriptions: &[Subscription],
) -> (Node, Vec<Courier>) {
    let set_aside_after = table.get(&keys::set_aside_after);
    let angles = Arc::new(table.optional(&keys::elevation_angles).unwrap_or_default());
    let courier =
        |name, destination, selection| Courier::new(name, destination, selection, set_aside_after);
    let mut couriers = Vec::new();

    let (names, filter) = (table.optional(&keys::inbox_name), table.optional(&keys::inbox_filter));
    let folder = table.require_if(names.is_some() || filter.is_some(), &keys::inbox, "\"inbox\"");
    if let Some(folder) = folder.and_then(|value| value.parse()) {
        let inbox = Inbox {
            folder,
            names,
            angles: Arc::clone(&angles),
            reader: reader.clone(),
            watched: Vec::new(),
        };
        couriers.push(courier(String::new(), Destination::Inbox(inbox), Selection::of(filter)));
    }
    for (name, value) in table.entries(&keys::inboxes) {
        if name == "default" {
            value.error("logs and metrics call `inbox` by this name; choose another");
        }
        let Some(mut table) = value.table() else { continue };
        let selection = Selection::load(&mut table, subscriptions);
        let inbox = Inbox::load(&mut table, &angles, reader).map(Destination::Inbox);
        couriers.extend(inbox.map(|inbox| courier(format!("inbox:{name}"), inbox, selection)));
    }

    let peers = table.entries(&keys::peers);
    let needs_key = peers.iter().any(|(_, value)| Peer::needs_node_key(value));
    let node = Node::load(table, !peers.is_empty(), needs_key);
    for (name, value) in peers {
        let Some((name, mut table)) = check_name(name, &value).zip(value.table()) else { continue };
        let selection = Selection::load(&mut table, subscriptions);
        let peer = Peer::load(&mut table, &node).map(Destination::Peer);
        couriers.extend(peer.map(|peer| courier(name, peer, selection)));
    }
    (node, couriers)
}

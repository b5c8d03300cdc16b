//! The ways to serve a far site, each with its stores and its link.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use pgchorus_tests::{Cluster, Contents, Db, Node, wait_for};
use tokio::net::TcpListener;
use tpcw::browser::Target;
use tpcw::store::Store;

use crate::link::Link;
use crate::servers::{Plain, Template, dsn, loopback};

/// Three voters in the main site, and one node in the far site.
const SITES: &str = "3,1";
/// A standby finds all of the log however far behind it is, and gets whole pages compressed.
const PRIMARY_SETTINGS: &str = "wal_keep_size = 1GB\nwal_compression = on";

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Central,
    LazyByStatement,
    LazyByRequest,
    Seq,
    Hybrid,
    Invalidation,
    Cache,
}

impl Kind {
    /// All but the cache node, which has a section of its own.
    pub const ALL: [Self; 6] = [
        Self::Central,
        Self::LazyByStatement,
        Self::LazyByRequest,
        Self::Seq,
        Self::Hybrid,
        Self::Invalidation,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Central => "Central",
            Self::LazyByStatement => "Lazy, by statement",
            Self::LazyByRequest => "Lazy, by request",
            Self::Seq => "SEQ",
            Self::Hybrid => "HYBRID",
            Self::Invalidation => "Invalidation",
            Self::Cache => "Cache node",
        }
    }

    pub fn is_ours(self) -> bool {
        matches!(self, Self::Seq | Self::Hybrid | Self::Invalidation)
    }
}

enum Database {
    Central(Plain),
    Lazy { primary: Plain, standby: Plain },
    Cluster(Cluster),
}

pub struct System {
    pub kind: Kind,
    pub link: Link,
    pub far: Target,
    pub main: Vec<Target>,
    pub stores: Vec<Arc<Store>>,
    database: Database,
}

/// Attempts at writing transactions so far.
#[derive(Clone, Copy, Default)]
pub struct Attempts {
    pub all: u64,
    /// Those that a store had to repeat.
    pub repeated: u64,
    /// Those that a node ran again, unseen by the store.
    pub replayed: u64,
}

impl System {
    pub async fn start(kind: Kind, template: &Template) -> Self {
        let (link, mut stores) = (Link::default(), Vec::new());
        let mut store = async |dsn: &str| {
            let store = Store::open(dsn.parse().expect("a connection string")).await;
            let store = store.expect("the store opens");
            let listener = TcpListener::bind(loopback(0)).await.expect("a free port");
            let address = listener.local_addr().expect("a listener has an address");
            tokio::spawn(store.clone().serve(listener));
            stores.push(store);
            address
        };
        if kind == Kind::Cache {
            let cluster = template.cached_cluster().await;
            let (node, cache) = (cluster.node(0), cluster.cache(0));
            cache.set_upstreams(&[(node, link.to(node.peer_address()))]);
            cache.restart().await;
            let (main, far) = (vec![store(&node.dsn).await.into()], store(&cache.dsn).await.into());
            return Self { kind, link, far, main, stores, database: Database::Cluster(cluster) };
        } else if kind.is_ours() {
            let cluster = template.cluster(kind.name(), SITES, |node| rewire(node, &link)).await;
            let mut main = Vec::new();
            for node in cluster.nodes() {
                main.push(store(&node.dsn).await.into());
            }
            let far = main.pop().expect("the last node is the far one");
            return Self { kind, link, far, main, stores, database: Database::Cluster(cluster) };
        }

        let primary = template.plain(PRIMARY_SETTINGS).await;
        let (main, from_afar) =
            (store(&primary.dsn()).await, link.to(loopback(primary.server.port())));
        let updates = match kind {
            Kind::LazyByRequest => link.to(main),
            _ => store(&dsn(from_afar.port())).await,
        };
        let (reads, database) = if kind == Kind::Central {
            (updates, Database::Central(primary))
        } else {
            let standby = template.standby("far", from_afar).await;
            (store(&standby.dsn()).await, Database::Lazy { primary, standby })
        };
        Self {
            kind,
            link,
            far: Target { reads, updates },
            main: vec![main.into()],
            stores,
            database,
        }
    }

    pub async fn attempts(&self) -> Attempts {
        let mut attempts = Attempts::default();
        for store in &self.stores {
            attempts.all += store.attempts.load(Ordering::Relaxed);
            attempts.repeated += store.aborts.load(Ordering::Relaxed);
        }
        if let Database::Cluster(cluster) = &self.database {
            for node in cluster.nodes() {
                attempts.replayed += node.metric("replays").await;
            }
        }
        Attempts { all: attempts.all + attempts.replayed, ..attempts }
    }

    /// A cache node's hits and misses so far.
    pub async fn look_ups(&self) -> [u64; 2] {
        match (&self.database, self.kind) {
            (Database::Cluster(cluster), Kind::Cache) => {
                let cache = cluster.cache(0);
                [cache.metric("cache_hits").await, cache.metric("cache_misses").await]
            }
            _ => [0; 2],
        }
    }

    /// Waits until every server has every commit, and returns their addresses.
    pub async fn catch_up(&self) -> Vec<String> {
        match &self.database {
            Database::Central(server) => vec![server.dsn()],
            Database::Lazy { primary, standby } => {
                let (source, copy) = (primary.dsn(), standby.dsn());
                let end =
                    Db::connect(&source).await.value("SELECT pg_current_wal_flush_lsn()").await;
                let (db, has_all) = (
                    Db::connect(&copy).await,
                    format!("SELECT pg_last_wal_replay_lsn() >= '{end}'"),
                );
                wait_for("the standby to catch up", async || db.holds(&has_all).await).await;
                vec![source, copy]
            }
            Database::Cluster(cluster) => {
                cluster.settle().await;
                cluster.nodes().iter().map(|node| node.backend_dsn.clone()).collect()
            }
        }
    }

    /// Asserts that all servers are equal, pass `tpcw check`, and hold this many orders and customers.
    pub async fn assert_sound(&self, census: (i64, i64)) {
        let (name, servers) = (self.kind.name(), self.catch_up().await);
        if servers.len() > 1 {
            let contents = join_all(servers.iter().map(|dsn| Contents::of(dsn))).await;
            for other in &contents[1..] {
                other.assert_equals(&contents[0], &format!("a server of {name} against its first"));
            }
        }
        let checked = tpcw::database::check(servers[0].parse().expect("a connection string")).await;
        for (condition, breaches) in checked.expect("the conditions can be checked") {
            assert_eq!(breaches, 0, "{name}: {condition}");
        }
        let found = self.stores[0].census().await.expect("the store counts");
        assert_eq!(found, census, "{name}: orders and customers, against those acknowledged");
    }
}

/// Makes a node dial those of the other site through the link.
fn rewire(node: &Node, link: &Link) {
    let text = std::fs::read_to_string(&node.config).expect("the node has a configuration");
    let mut config: toml::Table = text.parse().expect("it is TOML");
    for other in config["nodes"].as_array_mut().expect("it lists the nodes") {
        if other["site"].as_str() != Some(&node.site) {
            let address = other["address"].as_str().and_then(|it| it.parse::<SocketAddr>().ok());
            other["address"] = link.to(address.expect("a node has an address")).to_string().into();
        }
    }
    node.edit_config(&config.to_string());
}

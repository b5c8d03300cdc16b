//! A node's configuration, loaded from one TOML file and validated.

mod cache;
mod certificates;
mod database;
mod error;
mod file;
mod freshness;
mod live;
mod reload;
mod section;
mod text;
mod values;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use protocols::NodeId;

use crate::tls::{self, TlsError};

pub use cache::{CacheConfig, CacheLimits, Upstream};
pub use certificates::{Certificates, DatabaseTls, Identity, PeerTls};
pub use database::parse_dsn;
pub use error::ConfigError;
pub use freshness::Freshness;
pub use live::Live;
pub use text::read_text;
pub use values::{is_loopback, parse_duration, parse_name, split_address};

/// The version of the file's layout.
pub const FORMAT: i64 = 1;
/// The most nodes in a cluster, and the greatest node id: sequences are dealt out in this many lanes.
pub const MAX_NODES: u16 = 16;

/// What a configuration file describes.
#[derive(Clone, Debug)]
pub enum Role {
    Full(Box<Config>),
    Cache(Box<CacheConfig>),
}

impl Role {
    pub fn limits(&self) -> Limits {
        match self {
            Self::Full(config) => config.limits.get(),
            Self::Cache(config) => config.limits.get(),
        }
    }
}

/// Everything a node with a database needs to know. Paths are absolute.
#[derive(Clone, Debug)]
pub struct Config {
    /// The cluster's id. Peers and databases with another one are refused.
    pub cluster: String,
    /// This node, which is also in `nodes`.
    pub node: Member,
    pub nodes: Vec<Member>,
    /// Under HYBRID it only marks its site as the main one.
    pub sequencer: NodeId,
    pub protocol: Protocol,
    /// The default of `chorus.freshness`.
    pub freshness: Freshness,
    /// Where clients connect.
    pub listen: SocketAddr,
    pub peer_listen: SocketAddr,
    pub http_listen: Option<SocketAddr>,
    /// Holds the log and spooled writesets.
    pub data_dir: PathBuf,
    pub database: Database,
    pub clients: Clients,
    pub peers: Peers,
    pub limits: Live<Limits>,
}

/// One node of the cluster.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Member {
    /// Also the DNS name in the node's peer certificate.
    pub name: String,
    pub id: NodeId,
    pub site: String,
    /// The node's peer port as `host:port`, as seen from this node.
    pub address: String,
}

/// How commits are certified and ordered.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    clap::ValueEnum,
    serde::Serialize,
    serde::Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    /// One sequencer certifies and orders every commit.
    #[default]
    Seq,
    /// The main site's nodes elect the sequencer and replicate its log, and other sites have relays.
    Hybrid,
    /// Every writer asks all nodes itself, and a read anywhere sees every acknowledged commit.
    Invalidation,
}

impl Protocol {
    /// As the configuration file spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Seq => "seq",
            Self::Hybrid => "hybrid",
            Self::Invalidation => "invalidation",
        }
    }
}

/// The PostgreSQL database behind this node.
#[derive(Clone, Debug)]
pub struct Database {
    /// A superuser's login, with exactly one host (TCP or Unix socket) and one port.
    pub postgres: tokio_postgres::Config,
    pub name: String,
    pub tls: Option<Certificates<DatabaseTls>>,
}

/// Who may connect as a client, and how.
#[derive(Clone, Debug, Default)]
pub struct Clients {
    pub tls: Option<Certificates<Identity>>,
    pub require_tls: bool,
    /// Admits remote clients whom PostgreSQL did not ask for a password.
    pub allow_unchallenged: bool,
}

/// How links between nodes are protected.
#[derive(Clone, Debug, Default)]
pub struct Peers {
    pub tls: Option<Certificates<PeerTls>>,
    /// Permits links without TLS beyond loopback.
    pub allow_plaintext: bool,
}

impl Peers {
    pub fn load(&self) -> Result<Option<Live<tls::Peers>>, TlsError> {
        self.tls.as_ref().map(Certificates::load).transpose()
    }
}

/// The bounds on what clients may use, and on how long a node waits. Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub max_connections: usize,
    /// From accepting a connection to the end of its authentication.
    pub login_timeout: Duration,
    /// One protocol message from a client that has logged in.
    pub max_message_size: usize,
    /// What one transaction may change.
    pub max_writeset_size: u64,
    /// How long a commit waits without contact to the sequencer.
    pub commit_timeout: Duration,
    /// How long a certified commit waits for its turn on its own node.
    pub apply_timeout: Duration,
    /// How long a transaction may block the applier before its backend is terminated.
    pub blocker_timeout: Duration,
    /// How long a request waits for reservations, and goes on being replayed.
    pub reserve_timeout: Duration,
    /// How long open transactions get to end when the node is told to stop.
    pub drain_timeout: Duration,
    /// How long a committed request id is remembered.
    pub request_retention: Duration,
    /// How much log is kept for nodes that are behind.
    pub max_log_size: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: 2000,
            login_timeout: Duration::from_secs(60),
            // PostgreSQL's own bound, so that by default no message is refused that it accepts.
            max_message_size: 1 << 30,
            max_writeset_size: 4 << 30,
            commit_timeout: Duration::from_secs(10),
            apply_timeout: Duration::from_secs(600),
            blocker_timeout: Duration::from_secs(5),
            reserve_timeout: Duration::from_secs(10),
            drain_timeout: Duration::from_secs(5),
            request_retention: Duration::from_secs(3600),
            max_log_size: 16 << 30,
        }
    }
}

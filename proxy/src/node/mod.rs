//! A running node: it recovers its database, follows the commit order, and serves clients.

mod blockers;
mod builds;
mod caches;
mod desk;
mod freshness;
mod holdings;
mod hot_spots;
mod members;
mod notify;
mod purities;
mod queue;
mod registry;
mod repair;
mod replacement;
mod requests;
mod runtime;
mod supervisor;
mod term;
mod tickets;
mod token;
mod unlogged;
mod vocabulary;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use protocols::Position;
use tokio::sync::{Notify, watch};

pub use self::blockers::Rivals;
pub use self::holdings::Holdings;
pub use self::hot_spots::HotSpots;
pub use self::notify::{MAX_CHANNELS, Notifier, Subscription};
pub(crate) use self::supervisor::listen;
pub use self::supervisor::run;
pub use self::term::Term;
pub use self::tickets::{Ticket, Turn};
pub use self::token::Lineage;
pub use self::vocabulary::Vocabulary;
use crate::cluster::{Cluster, ClusterError, Entry};
use crate::config::Config;
use crate::login::{Gate, GateError};
use crate::metrics::Metrics;
use crate::tls::TlsError;

/// Why a node cannot start or go on.
#[derive(Debug, thiserror::Error)]
pub enum NodeError {
    #[error("cannot listen on {address}: {source}. Stop what uses the port, or change `{key}`.")]
    Listen { address: SocketAddr, key: &'static str, source: std::io::Error },
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Gate(#[from] GateError),
    #[error(transparent)]
    Database(#[from] sql_triggers::Error),
    #[error("the connection to PostgreSQL was lost")]
    DatabaseLost,
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    #[error("{}", crate::membership::Denial::Removed)]
    Removed,
    #[error("cannot register the metrics: {0}")]
    Metrics(#[from] prometheus::Error),
    #[error("a sequencer was promoted")]
    Reappointed,
}

impl NodeError {
    /// Whether the remedy is in the configuration file.
    pub fn is_configuration(&self) -> bool {
        match self {
            Self::Listen { .. } | Self::Tls(_) | Self::Gate(_) | Self::Removed => true,
            Self::Database(error) => error.is_configuration(),
            Self::Cluster(error) => error.is_configuration(),
            Self::DatabaseLost | Self::Metrics(_) | Self::Reappointed => false,
        }
    }

    /// Whether recovering the database again may help.
    fn is_transient(&self) -> bool {
        match self {
            Self::Database(error) => error.is_transient(),
            other => matches!(other, Self::DatabaseLost),
        }
    }
}

/// What lasts as long as the process. What lasts as long as one run of PostgreSQL is a [`Term`].
pub struct Node {
    pub config: Config,
    pub cluster: Cluster,
    pub gate: Gate,
    pub metrics: Arc<Metrics>,
    pub notifier: Notifier,
    pub(crate) marks: crate::verify::Marks,
    pub hot_spots: HotSpots,
    applied: watch::Sender<Position>,
    /// Somebody has begun to wait for `applied`.
    awaited: Notify,
    /// The last position whose commit has been started.
    exposed: AtomicU64,
    /// The last of those that changes the schema or a role.
    catalog_changed: AtomicU64,
    confirmations: watch::Sender<freshness::Confirmations>,
    pub lineage: Lineage,
}

impl Node {
    /// A position up to which every commit is visible in the database.
    pub fn applied(&self) -> Position {
        *self.applied.borrow()
    }

    /// A position beyond which no commit is visible in the database.
    pub fn visible(&self) -> Position {
        Position::from_raw(self.exposed.load(Ordering::SeqCst)).max(self.applied())
    }

    /// The same number at two moments means the same catalogs in between. `None` during a change.
    pub fn catalog_edition(&self) -> Option<Position> {
        let applied = self.applied();
        let changed = Position::from_raw(self.catalog_changed.load(Ordering::SeqCst));
        (changed <= applied).then_some(changed)
    }

    fn expose(&self, entries: &[Entry]) {
        for entry in entries {
            if sql_triggers::caching::changes_catalog(entry.keys()) {
                self.catalog_changed.fetch_max(entry.position.raw(), Ordering::SeqCst);
            }
            self.exposed.fetch_max(entry.position.raw(), Ordering::SeqCst);
        }
    }

    pub async fn has_applied(&self, position: Position) {
        if self.applied() >= position {
            return;
        }
        let mut applied = self.applied.subscribe();
        self.awaited.notify_waiters();
        // The sender is `self`, so the channel cannot close.
        let _ = applied.wait_for(|applied| *applied >= position).await;
    }

    /// Resolves once somebody is in [`Self::has_applied`].
    async fn is_awaited(&self) {
        let begun = self.awaited.notified();
        if self.applied.receiver_count() == 0 {
            begun.await;
        }
    }

    pub fn note_applied(&self, position: Position) {
        self.applied.send_modify(|applied| *applied = position.max(*applied));
        self.publish_position();
    }

    /// A crash of PostgreSQL can take it back to an earlier position.
    fn resume_from(&self, position: Position) {
        self.applied.send_replace(position);
        self.publish_position();
    }

    fn publish_position(&self) {
        self.metrics.applied_position.set(i64::try_from(self.applied().raw()).unwrap_or(i64::MAX));
    }
}

//! This node's part in the cluster: the one interface behind which the protocols differ.
//!
//! Sessions submit writesets here, and the applier reads the ordered stream. The rules are in the
//! `protocols` crate; this module gives them sockets, clocks and a disk.

mod body;
mod dial;
mod directory;
mod downlink;
mod entry;
mod errand;
mod error;
mod feed;
mod follower;
mod halt;
mod hybrid;
mod invalidation;
mod link;
mod listener;
mod locks;
mod log;
mod offline;
mod patience;
mod replies;
mod role;
mod sequencer;
mod spool;
mod start;
mod upkeep;
mod uplink;
mod validity;

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use protocols::{Key, MAX_KEYS, NodeId, Position, Request, Starts, Submission, Ticket, TxnId};
use tokio::task::JoinHandle;

pub use self::body::{Body, BodyBuilder, BodyError};
use self::directory::Directory;
pub use self::directory::write_whole;
pub use self::entry::Entry;
pub use self::errand::{Channel, ChannelError, Errand};
pub use self::error::ClusterError;
use self::halt::Halt;
use self::hybrid::Hybrid;
use self::invalidation::Invalidation;
pub use self::locks::{HeldLock, LockLease, NotLocked};
use self::log::Log;
pub use self::log::Reader;
pub use self::offline::{Extent, Offline};
use self::replies::Replies;
use self::role::Role;
pub use self::upkeep::SchemaHold;
use self::upkeep::Upkeep;
use crate::config::{Config, Live, Member};
use crate::metrics::Metrics;

/// What became of a submitted writeset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Committed(Position),
    /// It lost, and will never commit. Apply up to `winner` before retrying.
    Conflict {
        winner: Position,
    },
    /// Another node has reserved its keys. It will never commit, but can be submitted anew.
    Reserved,
    /// It never reached certification, and will never commit.
    Unreachable,
    /// Contact was lost after it was sent. If it committed, it will appear in the stream.
    Unknown,
}

/// A handle on the node's log and links. They stop when the last clone is dropped.
#[derive(Clone)]
pub struct Cluster(Arc<Running>);

struct Running {
    role: Role,
    hybrid: Option<Arc<Hybrid>>,
    run: u64,
    /// Numbers both transactions and tickets.
    serial: AtomicU64,
    locks: locks::Locks,
    task: tokio::sync::Mutex<Option<JoinHandle<()>>>,
}

/// What both roles and all their links need.
struct Shared {
    config: Config,
    fingerprint: [u8; 16],
    applied_at_start: Position,
    /// The number of the promotion that this run follows, or 0.
    epoch: u64,
    metrics: Arc<Metrics>,
    tls: Option<Live<crate::tls::Peers>>,
    dir: Directory,
    spool_dir: Arc<Path>,
    log: Arc<Log>,
    replies: Replies,
    halt: Halt,
    upkeep: Upkeep,
}

impl Shared {
    fn body(&self) -> BodyBuilder {
        BodyBuilder::new(self.spool_dir.clone(), self.config.limits.get().max_writeset_size)
    }

    /// For what is certified, and so must be taken whatever this node's own limit is.
    fn certified_body(&self) -> BodyBuilder {
        BodyBuilder::new(self.spool_dir.clone(), u64::MAX)
    }

    fn cannot_spool(&self, error: &BodyError) -> ClusterError {
        ClusterError::Disk { path: self.dir.spool(), cause: error.to_string() }
    }

    fn member(&self, id: NodeId) -> Option<Member> {
        self.members().into_iter().find(|member| member.id == id)
    }
}

impl Cluster {
    /// Opens the log and the peer port. Links are made in the background.
    pub async fn start(
        config: &Config,
        metrics: Arc<Metrics>,
        fingerprint: [u8; 16],
        database_position: Position,
    ) -> Result<Self, ClusterError> {
        Self::start_in_epoch(config, metrics, fingerprint, database_position, 0).await
    }

    /// Like [`Self::start`], after the promotion with that number.
    pub async fn start_in_epoch(
        config: &Config,
        metrics: Arc<Metrics>,
        fingerprint: [u8; 16],
        database_position: Position,
        epoch: u64,
    ) -> Result<Self, ClusterError> {
        let (role, hybrid, task) =
            start::start(config, metrics, fingerprint, database_position, epoch).await?;
        let task = tokio::sync::Mutex::new(Some(tokio::spawn(task)));
        Ok(Self(Arc::new(Running {
            role,
            hybrid,
            run: rand::random(),
            serial: AtomicU64::new(1),
            locks: locks::Locks::default(),
            task,
        })))
    }

    pub fn next_id(&self) -> TxnId {
        TxnId { node: self.shared().config.node.id, run: self.0.run, serial: self.next_serial() }
    }

    pub fn body(&self) -> BodyBuilder {
        self.shared().body()
    }

    /// Has a writeset certified, across lost links and restarts of the sequencer. Gives up after
    /// `commit_timeout` without contact, or `apply_timeout` in all.
    ///
    /// Dropping the future stops resubmission, but does not take back what was sent.
    pub async fn submit(&self, id: TxnId, starts: Starts, keys: Vec<Key>, body: Body) -> Outcome {
        if keys.len() > MAX_KEYS {
            tracing::warn!("dropped a writeset with more than {MAX_KEYS} keys");
            return Outcome::Unreachable;
        }
        if self.shared().upkeep.holds_back(&keys) {
            return Outcome::Conflict { winner: Position::START };
        }
        self.shared().metrics.writesets_submitted.inc();
        let submission = Submission { id, starts, keys, body: body.0 };
        match self.invalidation() {
            Some(invalidation) => invalidation.submit(submission).await,
            None => self.0.role.submit(submission).await,
        }
    }

    /// Follows the commits after a position.
    pub fn read(&self, after: Position) -> Reader {
        self.shared().log.read(after)
    }

    /// A position that covers every commit acknowledged anywhere before this call, or `None` if
    /// the sequencer did not answer within `commit_timeout`.
    pub async fn head(&self) -> Option<Position> {
        if let Some(invalidation) = self.invalidation() {
            return invalidation.valid(None).await;
        }
        let ticket = Ticket(self.next_serial());
        let patience = self.shared().config.limits.get().commit_timeout;
        self.0.role.ask(ticket, Request::Head(ticket), patience).await
    }

    /// The end of this node's log.
    pub fn received(&self) -> Position {
        self.shared().log.end()
    }

    /// This node's database is durable up to here. Logs are purged below what all nodes flushed.
    pub fn flushed(&self, position: Position) {
        self.0.role.flushed(position);
    }

    /// Holds off other nodes' commits that these keys would lose to, and makes their reservations
    /// wait, or returns `None` after `reserve_timeout`. A further reservation under the same
    /// id also covers the earlier ones.
    ///
    /// Only an aid to liveness: it ends with this node's link, and certification never relies on it.
    pub async fn reserve(&self, id: TxnId, mut keys: Vec<Key>) -> Option<Reservation> {
        keys.truncate(MAX_KEYS);
        let ticket = Ticket(self.next_serial());
        // Made first, so that a request that times out or is cancelled is withdrawn too.
        let (role, invalidation) = (self.0.role.clone(), self.invalidation().cloned());
        let mut held = Reservation { role, invalidation, ticket, position: Position::START };
        let patience = self.shared().config.limits.get().reserve_timeout;
        let request = Request::Reserve { ticket, id, keys: keys.clone() };
        held.position = self.0.role.ask(ticket, request, patience).await?;
        if let Some(invalidation) = &held.invalidation {
            invalidation.step(|node| node.member.reserve(ticket, id, &keys));
            held.position = invalidation.valid(None).await?;
        }
        Some(held)
    }

    /// Resolves when the node must stop, or has been shut down.
    pub async fn failed(&self) -> ClusterError {
        self.shared().halt.raised().await
    }

    /// Passes this node's role as leader or relay to another, ahead of a shutdown. It can still commit.
    pub async fn hand_over(&self) {
        if let Some(hybrid) = &self.0.hybrid {
            hybrid.hand_over().await;
        }
    }

    /// Closes the links, writes what is left of the log, and unlocks the data directory.
    pub async fn shutdown(&self) {
        if let Some(invalidation) = self.invalidation() {
            invalidation.resign().await;
        }
        self.shared().halt.raise(ClusterError::Stopped);
        let mut task = self.0.task.lock().await;
        if let Some(running) = task.as_mut() {
            // A panic in it was already reported, and has closed the log.
            let _ = running.await;
            *task = None;
        }
    }

    fn shared(&self) -> &Shared {
        self.0.role.shared()
    }

    fn next_serial(&self) -> u64 {
        self.0.serial.fetch_add(1, Ordering::Relaxed)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.role.shared().halt.raise(ClusterError::Stopped);
    }
}

/// Reserved keys. Dropping it releases them.
pub struct Reservation {
    role: Role,
    invalidation: Option<Arc<Invalidation>>,
    ticket: Ticket,
    position: Position,
}

impl Reservation {
    /// The end of the log at the grant. No other node's write to the keys comes after it.
    pub fn position(&self) -> Position {
        self.position
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(invalidation) = &self.invalidation {
            invalidation.step(|node| node.member.release(self.ticket));
        }
        self.role.request(Request::Release(self.ticket));
    }
}

/// No code panics while it holds one of this module's locks, so poison carries no meaning.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

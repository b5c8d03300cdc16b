//! Agreement among the voters on a list of commands. No other module knows openraft.

mod keeper;
mod machine;
mod network;
mod store;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fmt;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::RaftError;
use openraft::type_config::alias;
use openraft::{EmptyNode, ReadPolicy, SnapshotPolicy};
use protocols::hybrid::{Command, Seat};
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use self::machine::Machine;
use self::network::Network;
pub(super) use self::store::Store;
use super::replica::CertifiedLog;
use crate::cluster::Shared;
use crate::cluster::error::ClusterError;

openraft::declare_raft_types!(
    pub(super) Types: D = Proposal, R = bool, NodeId = Seat, Node = EmptyNode
);

type Raft = openraft::Raft<Types, Machine<CertifiedLog>>;
type LogId = alias::LogIdOf<Types>;
type Vote = alias::VoteOf<Types>;
type Meta = alias::SnapshotMetaOf<Types>;
type Snapshot = alias::SnapshotOf<Types, protocols::hybrid::Ledger>;

/// How long a voter that heard the leader refuses to vote for another, in milliseconds.
const LEASE: u64 = 800;
/// How long a candidate waits for votes, in milliseconds.
const VOTE_TIMEOUT: u64 = 750;
/// How long the leader waits for the answer to a heartbeat, in milliseconds. openraft has one
/// setting for this and for their interval, so the keeper sends more of them in between.
const HEARTBEAT_TIMEOUT: u64 = 600;
/// The pause before a leader whose lease ran out tries again.
const RETRY: Duration = Duration::from_millis(20);

/// An encoded [`Command`]. It prints as its size, because it holds rows.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Proposal(Bytes);

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

impl fmt::Debug for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// One stretch as Raft's leader.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Leadership(Vote);

pub(super) struct Consensus {
    raft: Raft,
    store: Store,
    log: CertifiedLog,
    /// The keeper's ticks since a leader last spoke.
    silent_ticks: AtomicU64,
}

impl Consensus {
    pub async fn start(shared: Arc<Shared>, store: Store, log: CertifiedLog) -> io::Result<Self> {
        let config = openraft::Config {
            election_timeout_min: VOTE_TIMEOUT,
            election_timeout_max: LEASE,
            heartbeat_interval: HEARTBEAT_TIMEOUT,
            // The keeper decides when to stand, to take a snapshot and to purge.
            enable_elect: false,
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            enable_pre_vote: Some(true),
            enable_leader_restore: Some(false),
            // Otherwise a voter that was restored from a backup makes the leader panic.
            allow_log_reversion: Some(true),
            backoff: "20ms 40ms ...200ms".into(),
            ..Default::default()
        };
        let config = Arc::new(config.validate().map_err(io::Error::other)?);
        let machine = Machine::new(store.clone(), log.clone()).await?;
        let raft = Raft::new(store.seat(), config, Network(shared), store.clone(), machine).await;
        Ok(Self { raft: raft.map_err(io::Error::other)?, store, log, silent_ticks: 1.into() })
    }

    pub fn seat(&self) -> Seat {
        self.store.seat()
    }

    /// Whether this voter has never been part of a group.
    pub fn is_blank(&self) -> bool {
        self.raft.server_metrics().borrow_watched().membership_config.log_id().is_none()
    }

    /// Forms the group.
    pub async fn found(&self, seats: BTreeSet<Seat>) {
        if let Err(error) = self.raft.initialize(seats).await {
            tracing::debug!("did not form the voters' group: {error}");
        }
    }

    pub fn leadership(&self) -> Option<Leadership> {
        let metrics = self.raft.server_metrics();
        let metrics = metrics.borrow_watched();
        metrics.state.is_leader().then_some(Leadership(metrics.vote))
    }

    /// Waits until [`Self::leadership`] is no longer `known`.
    pub async fn changed_from(&self, known: Option<Leadership>) {
        let mut metrics = self.raft.server_metrics();
        while self.leadership() == known {
            if metrics.changed().await.is_err() {
                std::future::pending::<()>().await;
            }
        }
    }

    /// Returns the command's index once a majority has flushed it and this voter has applied it, or
    /// `None` if it was void. It tries for ever: drop it when the leadership ends.
    pub async fn propose(&self, command: &Command) -> Option<u64> {
        let proposal = Proposal(postcard::to_stdvec(command).ok()?.into());
        loop {
            match self.raft.client_write(proposal.clone()).await {
                Ok(done) => return done.data.then_some(done.log_id.index),
                Err(RaftError::APIError(_)) => sleep(RETRY).await,
                Err(RaftError::Fatal(_)) => return None,
            }
        }
    }

    /// Waits until a majority has answered this voter as its leader.
    pub async fn reach_majority(&self) {
        while self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await.is_err() {
            sleep(RETRY).await;
        }
    }

    /// Waits until this voter has applied all that was committed anywhere before the call.
    pub async fn linearize(&self) {
        while self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await.is_err() {
            sleep(RETRY).await;
        }
    }

    /// Resolves when Raft has stopped, which only a failed disk makes it do.
    pub async fn failed(&self) -> ClusterError {
        let mut metrics = self.raft.server_metrics();
        while metrics.changed().await.is_ok() {}
        let state = self.raft.metrics().borrow_watched().running_state.clone();
        self.store.blame(&state.err().map_or("Raft stopped".into(), |error| error.to_string()))
    }

    pub async fn shutdown(&self) {
        // A panic in it was already reported.
        let _ = self.raft.shutdown().await;
        self.store.close().await;
    }
}

fn invalid(error: impl std::error::Error + Send + Sync + 'static) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}

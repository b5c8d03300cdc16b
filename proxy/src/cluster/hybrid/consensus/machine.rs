//! Raft's state machine: the ledger, and snapshots that are a few bytes because the certified log
//! holds the rest.

use std::io;
use std::time::Duration;

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias;
use openraft::{EntryPayload, RaftSnapshotBuilder};
use protocols::hybrid::{Effect, Ledger};

use super::{LogId, Meta, Proposal, Snapshot, Store, Types, invalid};
use crate::cluster::hybrid::replica::Replica;

/// How often a snapshot looks whether the certified log has reached the disk.
const STORED_CHECK: Duration = Duration::from_millis(50);

pub(super) struct Machine<R> {
    applied: Meta,
    ledger: Ledger,
    /// The latest state that a snapshot can describe: one with no body half applied.
    whole: (Meta, Ledger),
    store: Store,
    replica: R,
}

impl<R: Replica> Machine<R> {
    /// Goes back to the last snapshot. Applying what the certified log already has changes nothing.
    pub async fn new(store: Store, replica: R) -> io::Result<Self> {
        let (applied, ledger) = store.snapshot().await?.unwrap_or_default();
        replica.has_stored(ledger.position())?;
        replica.note(&ledger);
        Ok(Self { whole: (applied.clone(), ledger.clone()), applied, ledger, store, replica })
    }

    async fn run(&mut self, index: u64, Proposal(bytes): Proposal) -> io::Result<bool> {
        let command = postcard::from_bytes(&bytes).map_err(invalid)?;
        let Some(effect) = self.ledger.apply(index, command) else { return Ok(false) };
        let begins_reign = matches!(effect, Effect::Restart(_));
        self.replica.note(&self.ledger);
        self.replica.apply(effect).await?;
        if begins_reign {
            self.replica.learn(self.ledger.tip());
        }
        Ok(true)
    }
}

impl<R: Replica> RaftStateMachine<Types> for Machine<R> {
    type SnapshotData = Ledger;
    type SnapshotBuilder = Builder<R>;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogId>, alias::StoredMembershipOf<Types>)> {
        Ok((self.applied.last_log_id, self.applied.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let counts = match entry.payload {
                EntryPayload::Blank => true,
                EntryPayload::Normal(proposal) => self.run(entry.log_id.index, proposal).await?,
                EntryPayload::Membership(members) => {
                    self.applied.last_membership =
                        openraft::StoredMembership::new(Some(entry.log_id), members);
                    true
                }
            };
            self.applied.last_log_id = Some(entry.log_id);
            if !self.ledger.is_amid_body() {
                self.whole = (self.applied.clone(), self.ledger.clone());
            }
            if let Some(responder) = responder {
                responder.send(counts);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Builder<R> {
        let (meta, ledger) = self.whole.clone();
        Builder { meta, ledger, store: self.store.clone(), replica: self.replica.clone() }
    }

    async fn install_snapshot(&mut self, meta: &Meta, ledger: Ledger) -> io::Result<()> {
        self.replica.apply(Effect::Restart(ledger.position())).await?;
        self.replica.note(&ledger);
        (self.applied, self.ledger) = (meta.clone(), ledger.clone());
        self.whole = (meta.clone(), ledger);
        self.get_snapshot_builder().await.build_snapshot().await.map(drop)
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(self.store.snapshot().await?.map(|(meta, snapshot)| Snapshot { meta, snapshot }))
    }
}

pub(super) struct Builder<R> {
    meta: Meta,
    ledger: Ledger,
    store: Store,
    replica: R,
}

impl<R: Replica> RaftSnapshotBuilder<Types> for Builder<R> {
    type SnapshotData = Ledger;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        // The Raft log is purged after this, and the certified log is then the only copy.
        while !self.replica.has_stored(self.ledger.position())? {
            tokio::time::sleep(STORED_CHECK).await;
        }
        self.store.save_snapshot(&self.meta, &self.ledger).await?;
        Ok(Snapshot { meta: self.meta.clone(), snapshot: self.ledger.clone() })
    }
}

//! Runs a node of the invalidation protocol between its sessions, its links, its journal and the log.
//!
//! Views and leases come from the voters' leader, through `hybrid`.

mod exchange;
mod journal;
mod outboxes;
mod requests;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use protocols::certifier::Bounds;
use protocols::invalidation::{Duty, Node, Order, Output, Status};
use protocols::peer::Refusal;
use protocols::{History, NodeId, Reply};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use self::journal::Disk;
use self::outboxes::Outboxes;
use super::body::Chunks;
use super::error::ClusterError;
use super::follower::Follower;
use super::{Shared, lock};

/// How often the journal learns how far the log is flushed.
const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(200);
/// How often a node looks whether it can enter the next view, while there is one.
const ENTRY_CHECK: Duration = Duration::from_millis(10);
/// How long a stopping node tries to tell the leader that its lease has ended.
const RESIGN_TIMEOUT: Duration = Duration::from_secs(1);
/// A member whose flush takes longer leaves the view, since every commit waits for it.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Invalidation {
    follower: Arc<Follower>,
    /// The node's times count from here.
    began: Instant,
    state: Mutex<State>,
    disk: Arc<tokio::sync::Mutex<Disk>>,
    has_records: Notify,
    /// Wakes the reads that wait.
    progress: Notify,
    pub phase: watch::Sender<Phase>,
    /// The steward knows that this node has resigned.
    is_relieved: watch::Sender<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Phase {
    pub view: u64,
    pub is_sealed: bool,
    pub is_outside: bool,
}

struct State {
    node: Node<Chunks>,
    outboxes: Outboxes,
    /// When it last had both an open view and a new lease.
    worked_at: Instant,
}

impl Invalidation {
    pub async fn open(follower: Arc<Follower>) -> Result<Self, ClusterError> {
        let dir = follower.shared.dir.clone();
        let opened = tokio::task::spawn_blocking(move || Disk::open(dir.journal(), &dir.spool()));
        let (disk, journal) = opened.await.map_err(|_| ClusterError::Stopped)??;
        let (node, began) = (Node::new(follower.shared.config.node.id, journal), Instant::now());
        let outboxes = Outboxes::default();
        Ok(Self {
            phase: watch::Sender::new(Phase::of(&node)),
            state: Mutex::new(State { node, outboxes, worked_at: began }),
            disk: Arc::new(disk.into()),
            has_records: Notify::new(),
            progress: Notify::new(),
            is_relieved: watch::Sender::new(false),
            follower,
            began,
        })
    }

    /// Returns only if the node must stop.
    pub async fn run(self: &Arc<Self>) -> ClusterError {
        let checkpoints = async {
            loop {
                sleep(CHECKPOINT_INTERVAL).await;
                let flushed = self.shared().log.written();
                self.step(|node| node.log_flushed(flushed));
            }
        };
        tokio::select! {
            error = self.keep_journal() => error,
            error = self.enter_views() => error,
            never = self.keep_links() => match never {},
            never = checkpoints => never,
        }
    }

    /// What to tell the steward now, and the time to give to [`Self::obey`].
    pub fn status(&self, hears: Vec<NodeId>) -> (Duration, Status) {
        let (now, tip) = (self.began.elapsed(), self.follower.tip());
        (now, lock(&self.state).node.status(now, tip, hears))
    }

    pub fn obey(&self, sent: Duration, status: &Status, order: Order) {
        if order.lease && !order.seal {
            lock(&self.state).worked_at = Instant::now();
        }
        self.step(|node| node.obey(sent, status, order));
        self.is_relieved.send_if_modified(|it| status.has_resigned && !std::mem::replace(it, true));
    }

    /// Leaves the view for good, so that the others go on without waiting for this node's lease.
    pub async fn resign(&self) {
        self.step(Node::resign);
        if self.phase.borrow().is_outside {
            return;
        }
        let mut is_relieved = self.is_relieved.subscribe();
        tokio::select! {
            _ = timeout(RESIGN_TIMEOUT, is_relieved.wait_for(|&it| it)) => {}
            _ = self.shared().halt.raised() => {}
        }
    }

    /// Waits for a write that is under way. No other follows once [`Self::run`] is dropped.
    pub async fn close(&self) {
        self.step(Node::resign);
        drop(self.disk.lock().await);
    }

    /// Feeds the node an event, and does what it asks for.
    pub fn step<T>(&self, event: impl FnOnce(&mut Node<Chunks>) -> T) -> T {
        let mut state = lock(&self.state);
        let result = event(&mut state.node);
        self.follow_phase(&mut state);
        while let Some(output) = state.node.next_output() {
            match output {
                Output::Send(to, signal) => {
                    let State { node, outboxes, .. } = &mut *state;
                    outboxes.post(&mut node.member, to, signal);
                }
                Output::Deliver(_, entry, body) => {
                    if let Err(refusal) = self.follower.accept_now(entry, body) {
                        self.shared().halt.raise(forked(refusal));
                    }
                }
                Output::Verdict(id, it) => self.shared().replies.deliver(Reply::Verdict(id, it)),
                // The node keeps these itself.
                Output::Store(_) => {}
            }
        }
        // A full outbox may have sealed the view.
        self.follow_phase(&mut state);
        let has_records = state.node.has_records();
        drop(state);
        if has_records {
            self.has_records.notify_one();
        }
        self.progress.notify_waiters();
        result
    }

    fn follow_phase(&self, state: &mut State) {
        let (before, phase) = (*self.phase.borrow(), Phase::of(&state.node));
        if phase == before {
            return;
        }
        if phase.is_sealed {
            state.outboxes = Outboxes::default();
            self.shared().metrics.view_members.set(0);
        } else {
            state.outboxes = Outboxes::new(state.node.member.peers());
            let others: Vec<_> = state.node.member.peers().map(|node| node.0).collect();
            tracing::info!("entered view {} with the nodes with ids {others:?}", phase.view);
            self.shared().metrics.view_members.set(others.len() as i64 + 1);
        }
        if phase.is_sealed && !before.is_sealed {
            tracing::info!("view {} has ended", before.view);
        }
        self.phase.send_replace(phase);
    }

    fn shared(&self) -> &Arc<Shared> {
        &self.follower.shared
    }

    async fn until(&self, condition: impl Fn(&Phase) -> bool) -> Phase {
        let seen = self.phase.subscribe().wait_for(condition).await.map(|phase| *phase);
        // The sender is ours, so the wait cannot fail.
        seen.unwrap_or_else(|_| *self.phase.borrow())
    }

    /// All that arrives during one flush shares the next.
    async fn keep_journal(&self) -> ClusterError {
        loop {
            self.has_records.notified().await;
            let mut disk = self.disk.clone().lock_owned().await;
            let (records, whole) = {
                let node = &mut lock(&self.state).node;
                (node.take_records(), disk.is_long().then(|| node.journal().records()))
            };
            if records.is_empty() {
                continue;
            }
            let write = move || disk.write(whole.as_deref(), &records).map(|()| records);
            let mut written = tokio::task::spawn_blocking(write);
            let written = match timeout(FLUSH_TIMEOUT, &mut written).await {
                Ok(written) => written,
                Err(_) => {
                    tracing::warn!("leaving the view, because the journal's disk does not answer");
                    self.step(|node| node.member.seal());
                    written.await
                }
            };
            let records = match written {
                Ok(Ok(records)) => records,
                Ok(Err(error)) => return error,
                Err(_) => return ClusterError::Panicked,
            };
            let verdicts = &self.shared().replies.verdicts;
            self.step(|node| node.stored(records, |id| verdicts.is_expected(id)));
        }
    }

    async fn enter_views(&self) -> ClusterError {
        let log = &self.shared().log;
        loop {
            self.until(|phase| phase.is_outside).await;
            let tip = self.follower.tip();
            let duty = lock(&self.state).node.duty(tip);
            match duty {
                Some(Duty::Forked(at)) => return forked(Refusal::Forked { at }),
                // The view would give other commits the positions that the database has.
                Some(Duty::Begin) if self.shared().applied_at_start > tip.position => {
                    return forked(Refusal::Forked { at: self.shared().applied_at_start });
                }
                Some(Duty::Append(entries)) => {
                    for (entry, body) in entries {
                        if let Err(refusal) = self.follower.accept(entry, body).await {
                            return forked(refusal);
                        }
                    }
                    continue;
                }
                Some(Duty::Begin) if log.written() < tip.position => log.hurry(),
                Some(Duty::Begin) => {
                    let history = self.follower.history(Clone::clone);
                    let history = history.unwrap_or_else(|| History::new(Bounds::default(), tip));
                    self.step(|node| node.begin(history));
                }
                None => {}
            }
            sleep(ENTRY_CHECK).await;
        }
    }
}

impl Phase {
    fn of(node: &Node<Chunks>) -> Self {
        let member = &node.member;
        Self { view: member.view(), is_sealed: member.is_sealed(), is_outside: node.is_outside() }
    }
}

fn forked(refusal: Refusal) -> ClusterError {
    ClusterError::Refused { sequencer: "that the voters elected".into(), refusal }
}

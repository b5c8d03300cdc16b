//! What an elected sequencer has certified or been asked, and still needs the voters for.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Mutex};

use protocols::Ticket;
use protocols::hybrid::Step;
use protocols::peer::Payload;
use protocols::seq::Link;
use tokio::sync::Notify;

use crate::cluster::body::Chunks;
use crate::cluster::entry::Entry;
use crate::cluster::lock;
use crate::cluster::spool::Spool;

/// The weight, in bytes, at which a batch ends. Blocks wait while this much is queued, so a small
/// commit is never far behind them.
const BATCH_WEIGHT: usize = 1 << 20;
/// The weight, in bytes, at which submissions wait for the voters.
const BACKLOG_WEIGHT: usize = 8 << 20;
/// Requests for the head that may wait for the voters. Further ones go unanswered.
const WAITING_HEADS: usize = 1 << 16;

#[derive(Default)]
pub(in crate::cluster) struct Proposals {
    queue: Mutex<Queue>,
    has_steps: Notify,
    has_room: Notify,
    /// Large bodies go through Raft one at a time, so that its log can be purged between them.
    body_turn: tokio::sync::Mutex<()>,
    heads: Mutex<Vec<(Link, Ticket)>>,
    has_heads: Notify,
}

#[derive(Default)]
struct Queue {
    steps: VecDeque<(Step, usize)>,
    weight: usize,
}

/// A large body that the voters hold until this is dropped.
pub(in crate::cluster) struct Staged<'a> {
    proposals: &'a Proposals,
    _turn: tokio::sync::MutexGuard<'a, ()>,
}

impl Drop for Staged<'_> {
    fn drop(&mut self) {
        self.proposals.push(Step::EndOfBody, 1);
    }
}

impl Proposals {
    /// Sends a large body ahead of its certification, so that it holds up no position.
    pub async fn stage(&self, spool: &Arc<Spool>) -> io::Result<Staged<'_>> {
        let staged = Staged { _turn: self.body_turn.lock().await, proposals: self };
        for index in 0..spool.blocks().len() {
            let (data, ends_chunk) = spool.clone().block(index).await?;
            self.lighter_than(BATCH_WEIGHT).await;
            let weight = size_of::<Step>() + data.len();
            self.push(Step::Block { data, ends_chunk }, weight);
        }
        Ok(staged)
    }

    /// Waits while the voters are too far behind. Call before each [`Self::append`].
    pub async fn room(&self) {
        self.lighter_than(BACKLOG_WEIGHT).await;
    }

    /// Adds the next entry. A large body must be staged.
    pub fn append(&self, entry: &Entry) {
        let payload = match entry.body() {
            Chunks::Inline(chunks) => Payload::Inline(chunks.clone()),
            Chunks::Spooled(_) => Payload::Blocks,
        };
        self.push(Step::Commit(entry.certified().clone(), payload), entry.weight());
    }

    pub fn ask_head(&self, link: Link, ticket: Ticket) {
        let mut heads = lock(&self.heads);
        if heads.len() < WAITING_HEADS {
            heads.push((link, ticket));
            self.has_heads.notify_one();
        }
    }

    /// Waits for steps. All that arrives while one batch is replicated shares the next.
    pub(super) async fn next_batch(&self) -> Vec<Step> {
        while lock(&self.queue).steps.is_empty() {
            self.has_steps.notified().await;
        }
        let (mut batch, mut taken) = (Vec::new(), 0);
        let mut queue = lock(&self.queue);
        while taken < BATCH_WEIGHT
            && let Some((step, weight)) = queue.steps.pop_front()
        {
            // The Raft log can be purged only up to a batch that leaves no body unfinished.
            let ends_body = matches!(step, Step::EndOfBody);
            batch.push(step);
            taken += weight;
            if ends_body {
                break;
            }
        }
        queue.weight -= taken;
        self.has_room.notify_waiters();
        batch
    }

    pub(super) async fn next_heads(&self) -> Vec<(Link, Ticket)> {
        self.has_heads.notified().await;
        std::mem::take(&mut lock(&self.heads))
    }

    fn push(&self, step: Step, weight: usize) {
        let mut queue = lock(&self.queue);
        queue.steps.push_back((step, weight));
        queue.weight += weight;
        self.has_steps.notify_one();
    }

    async fn lighter_than(&self, limit: usize) {
        loop {
            let taken = self.has_room.notified();
            if lock(&self.queue).weight < limit {
                return;
            }
            taken.await;
        }
    }
}

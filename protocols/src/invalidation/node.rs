//! A node from view to view: its member, its journal, its lease, and what it owes the steward.
//!
//! Times count from any moment that stays fixed while the node runs.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Barrier, Checkpoint, Journal, LEASE, Member, Order, Output, Record, Status, View};
use crate::{Certified, History, NodeId, Position, Space, Tip, TxnId};

/// A node whose log had all that the others' had, this long ago, may be let into a view.
const CAUGHT_UP: Duration = Duration::from_secs(2);

/// The next step towards the latest view.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Duty<B> {
    /// Add these to the log.
    Append(Vec<(Certified, B)>),
    /// Flush the log, and then call [`Node::begin`].
    Begin,
    /// The log is not part of the cluster's history.
    Forked(Position),
}

#[derive(Clone, Debug)]
pub struct Node<B> {
    pub member: Member<B>,
    me: NodeId,
    /// As it is on disk.
    journal: Journal<B>,
    unstored: Vec<Record<B>>,
    /// What was delivered, and may not be in the log's files yet.
    checkpoints: VecDeque<Checkpoint>,
    /// A later view than the journal's.
    next: Option<View>,
    /// While the record that begins it is on its way to the disk.
    entering: Option<(View, History)>,
    forked_at: Option<Position>,
    lease_end: Duration,
    /// The longest log at the last order, and when that came.
    goal: Option<(Position, Duration)>,
    caught_up_until: Duration,
    has_resigned: bool,
}

impl<B: Clone> Node<B> {
    /// It has sealed its journal's view, since it forgot all that was not on disk.
    pub fn new(me: NodeId, journal: Journal<B>) -> Self {
        Self {
            member: Member::new(me),
            me,
            journal,
            unstored: Vec::new(),
            checkpoints: VecDeque::new(),
            next: None,
            entering: None,
            forked_at: None,
            lease_end: Duration::ZERO,
            goal: None,
            caught_up_until: Duration::ZERO,
            has_resigned: false,
        }
    }

    pub fn journal(&self) -> &Journal<B> {
        &self.journal
    }

    /// Whether commits go on without it, so that it must fetch them.
    pub fn is_outside(&self) -> bool {
        self.member.view() == 0 || self.next.is_some()
    }

    /// Like [`Member::next_output`], but it keeps records for [`Self::take_records`].
    pub fn next_output(&mut self) -> Option<Output<B>> {
        loop {
            match self.member.next_output()? {
                Output::Store(record) => self.unstored.push(record),
                output => {
                    if let Output::Deliver(stamp, entry, _) = &output {
                        self.checkpoints.push_back(Checkpoint { stamp: *stamp, tip: entry.tip() });
                    }
                    return Some(output);
                }
            }
        }
    }

    pub fn has_records(&self) -> bool {
        !self.unstored.is_empty()
    }

    /// To be flushed, and given to [`Self::stored`] before more are taken.
    pub fn take_records(&mut self) -> Vec<Record<B>> {
        std::mem::take(&mut self.unstored)
    }

    /// `is_unanswered` says whether the log lacks a request of this node.
    pub fn stored(&mut self, records: Vec<Record<B>>, is_unanswered: impl Fn(TxnId) -> bool) {
        let is_members = |it: &&Record<B>| matches!(it, Record::Accept(_) | Record::Withdraw(_));
        self.member.flushed(records.iter().filter(is_members).count());
        records.into_iter().for_each(|record| self.journal.apply(record));
        let stored = self.journal.view();
        if let Some((view, history)) = self.entering.take_if(|(view, _)| view.number == stored) {
            self.member.enter(&view, history, is_unanswered);
            if self.next.take_if(|next| next.number <= stored).is_none() || self.has_resigned {
                self.member.seal();
            }
        }
    }

    /// The log's files reach this far, so the journal need not.
    pub fn log_flushed(&mut self, position: Position) {
        let flushed = self.checkpoints.partition_point(|it| it.tip.position <= position);
        self.unstored.extend(self.checkpoints.drain(..flushed).next_back().map(Record::Checkpoint));
    }

    /// Ends its part and its lease for good, so that the others need not wait for the lease.
    pub fn resign(&mut self) {
        self.has_resigned = true;
        self.member.seal();
    }

    pub fn status(&mut self, now: Duration, tip: Tip, hears: Vec<NodeId>) -> Status {
        if let Some((_, at)) = self.goal.filter(|&(end, _)| tip.position >= end) {
            self.caught_up_until = at + CAUGHT_UP;
        }
        let is_final = self.member.is_sealed() && self.member.is_flushed();
        Status {
            seat: self.journal.seat(),
            view: self.journal.view(),
            report: is_final.then(|| self.journal.report()),
            hears,
            tip,
            is_caught_up: now < self.caught_up_until,
            has_resigned: self.has_resigned,
        }
    }

    /// Takes the answer to a status that was made at `sent`.
    pub fn obey(&mut self, sent: Duration, status: &Status, order: Order) {
        self.goal = Some((order.end, sent));
        if order.lease {
            self.lease_end = sent + LEASE;
        }
        if order.seal && status.view == self.member.view() {
            self.member.seal();
        }
        let known = self.next.as_ref().map_or(self.journal.view(), |next| next.number);
        if let Some(view) = order.view.filter(|view| view.number > known) {
            // Nothing commits in a view before all of its members have entered it.
            if view.names(self.me, status.seat) && status.tip.position > view.start.position {
                self.forked_at = Some(status.tip.position);
            }
            self.member.seal();
            self.next = Some(view);
        }
    }

    /// What to do with a log that ends at `tip`. Entries that it lacks otherwise must be fetched.
    pub fn duty(&self, tip: Tip) -> Option<Duty<B>> {
        let next = self.next.as_ref().filter(|_| self.entering.is_none())?;
        if self.forked_at.is_some() || tip.contradicts(next.start) {
            return Some(Duty::Forked(self.forked_at.unwrap_or(tip.position)));
        }
        if tip.position < next.start.position {
            let mut entries = self.journal.entries_before(next)?;
            entries.retain(|(entry, _)| entry.position > tip.position);
            let follows = entries.first()?.0.position.raw() == tip.position.raw() + 1;
            return follows.then_some(Duty::Append(entries));
        }
        let is_named = next.names(self.me, self.journal.seat());
        (is_named && tip.position == next.start.position && self.member.is_flushed())
            .then_some(Duty::Begin)
    }

    /// Starts to enter the latest view, if that is due. The log must have flushed all of `history`.
    pub fn begin(&mut self, history: History) {
        if matches!(self.duty(history.tip()), Some(Duty::Begin))
            && let Some(view) = self.next.clone()
        {
            self.checkpoints.clear();
            self.unstored.push(Record::Begin(view.number, view.start));
            self.entering = Some((view, history));
        }
    }

    /// What a read that starts now must wait for, or `None` without a lease.
    pub fn barrier(&self, now: Duration, spaces: Option<&[Space]>) -> Option<Barrier> {
        let may_read = now < self.lease_end && self.member.view() != 0 && !self.has_resigned;
        may_read.then(|| self.member.barrier(spaces))
    }
}

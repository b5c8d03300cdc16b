//! One node's part in the exchange of INV, ACK or NACK, and UPD: as a writer, and for the others.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use super::slots::{Answer, Slot, Slots, Stage};
use super::{Inv, Note, Record, Signal, Stamp, View};
use crate::certifier::Bounds;
use crate::seq::Abandoned;
use crate::{
    Certified, Claims, History, Key, NodeId, Position, Space, Starts, Submission, Ticket, Tip,
    TxnId, Verdict,
};

/// A writer's undecided attempts. Further requests stay parked.
const MAX_ATTEMPTS: usize = 4096;
/// Spaces whose last write is remembered. Past that, all count as written just now.
const MAX_WRITTEN: usize = 50_000;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Output<B> {
    Send(NodeId, Signal<B>),
    /// To be flushed in order, and then counted to [`Member::flushed`].
    Store(Record<B>),
    /// The next entry of the log, which is also its writer's verdict.
    Deliver(Stamp, Certified, B),
    Verdict(TxnId, Verdict),
}

/// The last request that a read must wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Barrier {
    view: u64,
    stamp: Stamp,
}

/// A request of this node, of which no attempt can commit.
#[derive(Clone, Debug, Hash)]
struct Parked<B> {
    submission: Submission<B>,
    claims: Arc<Claims>,
}

#[derive(Clone, Debug, Hash)]
struct Attempt {
    /// Whose ACK is missing, or after a NACK, whose withdrawal.
    missing: BTreeSet<NodeId>,
    is_refused: bool,
    is_reserved: bool,
    is_abandoned: bool,
}

#[derive(Clone, Debug, Hash)]
pub struct Member<B> {
    me: NodeId,
    /// 0 until it has entered one.
    view: u64,
    is_sealed: bool,
    /// The latest INV of each member, this one included.
    heard: BTreeMap<NodeId, Stamp>,
    clock: u64,
    history: History,
    tip: Tip,
    delivered: Stamp,
    slots: Slots<B>,
    /// By age.
    parked: BTreeMap<Stamp, Parked<B>>,
    attempts: BTreeMap<Stamp, Attempt>,
    /// For each record on its way to the disk, whom to tell what.
    unflushed: VecDeque<(NodeId, Note)>,
    reservations: BTreeMap<Ticket, (TxnId, Claims)>,
    /// Where each space was last written, if after `written_floor`.
    written: BTreeMap<Space, Position>,
    written_floor: Position,
    outputs: VecDeque<Output<B>>,
}

impl<B: Clone> Member<B> {
    /// It is in no view, and parks what it is given.
    pub fn new(me: NodeId) -> Self {
        let tip = Tip::at(Position::START);
        Self {
            me,
            view: 0,
            is_sealed: true,
            heard: BTreeMap::new(),
            clock: 0,
            history: History::new(Bounds::default(), tip),
            tip,
            delivered: Stamp::ZERO,
            slots: Slots(BTreeMap::new()),
            parked: BTreeMap::new(),
            attempts: BTreeMap::new(),
            unflushed: VecDeque::new(),
            reservations: BTreeMap::new(),
            written: BTreeMap::new(),
            written_floor: tip.position,
            outputs: VecDeque::new(),
        }
    }

    pub fn view(&self) -> u64 {
        self.view
    }

    pub fn is_sealed(&self) -> bool {
        self.is_sealed
    }

    /// Whether the journal has all that this member asked it to store.
    pub fn is_flushed(&self) -> bool {
        self.unflushed.is_empty()
    }

    /// The other members.
    pub fn peers(&self) -> impl Iterator<Item = NodeId> {
        self.heard.keys().copied().filter(|&node| node != self.me)
    }

    /// Ends its part in the view: from here on it answers, decides and delivers nothing.
    pub fn seal(&mut self) {
        self.is_sealed = true;
    }

    /// Starts on a view, with the history up to its start. Own requests are asked anew, unless
    /// that history has answered them.
    pub fn enter(&mut self, view: &View, history: History, is_unanswered: impl Fn(TxnId) -> bool) {
        let mut old = std::mem::replace(self, Self::new(self.me));
        for (stamp, attempt) in std::mem::take(&mut old.attempts) {
            if let Some(slot) = old.slots.0.remove(&stamp).filter(|_| !attempt.is_abandoned) {
                old.park_again(slot);
            }
        }
        self.heard = view.members.iter().map(|&(node, _)| (node, Stamp::ZERO)).collect();
        (self.view, self.is_sealed, self.history) = (view.number, false, history);
        (self.tip, self.written_floor) = (view.start, view.start.position);
        (self.reservations, self.outputs) = (old.reservations, old.outputs);
        for request in old.parked.into_values().filter(|it| is_unanswered(it.submission.id)) {
            let age = self.tick();
            self.parked.insert(age, request);
        }
        self.advance();
    }

    pub fn submit(&mut self, submission: Submission<B>) {
        let (age, claims) = (self.tick(), Arc::new(Claims::new(&submission.keys)));
        self.parked.insert(age, Parked { submission, claims });
        self.advance();
    }

    /// Makes no further attempt for a request.
    pub fn abandon(&mut self, id: TxnId) -> Abandoned {
        let parked = self.parked.len();
        self.parked.retain(|_, request| request.submission.id != id);
        for (stamp, attempt) in &mut self.attempts {
            attempt.is_abandoned |=
                self.slots.0.get(stamp).is_some_and(|slot| slot.inv.submission.id == id);
        }
        if self.parked.len() == parked {
            return Abandoned::Unknown;
        }
        self.advance();
        Abandoned::NotCommitted
    }

    /// Refuses other nodes' requests that these keys, or the transaction's earlier ones, would lose to.
    pub fn reserve(&mut self, ticket: Ticket, id: TxnId, keys: &[Key]) {
        let earlier = self.reservations.values().filter(|(holder, _)| *holder == id);
        let keys: Vec<_> = earlier.flat_map(|(_, it)| it.keys()).chain(keys).copied().collect();
        self.reservations.insert(ticket, (id, Claims::new(&keys)));
    }

    pub fn release(&mut self, ticket: Ticket) {
        self.reservations.remove(&ticket);
    }

    /// Takes the next message of another member of this view.
    pub fn receive(&mut self, from: NodeId, signal: Signal<B>) {
        let Some(latest) = self.heard.get_mut(&from).filter(|_| !self.is_sealed) else { return };
        match signal {
            Signal::Inv(inv) if inv.stamp.node != from || inv.stamp <= *latest => self.seal(),
            Signal::Inv(inv) => {
                (*latest, self.clock) = (inv.stamp, self.clock.max(inv.stamp.clock));
                let claims = Arc::new(Claims::new(&inv.submission.keys));
                self.slots.0.insert(inv.stamp, Slot { inv, claims, stage: Stage::Waiting });
            }
            Signal::Note(note) => self.take_note(from, note),
        }
        self.advance();
    }

    /// That many more of its records are on disk.
    pub fn flushed(&mut self, records: usize) {
        for _ in 0..records {
            if let Some((writer, note)) = self.unflushed.pop_front().filter(|_| !self.is_sealed) {
                self.tell(writer, note);
            }
        }
        self.advance();
    }

    /// Call until `None` after every other call.
    pub fn next_output(&mut self) -> Option<Output<B>> {
        self.outputs.pop_front()
    }

    /// What a read of these spaces (`None` for all) must wait for, if it starts now and under a lease.
    pub fn barrier(&self, spaces: Option<&[Space]>) -> Barrier {
        let stamp = self.slots.invalidating(spaces).next_back().unwrap_or(Stamp::ZERO);
        Barrier { view: self.view, stamp }
    }

    /// Once that wait is over, the position that the read must see.
    pub fn passed(&self, barrier: Barrier, spaces: Option<&[Space]>) -> Option<Position> {
        let is_in_the_way = |first| first <= barrier.stamp;
        if barrier.view == self.view
            && self.slots.invalidating(spaces).next().is_some_and(is_in_the_way)
        {
            return None;
        }
        let Some(spaces) = spaces else { return Some(self.tip.position) };
        let last = spaces.iter().filter_map(|space| self.written.get(space)).max();
        Some(last.copied().unwrap_or(self.written_floor))
    }

    fn tick(&mut self) -> Stamp {
        self.clock = self.clock.saturating_add(1);
        Stamp { clock: self.clock, node: self.me }
    }

    fn tell(&mut self, to: NodeId, note: Note) {
        if to == self.me {
            self.take_note(to, note);
        } else {
            self.outputs.push_back(Output::Send(to, Signal::Note(note)));
        }
    }

    fn tell_peers(&mut self, signal: &Signal<B>) {
        let peers = self.heard.keys().filter(|&&node| node != self.me);
        self.outputs.extend(peers.map(|&peer| Output::Send(peer, signal.clone())));
    }

    fn tell_all(&mut self, note: Note) {
        self.tell_peers(&Signal::Note(note.clone()));
        self.take_note(self.me, note);
    }

    fn store(&mut self, record: Record<B>, writer: NodeId, then: Note) {
        self.outputs.push_back(Output::Store(record));
        self.unflushed.push_back((writer, then));
    }

    fn take_note(&mut self, from: NodeId, note: Note) {
        match note {
            Note::Ack(stamp) => {
                if self.is_last_answer(stamp, from, false) {
                    self.attempts.remove(&stamp);
                    let heard = self.heard.values().copied().collect();
                    self.tell_all(Note::Commit { stamp, heard });
                }
            }
            Note::Nack { stamp, is_reserved } => {
                let Some(attempt) = self.attempts.get_mut(&stamp) else { return };
                attempt.is_reserved |= is_reserved;
                if !std::mem::replace(&mut attempt.is_refused, true) {
                    attempt.missing = self.heard.keys().copied().collect();
                    self.tell_all(Note::Withdraw(stamp));
                }
            }
            Note::Withdraw(stamp) => match self.slots.set(stamp, Stage::Spent) {
                Some(Stage::Accepted) => {
                    self.store(Record::Withdraw(stamp), from, Note::Withdrawn(stamp));
                }
                _ => self.tell(from, Note::Withdrawn(stamp)),
            },
            Note::Withdrawn(stamp) => {
                if self.is_last_answer(stamp, from, true) {
                    self.end_attempt(stamp);
                }
            }
            Note::Commit { stamp, heard } => drop(self.slots.set(stamp, Stage::Committed(heard))),
            Note::Void(stamp) => drop(self.slots.0.remove(&stamp)),
        }
    }

    fn is_last_answer(&mut self, stamp: Stamp, from: NodeId, to_withdrawal: bool) -> bool {
        let attempt = self.attempts.get_mut(&stamp).filter(|it| it.is_refused == to_withdrawal);
        attempt.is_some_and(|it| it.missing.remove(&from) && it.missing.is_empty())
    }

    fn end_attempt(&mut self, stamp: Stamp) {
        self.tell_peers(&Signal::Note(Note::Void(stamp)));
        match self.attempts.remove(&stamp).zip(self.slots.0.remove(&stamp)) {
            Some((Attempt { is_reserved: true, .. }, slot)) => {
                self.outputs.push_back(Output::Verdict(slot.inv.submission.id, Verdict::Reserved));
            }
            Some((Attempt { is_abandoned: false, .. }, slot)) => self.park_again(slot),
            _ => {}
        }
    }

    fn park_again(&mut self, Slot { inv, claims, .. }: Slot<B>) {
        let Inv { age, submission, .. } = Arc::unwrap_or_clone(inv);
        self.parked.insert(age, Parked { submission, claims });
    }

    fn advance(&mut self) {
        if self.is_sealed {
            return;
        }
        self.deliver();
        // A parked request that has lost must not make another's be refused.
        self.drop_losers();
        for stamp in self.slots.waiting() {
            self.answer(stamp);
        }
        for age in self.parked.keys().copied().collect::<Vec<_>>() {
            if self.may_ask(age) {
                self.ask(age);
            }
        }
    }

    fn deliver(&mut self) {
        while let Some(first) = self.slots.0.first_entry() {
            let has_arrived = |it: &Stamp| self.heard.get(&it.node).is_none_or(|ours| ours >= it);
            if !matches!(&first.get().stage, Stage::Committed(all) if all.iter().all(has_arrived)) {
                return;
            }
            let inv = first.remove().inv;
            let (entry, body) = inv.entry_after(self.tip);
            self.history.record(&entry);
            (self.tip, self.delivered) = (entry.tip(), inv.stamp);
            self.written.extend(entry.keys.iter().map(|key| (key.space, entry.position)));
            if self.written.len() > MAX_WRITTEN {
                self.written.clear();
                self.written_floor = entry.position;
            }
            self.outputs.push_back(Output::Deliver(inv.stamp, entry, body));
        }
    }

    /// Moves the starts of the other parked requests to the tip, which leaves only the rest to check.
    fn drop_losers(&mut self) {
        let tip = self.tip.position;
        self.parked.retain(|_, Parked { submission, .. }| {
            let Starts { begin, commit } = submission.starts;
            if begin.min(commit) >= tip {
                return true;
            }
            let winner = self.history.certifier.winner(submission.starts, &submission.keys);
            let lost = |winner| Output::Verdict(submission.id, Verdict::Lost { winner });
            self.outputs.extend(winner.map(lost));
            submission.starts = Starts { begin: begin.max(tip), commit: commit.max(tip) };
            winner.is_none()
        });
    }

    fn answer(&mut self, stamp: Stamp) {
        let Some(slot) = self.slots.0.get(&stamp) else { return };
        let Submission { starts, ref keys, .. } = slot.inv.submission;
        let has_lost = self.history.certifier.winner(starts, keys).is_some();
        let is_reserved =
            !has_lost && self.reservations.values().any(|(_, it)| it.loses_to(&slot.claims));
        let answer = if has_lost || is_reserved || self.must_yield(slot.inv.age, &slot.claims) {
            Answer::Refuse
        } else {
            self.slots.answer(slot)
        };
        match answer {
            Answer::Wait => {}
            Answer::Accept => self.accept(slot.inv.clone()),
            Answer::Refuse => {
                self.slots.set(stamp, Stage::Spent);
                self.tell(stamp.node, Note::Nack { stamp, is_reserved });
            }
        }
    }

    /// Whether an older request that is parked here would lose to this one.
    fn must_yield(&self, age: Stamp, claims: &Claims) -> bool {
        self.parked.range(..age).any(|(_, older)| older.claims.loses_to(claims))
    }

    fn accept(&mut self, inv: Arc<Inv<B>>) {
        let stamp = inv.stamp;
        self.slots.set(stamp, Stage::Accepted);
        self.store(Record::Accept(inv), stamp.node, Note::Ack(stamp));
    }

    fn may_ask(&self, age: Stamp) -> bool {
        let is_free = |it: &Parked<B>| {
            !self.slots.stand_against(&it.claims) && !self.must_yield(age, &it.claims)
        };
        self.attempts.len() < MAX_ATTEMPTS && self.parked.get(&age).is_some_and(is_free)
    }

    fn ask(&mut self, age: Stamp) {
        let Some(Parked { submission, claims }) = self.parked.remove(&age) else { return };
        let stamp = self.tick();
        let inv = Arc::new(Inv { stamp, age, seen: self.delivered, submission });
        self.heard.insert(self.me, stamp);
        self.slots.0.insert(stamp, Slot { inv: inv.clone(), claims, stage: Stage::Waiting });
        let missing = self.heard.keys().copied().collect();
        let attempt =
            Attempt { missing, is_refused: false, is_reserved: false, is_abandoned: false };
        self.attempts.insert(stamp, attempt);
        self.tell_peers(&Signal::Inv(inv.clone()));
        self.accept(inv);
    }
}

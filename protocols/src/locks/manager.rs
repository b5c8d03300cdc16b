//! Grants locks in the order in which they were asked for, and finds deadlocks.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{Answer, Claim, Name, Owner, PATIENCE, Request};
use crate::{NodeId, Position, Ticket};

/// For how many ticks a report of blocked sessions is believed. Nodes repeat them every second.
const REPORT_LIFE: u64 = 6;

type Session = (NodeId, Owner);

#[derive(Clone, Debug, Default)]
pub struct Manager {
    now: u64,
    /// Every lock that an earlier manager granted is known here, or has lapsed.
    is_open: bool,
    members: BTreeSet<NodeId>,
    reclaimed: BTreeSet<NodeId>,
    heard: BTreeMap<NodeId, u64>,
    queues: BTreeMap<Name, Queue>,
    names: BTreeMap<(NodeId, Ticket), Name>,
    /// Who waits, within a database, for the owner of a waiting claim, and when that was seen.
    reports: BTreeMap<(NodeId, Ticket), (u64, Vec<Owner>)>,
    answers: VecDeque<(NodeId, Ticket, Outcome)>,
}

#[derive(Clone, Debug, Default)]
struct Queue {
    held: Vec<Entry>,
    /// Oldest first.
    waiting: Vec<Entry>,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    node: NodeId,
    claim: Claim,
    waits: bool,
}

#[derive(Clone, Copy, Debug)]
enum Outcome {
    Granted,
    Taken,
    Deadlock,
}

impl Entry {
    fn id(&self) -> (NodeId, Ticket) {
        (self.node, self.claim.ticket)
    }

    fn session(&self) -> Session {
        (self.node, self.claim.owner)
    }
}

impl Queue {
    /// The sessions that a claim must wait for, if `ahead` of the waiting ones came before it.
    fn obstacles(&self, entry: Entry, ahead: usize) -> impl Iterator<Item = Session> {
        // A holder passes the queue, which is waiting for it.
        let passes = self.held.iter().any(|held| held.session() == entry.session());
        let earlier = self.waiting.iter().take(if passes { 0 } else { ahead });
        (self.held.iter().chain(earlier))
            .filter(move |other| !(other.claim.lock.is_shared && entry.claim.lock.is_shared))
            .map(Entry::session)
            .filter(move |&other| other != entry.session())
    }
}

impl Manager {
    pub fn set_members(&mut self, members: impl IntoIterator<Item = NodeId>) {
        if !self.is_open {
            // One that has left may still rely on its lease.
            self.members.extend(members);
        }
    }

    /// A node has shown that it is alive.
    pub fn hear(&mut self, node: NodeId) {
        self.heard.insert(node, self.now);
    }

    pub fn request(&mut self, node: NodeId, request: Request) {
        self.hear(node);
        match request {
            Request::Reclaim(claims) => self.reclaim(node, claims),
            Request::Acquire { claim, waits } => self.acquire(Entry { node, claim, waits }),
            Request::Release(ticket) => {
                if let Some(name) = self.remove((node, ticket)) {
                    self.grant(name);
                }
            }
            Request::Blocks { ticket, owners } => self.look_for_deadlock((node, ticket), owners),
        }
    }

    /// Ends the waits of a node whose link has ended. It asks again on the next, where a grant of
    /// an earlier wait would be undone by the reclaim that it crosses.
    pub fn withdraw(&mut self, node: NodeId) {
        let waiting = self.queues.values().flat_map(|queue| &queue.waiting);
        let ids: Vec<_> = waiting.filter(|entry| entry.node == node).map(Entry::id).collect();
        ids.into_iter().for_each(|id| _ = self.remove(id));
        self.grant_all();
    }

    /// Returns the nodes whose claims have ended for their silence.
    pub fn tick(&mut self) -> Vec<NodeId> {
        self.now += 1;
        let now = self.now;
        self.reports.retain(|_, (seen, _)| now - *seen <= REPORT_LIFE);
        let mut silent: Vec<_> =
            self.heard.iter().filter(|(_, at)| now - **at > PATIENCE).map(|it| *it.0).collect();
        silent.retain(|&node| self.forget(node));
        if !silent.is_empty() || (!self.is_open && now > PATIENCE) {
            // A node was silent for no longer than this manager has existed.
            self.is_open = true;
            self.grant_all();
        }
        silent
    }

    /// The next answer, given the last position that any holder may have committed at.
    pub fn next_answer(&mut self, head: Position) -> Option<(NodeId, Ticket, Answer)> {
        let (node, ticket, outcome) = self.answers.pop_front()?;
        let answer = match outcome {
            Outcome::Granted => Answer::Granted(head),
            Outcome::Taken => Answer::Taken,
            Outcome::Deadlock => Answer::Deadlock,
        };
        Some((node, ticket, answer))
    }

    /// Claims are taken even if they conflict. One of them has then lapsed and is about to be
    /// released, but only its node knows which.
    fn reclaim(&mut self, node: NodeId, claims: Vec<Claim>) {
        self.forget(node);
        for claim in claims {
            self.names.insert((node, claim.ticket), claim.lock.name);
            let queue = self.queues.entry(claim.lock.name).or_default();
            queue.held.push(Entry { node, claim, waits: false });
        }
        self.reclaimed.insert(node);
        self.is_open |= self.members.is_subset(&self.reclaimed);
        self.grant_all();
    }

    fn acquire(&mut self, entry: Entry) {
        if self.names.contains_key(&entry.id()) {
            return;
        }
        // A session that asks is not blocked in its database.
        for (_, (_, owners)) in self.reports.iter_mut().filter(|(id, _)| id.0 == entry.node) {
            owners.retain(|&owner| owner != entry.claim.owner);
        }
        let name = entry.claim.lock.name;
        self.names.insert(entry.id(), name);
        self.queues.entry(name).or_default().waiting.push(entry);
        self.grant(name);
    }

    /// Ends all of a node's claims, and says whether it had any.
    fn forget(&mut self, node: NodeId) -> bool {
        let ids = self.names.range((node, Ticket(0))..=(node, Ticket(u64::MAX)));
        let ids: Vec<_> = ids.map(|(id, _)| *id).collect();
        ids.iter().for_each(|&id| _ = self.remove(id));
        !ids.is_empty()
    }

    fn remove(&mut self, id: (NodeId, Ticket)) -> Option<Name> {
        self.reports.remove(&id);
        let name = self.names.remove(&id)?;
        let queue = self.queues.get_mut(&name)?;
        queue.held.retain(|entry| entry.id() != id);
        queue.waiting.retain(|entry| entry.id() != id);
        Some(name)
    }

    fn grant_all(&mut self) {
        for name in self.queues.keys().copied().collect::<Vec<_>>() {
            self.grant(name);
        }
    }

    fn grant(&mut self, name: Name) {
        let Some(queue) = self.queues.get_mut(&name) else { return };
        if self.is_open {
            for entry in std::mem::take(&mut queue.waiting) {
                let outcome = if queue.obstacles(entry, usize::MAX).next().is_none() {
                    queue.held.push(entry);
                    Outcome::Granted
                } else if entry.waits {
                    queue.waiting.push(entry);
                    continue;
                } else {
                    self.names.remove(&entry.id());
                    Outcome::Taken
                };
                self.reports.remove(&entry.id());
                self.answers.push_back((entry.node, entry.claim.ticket, outcome));
            }
        }
        if queue.held.is_empty() && queue.waiting.is_empty() {
            self.queues.remove(&name);
        }
    }

    /// The waiter whose report closes a cycle is the one that fails.
    fn look_for_deadlock(&mut self, id: (NodeId, Ticket), blocked: Vec<Owner>) {
        let Some(&name) = self.names.get(&id) else { return };
        let mut waiting = self.queues.get(&name).into_iter().flat_map(|queue| &queue.waiting);
        let Some(waiter) = waiting.find(|it| it.id() == id && it.waits).map(Entry::session) else {
            return;
        };
        self.reports.insert(id, (self.now, blocked));
        if self.waits_for_itself(waiter) {
            self.remove(id);
            self.answers.push_back((id.0, id.1, Outcome::Deadlock));
            self.grant(name);
        }
    }

    fn waits_for_itself(&self, session: Session) -> bool {
        let mut awaited: BTreeMap<Session, Vec<Session>> = BTreeMap::new();
        for queue in self.queues.values() {
            for (ahead, entry) in queue.waiting.iter().enumerate().filter(|it| it.1.waits) {
                awaited.entry(entry.session()).or_default().extend(queue.obstacles(*entry, ahead));
                for &owner in self.reports.get(&entry.id()).into_iter().flat_map(|it| &it.1) {
                    awaited.entry((entry.node, owner)).or_default().push(entry.session());
                }
            }
        }
        let mut reached = awaited.remove(&session).unwrap_or_default();
        while let Some(next) = reached.pop() {
            if next == session {
                return true;
            }
            reached.extend(awaited.remove(&next).unwrap_or_default());
        }
        false
    }
}

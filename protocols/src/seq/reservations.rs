//! Who has reserved which keys, and who waits to.
//!
//! A reservation holds off other nodes. Within a node PostgreSQL's own locks keep order, so all of
//! a node's waiters for a row take their turn together, and only schema changes wait for each other.

use crate::{Claims, Key, NodeId, Ticket, TxnId};

#[derive(Clone, Debug)]
struct Reservation {
    ticket: Ticket,
    id: TxnId,
    claims: Claims,
}

impl Reservation {
    fn stands_against(&self, other: &Self) -> bool {
        let are_rivals = self.id.node != other.id.node
            || (self.claims.are_whole_spaces() && other.claims.are_whole_spaces());
        self.id != other.id && are_rivals && self.claims.clashes_with(&other.claims)
    }
}

/// Both lists are no longer than a few for each session.
#[derive(Clone, Debug, Default)]
pub(super) struct Reservations {
    held: Vec<Reservation>,
    /// Oldest first.
    waiting: Vec<Reservation>,
    has_changed: bool,
}

impl Reservations {
    pub fn enqueue(&mut self, ticket: Ticket, id: TxnId, keys: &[Key]) {
        self.waiting.push(Reservation { ticket, id, claims: Claims::new(keys) });
        self.has_changed = true;
    }

    /// Ends one of a node's reservations, or all of them.
    pub fn release(&mut self, node: NodeId, ticket: Option<Ticket>) {
        let stays = |it: &Reservation| {
            it.id.node != node || ticket.is_some_and(|ticket| ticket != it.ticket)
        };
        self.held.retain(stays);
        self.waiting.retain(stays);
        self.has_changed = true;
    }

    /// Grants all that can be granted, in order.
    pub fn grant(&mut self) -> Vec<(NodeId, Ticket)> {
        if !std::mem::take(&mut self.has_changed) {
            return Vec::new();
        }
        let held_before = self.held.len();
        for mut asked in std::mem::take(&mut self.waiting) {
            // A transaction that holds something passes the queue, which may be waiting for it.
            let may_pass = self.held.iter().enumerate().any(|(index, held)| {
                let shares_turn = index >= held_before && held.id.node == asked.id.node;
                held.id == asked.id || (shares_turn && held.claims.clashes_with(&asked.claims))
            });
            let is_against = |other: &Reservation| other.stands_against(&asked);
            if self.held.iter().any(is_against)
                || (!may_pass && self.waiting.iter().any(is_against))
            {
                self.waiting.push(asked);
                continue;
            }
            // A transaction's newest reservation covers its earlier ones, which it may then drop.
            for earlier in self.held.iter().filter(|held| held.id == asked.id) {
                asked.claims = Claims::new(&[asked.claims.keys(), earlier.claims.keys()].concat());
            }
            self.held.push(asked);
        }
        self.held[held_before..].iter().map(|held| (held.id.node, held.ticket)).collect()
    }

    /// Whether another node holds a reservation that would lose to these keys.
    pub fn exclude(&self, node: NodeId, keys: &[Key]) -> bool {
        let mut others = self.held.iter().filter(|held| held.id.node != node).peekable();
        others.peek().is_some() && {
            let claims = Claims::new(keys);
            others.any(|held| held.claims.loses_to(&claims))
        }
    }
}

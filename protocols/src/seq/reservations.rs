//! Who has reserved which spaces, and who waits to.

use std::collections::BTreeSet;

use crate::{Key, Mode, NodeId, Space, Ticket, TxnId};

#[derive(Clone, Debug)]
struct Claim {
    ticket: Ticket,
    id: TxnId,
    spaces: BTreeSet<Space>,
}

/// Both lists are as short as the number of sessions that are changing the schema.
#[derive(Clone, Debug, Default)]
pub(super) struct Reservations {
    held: Vec<Claim>,
    /// Oldest first.
    waiting: Vec<Claim>,
}

impl Reservations {
    pub fn enqueue(&mut self, ticket: Ticket, id: TxnId, spaces: Vec<Space>) {
        self.waiting.push(Claim { ticket, id, spaces: spaces.into_iter().collect() });
    }

    /// Ends one of a node's reservations, or all of them.
    pub fn release(&mut self, node: NodeId, ticket: Option<Ticket>) {
        let stays = |claim: &Claim| {
            claim.id.node != node || ticket.is_some_and(|ticket| ticket != claim.ticket)
        };
        self.held.retain(stays);
        self.waiting.retain(stays);
    }

    /// Grants the oldest waiting reservation that no other transaction stands in the way of.
    pub fn grant(&mut self) -> Option<(NodeId, Ticket)> {
        let is_free = |claim: &Claim| {
            self.held
                .iter()
                .all(|held| held.id == claim.id || held.spaces.is_disjoint(&claim.spaces))
        };
        let index = self.waiting.iter().position(is_free)?;
        let mut claim = self.waiting.remove(index);
        // A transaction's newest reservation covers its earlier ones, which it may then drop.
        for earlier in self.held.iter().filter(|held| held.id == claim.id) {
            claim.spaces.extend(&earlier.spaces);
        }
        let granted = (claim.id.node, claim.ticket);
        self.held.push(claim);
        Some(granted)
    }

    /// Whether another node has reserved a space that these keys write to.
    pub fn exclude(&self, node: NodeId, keys: &[Key]) -> bool {
        self.held.iter().filter(|held| held.id.node != node).any(|held| {
            keys.iter().any(|key| key.mode != Mode::Read && held.spaces.contains(&key.space))
        })
    }
}

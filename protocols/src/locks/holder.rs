//! What a node must tell a manager about its locks when a link begins.

use std::collections::BTreeMap;

use super::{Answer, Claim, Request};
use crate::Ticket;

#[derive(Clone, Debug, Default)]
pub struct Holder {
    held: BTreeMap<Ticket, Claim>,
    /// Each with whether it waits.
    asked: BTreeMap<Ticket, (Claim, bool)>,
}

impl Holder {
    pub fn request(&mut self, request: &Request) {
        match *request {
            Request::Acquire { claim, waits } => {
                _ = self.asked.insert(claim.ticket, (claim, waits))
            }
            Request::Release(ticket) => {
                self.asked.remove(&ticket);
                self.held.remove(&ticket);
            }
            Request::Reclaim(_) | Request::Blocks { .. } => {}
        }
    }

    pub fn answer(&mut self, ticket: Ticket, answer: Answer) {
        if let (Some((claim, _)), Answer::Granted(_)) = (self.asked.remove(&ticket), answer) {
            self.held.insert(ticket, claim);
        }
    }

    /// The first requests on a new link.
    pub fn opening(&self) -> impl Iterator<Item = Request> {
        let asked = self.asked.values().map(|&(claim, waits)| Request::Acquire { claim, waits });
        std::iter::once(Request::Reclaim(self.held.values().copied().collect())).chain(asked)
    }
}

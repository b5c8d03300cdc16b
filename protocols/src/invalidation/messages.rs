//! What the members of a view tell each other. Each link keeps its messages in order.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::MAX_MEMBERS;
use crate::{NodeId, Submission, bounded};

/// Names one attempt within a view, and is its place in the order. The clock is logical.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Stamp {
    pub clock: u64,
    pub node: NodeId,
}

impl Stamp {
    /// Before every attempt.
    pub const ZERO: Self = Self { clock: 0, node: NodeId(0) };
}

/// INV: a writer asks to commit.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Inv<B> {
    pub stamp: Stamp,
    /// The same for all attempts of a request. Of two rivals, the older one goes first.
    pub age: Stamp,
    /// The writer has checked the request against all that committed up to here.
    pub seen: Stamp,
    pub submission: Submission<B>,
}

impl<B> Inv<B> {
    /// The same request with its body in another form.
    pub fn with_body<C>(&self, body: C) -> Inv<C> {
        let Submission { id, starts, ref keys, .. } = self.submission;
        let submission = Submission { id, starts, keys: keys.clone(), body };
        Inv { stamp: self.stamp, age: self.age, seen: self.seen, submission }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Note {
    /// The request is on the sender's disk, and reads of its tables wait there.
    Ack(Stamp),
    Nack {
        stamp: Stamp,
        is_reserved: bool,
    },
    /// After a NACK, from the writer.
    Withdraw(Stamp),
    /// No settlement will find the request on the sender's disk.
    Withdrawn(Stamp),
    /// UPD: all have acknowledged it.
    Commit {
        stamp: Stamp,
        /// The latest INV that the writer had from each member. They cover every lower stamp.
        #[serde(deserialize_with = "bounded::list::<_, _, MAX_MEMBERS>")]
        heard: Vec<Stamp>,
    },
    /// UPD: all have withdrawn it.
    Void(Stamp),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Signal<B> {
    Inv(Arc<Inv<B>>),
    Note(Note),
}

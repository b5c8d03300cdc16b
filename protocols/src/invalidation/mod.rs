//! Invalidation: every writer asks all nodes itself, and a read anywhere sees every commit.
//!
//! Within a [`View`], each node runs a [`Member`]. Any failure seals the view, and the [`Steward`],
//! on the voters' leader, settles it from the members' [`Journal`]s. That is safe because:
//!
//! 1. a request commits in a view only once every member has flushed it;
//! 2. it is passed over, or its writer told that it lost, only once every member has flushed its
//!    withdrawal;
//! 3. no member holds two requests that conflict;
//! 4. its place in the order is its stamp, which every holder knows.
//!
//! So any one journal tells all that may have been delivered, and what else it holds may commit.

mod journal;
mod member;
mod messages;
mod node;
mod slots;
mod steward;
mod view;

pub use journal::{Checkpoint, Journal, Record, Report};
pub use member::{Barrier, Member, Output};
pub use messages::{Inv, Note, Signal, Stamp};
pub use node::{Duty, Node};
pub use steward::{Electorate, Steward};
pub use view::{LEASE, Order, Settlement, Status, View};

/// More nodes than any list in a message may name.
const MAX_MEMBERS: usize = 256;
/// The most requests that a report or a settlement may list.
const MAX_HELD: usize = 400_000;

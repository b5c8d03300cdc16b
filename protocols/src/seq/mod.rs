//! SEQ: one sequencer certifies and orders every commit, and all nodes follow its log.
//!
//! A transaction commits at most once, and never after it was told that it lost, because:
//!
//! 1. a node's new link fences its older ones, whose late messages the sequencer ignores;
//! 2. a node sends a submission once per link;
//! 3. it sends one again only after reading the log up to where the new link began, without
//!    finding it there.
//!
//! None of this depends on how long the certifier remembers ids, or on the sequencer staying up.

mod follower;
mod reservations;
mod sequencer;

pub use follower::{Abandoned, Follower, OutOfOrder, Outgoing};
pub use sequencer::{Link, Sequencer};

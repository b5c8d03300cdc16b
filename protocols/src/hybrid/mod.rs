//! HYBRID: the main site's nodes elect a sequencer and replicate what it certifies, and every other
//! site reaches it through one relay.
//!
//! The elected node runs [`crate::seq::Sequencer`] for one [`Reign`], and every node, that one too,
//! runs [`crate::seq::Follower`]. SEQ's three rules on links then settle every commit, because:
//!
//! 1. a reign begins with an entry of the Raft log, which voids all that earlier reigns propose
//!    after it, so a new sequencer's head covers everything that they will ever commit;
//! 2. a node never goes back to an earlier reign;
//! 3. a relay keeps no submission: each node behind it has a link of its own to the sequencer.

mod election;
mod ledger;
mod route;

pub use election::ElectionTimer;
pub use ledger::{Command, Effect, Ledger, Reign, Step};
pub use route::{Route, Seat, Standing, Surroundings};

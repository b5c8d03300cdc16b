//! Conflict rules and replication protocols, as state machines with no sockets, clocks or SQL.

mod bounded;
pub mod certifier;
mod claims;
mod entry;
mod history;
pub mod hybrid;
mod ids;
pub mod invalidation;
mod key;
pub mod locks;
pub mod peer;
mod request;
pub mod seq;

pub use claims::Claims;
pub use entry::{Certified, Digest, Tip};
pub use history::History;
pub use ids::{NodeId, Position, TxnId};
pub use key::{Key, KeySet, Mode, Since, Space, Starts};
pub use request::{MAX_KEYS, Reply, Request, Submission, Ticket, Verdict};

//! Conflict rules and replication protocols, as state machines with no sockets, clocks or SQL.

mod ids;
mod key;

pub use ids::{NodeId, Position, TxnId};
pub use key::{Key, KeySet, Mode, Since, Space, Starts};

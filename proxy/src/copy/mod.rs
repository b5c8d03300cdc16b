//! Copies a database from one node to another over a peer link, while the cluster keeps writing.

mod dump;
mod give;
mod take;
mod watch;

use bytes::Bytes;
use protocols::Tip;
use serde::{Deserialize, Serialize};
use sql_triggers::copy::Manifest;

pub use self::give::give;
pub use self::take::{Taker, adopt_log};
pub use self::watch::Watch;

/// The answers to a request for a copy, in this order.
#[derive(Serialize, Deserialize)]
enum Part {
    Start {
        manifest: Manifest,
        tip: Tip,
        schema: Bytes,
    },
    /// Of each relation in turn. An empty batch ends a relation.
    Rows(Vec<Bytes>),
    /// Nothing that committed meanwhile has spoilt the copy.
    End,
}

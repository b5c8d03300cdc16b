//! All that pgchorus does inside PostgreSQL: setup, capture, extraction and apply.
//!
//! The work is done by the scripts under `sql/`. This crate installs and calls them, and knows
//! nothing of peers or of the client's wire. `docs/writesets.md` explains the whole.

mod admin;
mod applier;
pub mod ask;
mod batch;
pub mod caching;
pub mod calls;
mod captured;
mod chunk;
mod claims;
mod connector;
pub mod copy;
mod ddl;
mod error;
mod extraction;
pub mod locks;
mod net;
pub mod notify;
mod outline;
mod recovery;
mod requests;
mod scripts;
mod secret;
mod setup;
pub mod standing;

pub use admin::{Admin, Blocker, Names};
pub use applier::{Applied, Applier, Change, Pids};
pub use calls::{Call, GUARD_MARK, Hint};
pub use claims::{Locks, LookUps, Reads};
pub use connector::{Connection, Connector};
pub use copy::disturbance;
pub use ddl::{Announced, BuildId, Builds, IndexPlan};
pub use error::{Error, Result};
pub use extraction::{Extracted, Extraction};
pub use outline::{KeyType, Outline, Relation, RelationId};
pub use recovery::{Recovered, recover};
pub use requests::RequestId;
pub use secret::Secret;
pub use setup::{Identity, Report, setup, teardown};

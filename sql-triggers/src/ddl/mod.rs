//! Schema changes: the calls that bracket a client's statement, and concurrent index builds.
//!
//! The work is done by the event triggers in `sql/ddl/`. `docs/schema-changes.md` explains it.

mod builds;
pub(crate) mod calls;

pub use builds::{BuildId, Builds};
pub use calls::{Announced, IndexPlan};

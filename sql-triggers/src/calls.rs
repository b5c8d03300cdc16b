//! Hidden statements that a session runs on its client's own connection.

use protocols::Position;

use crate::Secret;
pub use crate::claims::extract_claims;
pub use crate::ddl::calls::{announce, await_index, conclude, finish_index, plan_index};

/// The constraint name in the error with which the guard fails a commit.
pub const GUARD_MARK: &str = "chorus_guard";

/// One statement. Parameters are `bytea` in binary, and so is the one result column, which keeps
/// them clear of the client's encoding.
pub struct Call {
    pub sql: &'static str,
    pub params: Vec<Vec<u8>>,
}

/// What the session saw of a transaction's statements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    Plain = 0,
    /// Some statement ran code that the session could not see, or changed the schema.
    Opaque = 1,
    /// It is plain, and [`run_deferred`] was left out because the schema defers nothing.
    Undeferred = 2,
}

/// Fires the client's deferred triggers with the client's rights, and lifts its timeouts.
pub fn run_deferred() -> Call {
    Call { sql: "SELECT chorus.run_deferred()", params: Vec::new() }
}

/// Returns the rows for [`Extraction`](crate::Extraction), or none if nothing needs replicating.
pub fn extract(secret: &Secret, hint: Hint) -> Call {
    let params = vec![secret.as_bytes().to_vec(), vec![hint as u8]];
    Call { sql: "SELECT chorus.extract($1, $2)", params }
}

/// Stores the position and satisfies the guard. The commit must follow at once.
pub fn mark(secret: &Secret, position: Position) -> Call {
    let params = vec![secret.as_bytes().to_vec(), position.to_string().into_bytes()];
    Call { sql: "SELECT chorus.mark($1, $2)", params }
}

/// Defines the settings that the login has not, and returns `chorus.freshness`, `chorus.retry`,
/// `chorus.after` and `chorus.request_id` as the first rows.
pub fn define_settings(freshness: &str) -> Call {
    let sql = "SELECT pg_catalog.textsend(pg_catalog.set_config(
                   name, coalesce(pg_catalog.current_setting(name, true), fallback), false))
               FROM (VALUES ('chorus.freshness', pg_catalog.encode($1, 'escape')),
                   ('chorus.retry', 'on'), ('chorus.after', ''), ('chorus.request_id', ''),
                   ('chorus.position', '')) settings (name, fallback)";
    Call { sql, params: vec![freshness.into()] }
}

/// Returns the digest for [`RequestId::parse`](crate::RequestId::parse).
pub fn request_digest() -> Call {
    let sql = "SELECT chorus.request_digest(pg_catalog.current_setting('chorus.request_id'))";
    Call { sql, params: Vec::new() }
}

/// Returns the ages of what a rollback has left on the connection, in microseconds, each as an `i64`.
pub fn lasting_state() -> Call {
    Call { sql: "SELECT chorus.lasting_state()", params: Vec::new() }
}

/// Raises an error, to put a transaction block into the failed state.
pub fn fail() -> Call {
    Call { sql: "SELECT chorus.fail()", params: Vec::new() }
}

//! Hidden statements around a client's schema change, and what they return.

use protocols::Space;
use serde::Deserialize;

use super::builds::BuildId;
use crate::{Call, Error, Result, Secret};

/// Vouches for the client's next statement, which must then be sent alone, exactly as given.
/// `names` are the relations that it seems to lock, in the client's spelling and encoding.
pub fn announce(secret: &Secret, statement: &[u8], names: &[Vec<u8>]) -> Call {
    let names = names.iter().flat_map(|name| name.iter().copied().chain([0])).collect();
    Call {
        sql: "SELECT chorus.announce($1, $2, $3, current_user, chorus.ddl_settings())",
        params: vec![secret.as_bytes().to_vec(), statement.to_vec(), names],
    }
}

/// Follows an announced statement that succeeded.
pub fn conclude(secret: &Secret) -> Call {
    Call { sql: "SELECT chorus.conclude($1)", params: vec![secret.as_bytes().to_vec()] }
}

/// Reads a CREATE or DROP INDEX CONCURRENTLY, and returns an [`IndexPlan`].
pub fn plan_index(secret: &Secret, statement: &[u8]) -> Call {
    let params = vec![secret.as_bytes().to_vec(), statement.to_vec()];
    Call { sql: "SELECT chorus.plan_index($1, $2)", params }
}

/// Waits for this node's build, and raises its error. It must run outside any transaction.
pub fn await_index(secret: &Secret, build: &BuildId) -> Call {
    let params = vec![secret.as_bytes().to_vec(), build.as_str().into()];
    Call { sql: "CALL chorus.await_index($1, $2)", params }
}

/// Gives a built index its name, in a transaction that must then be committed.
pub fn finish_index(secret: &Secret, build: &BuildId) -> Call {
    let params = vec![secret.as_bytes().to_vec(), build.as_str().into()];
    Call { sql: "SELECT chorus.finish_index($1, $2)", params }
}

/// The result of [`announce`].
#[derive(Debug, PartialEq, Eq)]
pub struct Announced {
    /// The transaction has written nothing and keeps no snapshot, so its start may move forward.
    pub untouched: bool,
    /// Where other nodes' writes would make the statement lose. Empty if it stays local.
    pub reserve: Vec<Space>,
}

impl Announced {
    pub fn parse(value: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Reply {
            untouched: bool,
            reserve: Vec<String>,
        }
        let reply: Reply =
            serde_json::from_slice(value).map_err(|_| Error::Malformed("announcement"))?;
        let reserve = reply.reserve.iter().map(|hex| unhex(hex).map(|name| Space::named(&name)));
        let reserve = reserve.collect::<Option<_>>().ok_or(Error::Malformed("space"))?;
        Ok(Self { untouched: reply.untouched, reserve })
    }
}

/// Spaces are named in the server's encoding, which JSON cannot carry.
fn unhex(hex: &str) -> Option<Vec<u8>> {
    let byte = |at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok();
    (0..hex.len()).step_by(2).map(byte).collect()
}

/// The result of [`plan_index`]. Texts are in the client's encoding.
#[derive(Debug, PartialEq, Eq)]
pub enum IndexPlan {
    /// Roll back, and run this statement in its place.
    Plain(Vec<u8>),
    /// Commit, and every node builds the index.
    Build { id: BuildId, table: Vec<u8> },
}

impl IndexPlan {
    pub fn parse(value: &[u8]) -> Result<Self> {
        let build = |rest: &[u8]| {
            let mut parts = rest.splitn(2, |&byte| byte == b' ');
            let id = BuildId(String::from_utf8(parts.next()?.to_vec()).ok()?);
            Some(Self::Build { id, table: parts.next()?.to_vec() })
        };
        match value {
            [b'p', statement @ ..] => Some(Self::Plain(statement.to_vec())),
            [b'b', rest @ ..] => build(rest),
            _ => None,
        }
        .ok_or(Error::Malformed("index plan"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn announcements_name_spaces_in_any_encoding() {
        let parsed = Announced::parse(br#"{"untouched": true, "reserve": ["64646c", "e9"]}"#);
        let reserve = vec![Space::named(b"ddl"), Space::named(b"\xe9")];
        assert_eq!(parsed.unwrap(), Announced { untouched: true, reserve });
        assert!(Announced::parse(br#"{"untouched": true, "reserve": ["6"]}"#).is_err());
    }

    #[test]
    fn a_planned_table_may_have_spaces_in_its_name() {
        let expected = IndexPlan::Build { id: BuildId("x".into()), table: br#"s."a b""#.to_vec() };
        assert_eq!(IndexPlan::parse(br#"bx s."a b""#).unwrap(), expected);
        assert!(IndexPlan::parse(b"bx").is_err());
    }
}

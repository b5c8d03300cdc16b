//! The stored form of a writeset: chunks, each a version byte and then operations in postcard.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::notify::Notification;
use crate::{Error, Result};

const VERSION: u8 = 1;

/// A write to one row. Rows are record text in the server's encoding.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum RowChange {
    Insert(Bytes),
    Delete(Bytes),
    /// From old to new, leaving alone all that a unique index or exclusion constraint checks at once.
    Update(Bytes, Bytes),
    /// Any other update. It may need a value that an earlier change gave up.
    Move(Bytes, Bytes),
}

impl RowChange {
    pub fn size(&self) -> usize {
        match self {
            Self::Insert(row) | Self::Delete(row) => row.len(),
            Self::Update(old, new) | Self::Move(old, new) => old.len() + new.len(),
        }
    }
}

/// The net effect on one table: deletes, updates, moves and inserts, in that order. Only among the
/// moves does the order matter.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Rows {
    /// Qualified and quoted.
    pub table: Bytes,
    /// The writer's search path, if the table runs code that may depend on it.
    pub path: Bytes,
    pub changes: Vec<RowChange>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Op {
    Rows(Rows),
    Truncate {
        table: Bytes,
    },
    Step {
        json: Bytes,
        changes_schema: bool,
    },
    /// Not for the applier: the node sends these once it is done.
    Notify(Vec<Notification>),
}

/// Adds an operation to a chunk, which may still be empty.
pub(crate) fn append(chunk: &mut Vec<u8>, op: &Op) -> Result<()> {
    if chunk.is_empty() {
        chunk.push(VERSION);
    }
    postcard::to_io(op, chunk).map(drop).map_err(|_| Error::Malformed("writeset"))
}

pub(crate) fn decode(chunk: &[u8]) -> Result<Vec<Op>> {
    let Some((&VERSION, mut rest)) = chunk.split_first() else {
        return Err(Error::Malformed("writeset version"));
    };
    let mut ops = Vec::new();
    while !rest.is_empty() {
        let op;
        (op, rest) = postcard::take_from_bytes(rest).map_err(|_| Error::Malformed("writeset"))?;
        ops.push(op);
    }
    Ok(ops)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_stays_as_it_is() {
        let [a, b] = ["a", "b"].map(Bytes::from);
        let changes = vec![
            RowChange::Delete(a.clone()),
            RowChange::Update(a.clone(), b.clone()),
            RowChange::Move(b.clone(), a.clone()),
            RowChange::Insert(b),
        ];
        let ops = vec![
            Op::Rows(Rows { table: "t".into(), path: "p".into(), changes }),
            Op::Truncate { table: "t".into() },
            Op::Step { json: "{}".into(), changes_schema: true },
        ];
        let stored = b"\x01\0\x01t\x01p\x04\x01\x01a\x02\x01a\x01b\x03\x01b\x01a\0\x01b\
                       \x01\x01t\x02\x02{}\x01";
        let mut chunk = Vec::new();
        ops.iter().for_each(|op| append(&mut chunk, op).unwrap());
        assert_eq!(chunk, stored);
        assert_eq!(decode(stored).unwrap(), ops);
    }

    #[test]
    fn other_versions_and_cut_chunks_are_refused() {
        for chunk in [&b""[..], b"\x02\x01\x01t", b"\x01\x01\x05t", b"\x01\x09"] {
            assert!(decode(chunk).is_err(), "{chunk:?}");
        }
    }
}

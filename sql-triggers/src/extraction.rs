//! Turns a transaction's captured entries into its keys and chunks, in bounded memory.

use std::collections::VecDeque;

use bytes::Bytes;
use protocols::{Key, KeySet, Mode, Position, Since, Space};

use crate::captured::{Captured, claim};
use crate::chunk::{self, Op};
use crate::net::NetEffect;
use crate::{Error, RequestId, Result};

/// Changes are netted this many bytes at a time, and a chunk ends once it is as long. So a chunk
/// stays under twice this, unless one row or step is longer.
const WINDOW: usize = 512 << 10;

/// Every row write depends on the names in the schema, whose space this is.
const SCHEMA: &[u8] = b"schema";

/// With a table's name, the space that a schema change claims if it can spoil that table's rows
/// without locking it, as renaming an enum value does.
const DEFINITION: &[u8] = b"definition ";

/// A transaction's writeset.
#[derive(Debug)]
pub struct Extracted {
    pub keys: Vec<Key>,
    /// Those that `take_chunk` has not returned.
    pub chunks: Vec<Bytes>,
    pub changes_schema: bool,
    pub request: Option<RequestId>,
    /// The last stored position that the transaction saw while it held its locks.
    pub seen: Position,
}

#[derive(Default)]
pub struct Extraction {
    keys: KeySet,
    net: NetEffect,
    open: Vec<u8>,
    full: VecDeque<Bytes>,
    wrote_rows: bool,
    last_table: Option<Space>,
    changes_schema: bool,
    seen: Option<Position>,
    request: Option<RequestId>,
    has_temporary_schema: bool,
    is_serializable: bool,
    needs_run_deferred: bool,
}

impl Extraction {
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the value of one row of [`extract`](crate::calls::extract).
    pub fn push(&mut self, value: &[u8]) -> Result<()> {
        match Captured::decode(value).ok_or(Error::Malformed("captured entry"))? {
            Captured::Row { table, path, change, mut claims } => {
                let space = Space::named(table);
                if self.last_table.replace(space) != Some(space) {
                    self.rely_on_definition(table);
                }
                while !claims.is_empty() {
                    self.keys.insert(claim(&mut claims, space).ok_or(Error::Malformed("key"))?);
                }
                if self.net.size() >= WINDOW || !self.net.accepts(table, path) {
                    self.cut()?;
                }
                self.net.add(table, path, change);
                self.wrote_rows = true;
            }
            Captured::Truncate { table } => {
                self.claim_space(table, Mode::Exclusive, Since::Commit);
                self.rely_on_definition(table);
                self.keys.insert(crate::copy::disturbance());
                self.wrote_rows = true;
                self.cut()?;
                self.write(&Op::Truncate { table: Bytes::copy_from_slice(table) })?;
            }
            Captured::Step { json, changes_schema } => {
                self.changes_schema |= changes_schema;
                if changes_schema {
                    self.keys.insert(crate::copy::disturbance());
                }
                self.cut()?;
                self.write(&Op::Step { json: Bytes::copy_from_slice(json), changes_schema })?;
            }
            Captured::Key(key) => self.keys.insert(key),
            Captured::Request(id) => {
                id.keys().into_iter().for_each(|key| self.keys.insert(key));
                self.cut()?;
                self.write(&id.step())?;
                self.request = Some(id);
            }
            Captured::Seen(position) => self.seen = Some(position),
            Captured::TemporarySchema => self.has_temporary_schema = true,
            Captured::Serializable => self.is_serializable = true,
            Captured::Again => self.needs_run_deferred = true,
        }
        Ok(())
    }

    /// Whether the connection has a temporary schema. Only an opaque transaction tells.
    pub fn has_temporary_schema(&self) -> bool {
        self.has_temporary_schema
    }

    /// Whether nothing was extracted, because [`Hint::Undeferred`](crate::Hint) does not suit the
    /// connection.
    pub fn needs_run_deferred(&self) -> bool {
        self.needs_run_deferred
    }

    /// Whether there is anything to replicate.
    pub fn has_written(&self) -> bool {
        self.seen.is_some()
    }

    /// Only a transaction that has written tells.
    pub fn is_serializable(&self) -> bool {
        self.is_serializable
    }

    pub fn changes_schema(&self) -> bool {
        self.changes_schema
    }

    /// Returns a finished chunk. Call it until `None` after each push.
    pub fn take_chunk(&mut self) -> Option<Bytes> {
        self.full.pop_front()
    }

    /// Returns `None` if there is nothing to replicate.
    pub fn finish(mut self) -> Result<Option<Extracted>> {
        let Some(seen) = self.seen else { return Ok(None) };
        if self.wrote_rows {
            self.claim_space(SCHEMA, Mode::Read, Since::Begin);
        }
        self.cut()?;
        if !self.open.is_empty() {
            self.full.push_back(self.open.into());
        }
        let (keys, chunks) = (self.keys.into_keys(), self.full.into());
        Ok(Some(Extracted {
            keys,
            chunks,
            changes_schema: self.changes_schema,
            request: self.request,
            seen,
        }))
    }

    fn rely_on_definition(&mut self, table: &[u8]) {
        self.claim_space(&[DEFINITION, table].concat(), Mode::Read, Since::Begin);
    }

    fn claim_space(&mut self, name: &[u8], mode: Mode, since: Since) {
        self.keys.insert(Key { space: Space::named(name), value: None, mode, since });
    }

    fn cut(&mut self) -> Result<()> {
        self.net.take().try_for_each(|rows| self.write(&Op::Rows(rows)))
    }

    fn write(&mut self, op: &Op) -> Result<()> {
        chunk::append(&mut self.open, op)?;
        if self.open.len() >= WINDOW {
            self.full.push_back(std::mem::take(&mut self.open).into());
        }
        Ok(())
    }
}

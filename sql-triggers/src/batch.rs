//! Merges the operations of a run of writesets into the arguments of one `chorus.apply`.

use bytes::Bytes;

use crate::chunk::{Op, RowChange, Rows};
use crate::net::NetEffect;

/// What an action costs beyond its text, roughly, in bytes.
const OVERHEAD: usize = 256;

#[derive(Default)]
pub(crate) struct Batch {
    net: NetEffect,
    actions: Vec<Action>,
    size: usize,
}

/// `sql/apply.sql` explains the fields.
#[derive(Default)]
pub(crate) struct Action {
    pub kind: &'static str,
    pub subject: Bytes,
    pub path: Bytes,
    pub rows: Vec<u8>,
    pub deletes: i32,
    pub updates: i32,
    pub moves: i32,
}

impl Batch {
    pub fn add(&mut self, op: Op) {
        match op {
            Op::Rows(Rows { table, path, changes }) => {
                if !self.net.accepts(&table, &path) {
                    self.cut();
                }
                changes.into_iter().for_each(|change| self.net.add(&table, &path, change));
            }
            Op::Truncate { table } => {
                self.cut();
                match self.actions.last_mut() {
                    Some(Action { kind: "truncate", subject, .. }) => {
                        *subject = [subject, &b", ONLY "[..], &table].concat().into();
                        self.size += table.len() + OVERHEAD;
                    }
                    _ => {
                        self.push(Action { kind: "truncate", subject: table, ..Action::default() })
                    }
                }
            }
            Op::Notify(_) => {}
            Op::Step { json, .. } => {
                self.cut();
                self.push(Action { kind: "step", subject: json, ..Action::default() });
            }
        }
    }

    /// A bound on the bytes held.
    pub fn size(&self) -> usize {
        self.size + self.net.size()
    }

    pub fn take(&mut self) -> Vec<Action> {
        self.cut();
        std::mem::take(self).actions
    }

    fn cut(&mut self) {
        self.net.take().for_each(|rows| self.push(write_rows(rows)));
    }

    fn push(&mut self, action: Action) {
        self.size += action.subject.len() + action.rows.len() + OVERHEAD;
        self.actions.push(action);
    }
}

fn write_rows(Rows { table, path, changes }: Rows) -> Action {
    let mut action = Action { kind: "rows", subject: table, path, ..Action::default() };
    let (mut olds, mut news) = (Vec::new(), Vec::new());
    for change in &changes {
        match change {
            RowChange::Delete(_) => action.deletes += 1,
            RowChange::Update(..) => action.updates += 1,
            RowChange::Move(..) => action.moves += 1,
            RowChange::Insert(_) => {}
        }
        match change {
            RowChange::Delete(old) => olds.push(old),
            RowChange::Insert(new) => news.push(new),
            RowChange::Update(old, new) | RowChange::Move(old, new) => {
                olds.push(old);
                news.push(new);
            }
        }
    }
    action.rows = array_literal(olds.into_iter().chain(news));
    action
}

/// Works on bytes, since no server encoding uses ASCII values inside a longer character.
fn array_literal<'a>(elements: impl Iterator<Item = &'a Bytes>) -> Vec<u8> {
    let mut literal = vec![b'{'];
    for (index, element) in elements.enumerate() {
        literal.extend_from_slice(if index == 0 { b"\"" } else { b",\"" });
        for &byte in element {
            if matches!(byte, b'"' | b'\\') {
                literal.push(b'\\');
            }
            literal.push(byte);
        }
        literal.push(b'"');
    }
    literal.push(b'}');
    literal
}

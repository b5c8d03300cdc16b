//! Decodes the entries that `chorus.extract` returns.
//!
//! An entry starts with a tag. Text is in the server's encoding and holds no NUL; numbers are
//! big-endian and eight bytes long.
//!
//! | Tag | Rest | Meaning |
//! |---|---|---|
//! | `i` `d` `u` `m` | table, search path, old row and new row, each ended by NUL; claims | see [`RowChange`] |
//! | `t` | table | truncated |
//! | `s` `S` | JSON | a step; `S` changes the schema |
//! | `k` | first letters of the mode and the start, space | claims the whole space |
//! | `q` | digest | the transaction's [`RequestId`] |
//! | `v` | the same two letters, hash, space | claims one value |
//! | `Z` | | the transaction is serializable |
//! | `p` | position | the last one stored |
//! | `T` | | the connection has a temporary schema |
//! | `A` | | ask again, after `chorus.run_deferred` |

use bytes::Bytes;
use protocols::{Key, Mode, Position, Since, Space};

use crate::RequestId;
use crate::chunk::RowChange;

pub(crate) enum Captured<'a> {
    Row { table: &'a [u8], path: &'a [u8], change: RowChange, claims: &'a [u8] },
    Truncate { table: &'a [u8] },
    Step { json: &'a [u8], changes_schema: bool },
    Key(Key),
    Request(RequestId),
    Seen(Position),
    TemporarySchema,
    Serializable,
    Again,
}

impl<'a> Captured<'a> {
    pub fn decode(entry: &'a [u8]) -> Option<Self> {
        let (&tag, mut rest) = entry.split_first()?;
        Some(match tag {
            b't' => Self::Truncate { table: rest },
            b's' | b'S' => Self::Step { json: rest, changes_schema: tag == b'S' },
            b'k' | b'v' => Self::Key(named_key(rest, tag == b'v')?),
            b'A' => Self::Again,
            b'Z' => Self::Serializable,
            b'T' => Self::TemporarySchema,
            b'q' => Self::Request(RequestId::parse(rest)?),
            b'p' => Self::Seen(Position::from_raw(number(&mut rest)?)),
            _ => Self::row(tag, rest)?,
        })
    }

    fn row(tag: u8, rest: &'a [u8]) -> Option<Self> {
        let mut fields = rest.splitn(5, |&byte| byte == 0);
        let (table, path) = (fields.next()?, fields.next()?);
        let old = Bytes::copy_from_slice(fields.next()?);
        let new = Bytes::copy_from_slice(fields.next()?);
        let change = match tag {
            b'i' => RowChange::Insert(new),
            b'd' => RowChange::Delete(old),
            b'u' => RowChange::Update(old, new),
            b'm' => RowChange::Move(old, new),
            _ => return None,
        };
        Some(Self::Row { table, path, change, claims: fields.next()? })
    }
}

/// Takes one claim off the front of a row's claims. `sql/tables/keys.sql` explains the tags.
pub(crate) fn claim(claims: &mut &[u8], table: Space) -> Option<Key> {
    let tag = *claims.split_off_first()?;
    let (mode, since) = match tag.to_ascii_lowercase() {
        b'r' | b'u' => (Mode::Exclusive, Since::Commit),
        b'n' => (Mode::Shared, Since::Commit),
        b'b' => (Mode::Exclusive, Since::Begin),
        b'c' => (Mode::Shared, Since::Begin),
        _ => return None,
    };
    let space = if matches!(tag, b'r' | b'n') { table } else { Space(number(claims)?) };
    let value = if tag.is_ascii_uppercase() { None } else { Some(number(claims)?) };
    Some(Key { space, value, mode, since })
}

fn named_key(rest: &[u8], has_value: bool) -> Option<Key> {
    let ([mode, since], mut name) = rest.split_first_chunk()?;
    let value = if has_value { Some(number(&mut name)?) } else { None };
    let mode = match mode {
        b'r' => Mode::Read,
        b'o' => Mode::Observe,
        b's' => Mode::Shared,
        b'e' => Mode::Exclusive,
        _ => return None,
    };
    let since = match since {
        b'b' => Since::Begin,
        b'c' => Since::Commit,
        b'n' => Since::Never,
        _ => return None,
    };
    Some(Key { space: Space::named(name), value, mode, since })
}

fn number(bytes: &mut &[u8]) -> Option<u64> {
    let (number, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(u64::from_be_bytes(*number))
}

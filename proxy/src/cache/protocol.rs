//! What a cache node and its upstream tell each other, on the feed and within sessions.

use std::time::Duration;

use protocols::{Position, Space};
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use sql_triggers::caching::PureNames;

use crate::config::Freshness;
use crate::node::Lineage;
use crate::wire::frame::Frame;

/// Tags a frame from a cache node that holds one whole request, for which it wants a [`Voucher`].
pub const WANTED: u8 = b'?';
/// Tags the position, in eight bytes, that hits have shown a connection. A cache node above must not
/// show it less. The full node is past it anyway.
pub const FLOOR: u8 = b'^';
/// Tags a [`Standing`], which comes right before each ReadyForQuery outside a transaction.
pub const STANDING: u8 = b'!';

/// Nobody can make two requests share one, and so read another role's rows.
pub type Digest = [u8; 32];

pub fn digest(parts: &[&[u8]]) -> Digest {
    let mut context = Context::new(&SHA256);
    for part in parts {
        context.update(&(part.len() as u64).to_be_bytes());
        context.update(part);
    }
    let mut digest = Digest::default();
    digest.copy_from_slice(context.finish().as_ref());
    digest
}

/// Why a cache node calls.
#[derive(Clone, Serialize, Deserialize)]
pub enum Call {
    /// An `Option<Resume>` follows, and is answered by a [`Welcome`]. Then [`Ask`]s and [`News`].
    Feed,
    /// PostgreSQL's protocol follows.
    Session,
    /// The stored password of a role that is logging in over TLS.
    Verifier(String),
}

#[derive(Serialize, Deserialize)]
pub struct Resume {
    pub lineage: Lineage,
    pub position: Position,
    /// Those whose writes the caller knows up to that position.
    pub tables: Vec<Space>,
}

#[derive(Serialize, Deserialize)]
pub struct Welcome {
    pub lineage: Lineage,
    /// The news start after it.
    pub position: Position,
    /// If not, the caller must forget all that it holds.
    pub is_resumed: bool,
    pub pure_names: PureNames,
}

/// A time on the cache node's own clock.
pub type Stamp = Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ask {
    Subscribe(Space),
    Unsubscribe(Space),
    Ping(Stamp),
    /// Asks for a position that covers all commits acknowledged anywhere by now.
    Confirm(Stamp),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum News {
    Changes(Changes),
    /// Every write to the table after `written` will be told.
    Subscribed {
        table: Space,
        written: Position,
    },
    /// All that the upstream knew of at the ping was told. It had heard nothing for `silence`.
    Pong {
        stamp: Stamp,
        silence: Duration,
    },
    Confirmed {
        stamp: Stamp,
        position: Position,
    },
}

/// What the commits up to `position` have changed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Changes {
    pub position: Position,
    /// The last of them that changed the schema or a role.
    pub catalog: Option<Position>,
    pub writes: Vec<(Rows, Position)>,
}

/// The row with a key of this hash, or any row of a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Rows {
    pub table: Space,
    pub key: Option<u64>,
}

/// Says that a reply may be kept.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Voucher {
    /// The reply shows every commit up to here.
    pub low: Position,
    /// It shows none after this.
    pub high: Position,
    pub reads: Vec<Rows>,
}

/// A connection's state between two transactions.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Standing {
    /// How many of the cache node's frames have been dealt with, CopyData aside.
    pub frames: u64,
    pub lineage: Lineage,
    /// Connections with the same context get the same replies. `None` if nothing may be cached.
    pub context: Option<Digest>,
    pub freshness: Freshness,
    /// Covers all that the connection has written or read.
    pub visible: Position,
    /// That of `chorus.after`.
    pub after: Position,
    /// What has become of prepared statements since the last standing.
    pub statements: Vec<(Vec<u8>, Option<Prepared>)>,
    /// For the request that this ends.
    pub voucher: Option<Voucher>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Prepared {
    /// Statements with the same digest behave alike.
    pub digest: Digest,
    pub looks_pure: bool,
}

impl Standing {
    /// The earliest position at which the connection may read.
    pub fn floor(&self) -> Position {
        self.visible.max(self.after)
    }

    pub fn frame(&self) -> Frame {
        // Writing these types to memory has no way to fail.
        Frame::new(STANDING, &[&postcard::to_stdvec(self).unwrap_or_default()])
    }
}

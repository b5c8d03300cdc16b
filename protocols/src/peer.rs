//! The messages that nodes exchange, and their bytes.
//!
//! A message is a marker byte, the format version, and a postcard value. Postcard has no field
//! tags, so any change to a type that a message contains needs a new [`VERSION`].

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::hybrid::{Reign, Standing};
use crate::invalidation::{Inv, Note, Order, Status};
use crate::{Certified, NodeId, Position, Reply, Request, Submission, Tip, TxnId, bounded};

/// Covers these messages and the writeset chunks inside them.
pub const VERSION: u8 = 1;
/// Tells another version of pgchorus from another program. The same in every version.
const MARKER: u8 = 0xC5;

/// The longest message, in bytes: room for [`crate::MAX_KEYS`] keys and an inline body.
pub const MAX_MESSAGE: usize = 16 << 20;
/// The longest message before a link is accepted, in bytes.
pub const MAX_GREETING: usize = 4096;
/// The most chunks in an inline body.
pub const MAX_INLINE_CHUNKS: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    /// The first message of the node that dialled.
    Hello(Hello),
    /// Accepts a link. Entries follow, from the tip in the hello.
    Welcome {
        head: Position,
    },
    /// Refuses or ends a link.
    Refuse(Refusal),
    /// From a follower, how far its database is durable; to it, how far all databases are.
    Heartbeat {
        flushed: Position,
    },
    Submit(Submission<Payload>),
    Request(Request),
    Reply(Reply),
    Entry(Certified, Payload),
    /// Part of a large body, ahead of its submission or entry. Other messages may come between.
    Block {
        id: TxnId,
        data: Bytes,
        ends_chunk: bool,
    },
    /// Part of a value in an exchange outside replication, such as a copy of the database. As the
    /// first message, it gives the link to that exchange.
    Errand {
        data: Bytes,
        is_last: bool,
    },
    /// Under HYBRID, the first message of the node that dialled.
    Call(Hello, Purpose),
    /// Accepts a link for commits, like a welcome, to the sequencer of a reign.
    Admit {
        head: Position,
        reign: Reign,
    },
    /// Accepts any other call, and is repeated to a watcher.
    Standing(Standing),
    /// A Raft call or its answer.
    Consensus(Bytes),
    /// In the place of a call, from a node that runs the invalidation protocol.
    InvalidationCall(Hello, Purpose),
    Inv(Inv<Payload>),
    Note(Note),
    Status(Box<Status>),
    Order(Box<Order>),
}

/// What a link is for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    Watch,
    Consensus,
    /// Entries only, from the tip in the hello.
    Fetch,
    Commit {
        with_entries: bool,
    },
    /// From a relay: the requests of the node that sent this hello, and no entries.
    CommitFor(Box<Hello>),
    /// Under invalidation, the caller's INVs and notes in the view with this number.
    Exchange(u64),
    /// Under invalidation, the caller's statuses and the steward's orders.
    Steward,
}

/// Where a message's body is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Payload {
    Inline(#[serde(deserialize_with = "bounded::list::<_, _, MAX_INLINE_CHUNKS>")] Vec<Bytes>),
    /// In the blocks that came before it.
    Blocks,
    /// With the receiver, which uploaded it on this link.
    Yours,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    pub cluster: String,
    /// Of the schema and rows at `setup`.
    pub fingerprint: [u8; 16],
    pub node: NodeId,
    pub name: String,
    /// The node that the sender believes it has dialled.
    pub to: NodeId,
    /// The end of the sender's log.
    pub tip: Tip,
    /// What the sender's database held at its start. After a crash this can be beyond `tip`.
    pub applied: Position,
    /// Under SEQ, the number of the promotion that the sender follows, or 0.
    pub epoch: u64,
}

/// Why a link was refused. Each text gives the cause and the remedy, and reads the same on both
/// of its ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error(
        "the follower speaks format version {follower} and the sequencer version {sequencer}; \
         run the same release of pgchorus on every node"
    )]
    Version { follower: u8, sequencer: u8 },
    #[error(
        "the follower has cluster id {follower:?} and the sequencer {sequencer:?}; correct the \
         cluster id or the sequencer's address in the follower's configuration"
    )]
    Cluster { follower: String, sequencer: String },
    #[error(
        "their starting data differ: the two databases did not hold the same schema and rows at \
         `pgchorus setup`; run `pgchorus join --replace` on the follower"
    )]
    StartingData,
    #[error(
        "the sequencer knows no member {name:?} with id {node}; give every node the same list of \
         nodes, or add this one with `pgchorus join`"
    )]
    Membership { name: String, node: NodeId },
    #[error(
        "the node that was dialled is not the sequencer; give every node the same sequencer and \
         check its address"
    )]
    NotSequencer,
    #[error(
        "the follower's certificate does not name {name:?}; give each node the certificate that \
         was issued for its own name"
    )]
    Certificate { name: String },
    #[error(
        "they hold different commits at position {at}, so one of them was restored or replaced"
    )]
    Forked { at: Position },
    #[error(
        "the follower needs the commits after position {follower}, but the sequencer's log now \
         starts after {base}; it takes a new copy, and a greater max_log_size would allow \
         longer absences"
    )]
    Purged { follower: Position, base: Position },
    #[error("they run different protocols; give every node the same `protocol`")]
    Protocol,
    #[error(
        "they disagree on which nodes are in the main site; give every node the same sequencer \
         and the same site for each node"
    )]
    MainSite,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("the peer speaks format version {0}, and this node version {VERSION}")]
    Version(u8),
    #[error("the peer sent something that is not a pgchorus message")]
    Malformed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a peer message is longer than {MAX_MESSAGE} bytes")]
pub struct TooLong;

/// Appends a message to `out`, which is of no further use after an error.
pub fn encode(message: &Message, out: &mut Vec<u8>) -> Result<(), TooLong> {
    let start = out.len();
    out.extend_from_slice(&[MARKER, VERSION]);
    postcard::to_io(message, &mut *out).map_err(|_| TooLong)?;
    if out.len() - start > MAX_MESSAGE { Err(TooLong) } else { Ok(()) }
}

/// Reads exactly one message from any bytes. Never panics, and allocates in proportion to the
/// bytes that are really there, whatever lengths they claim.
pub fn decode(bytes: &[u8]) -> Result<Message, DecodeError> {
    match bytes {
        [MARKER, VERSION, value @ ..] if bytes.len() <= MAX_MESSAGE => {
            match postcard::take_from_bytes(value) {
                Ok((message, [])) => Ok(message),
                _ => Err(DecodeError::Malformed),
            }
        }
        [MARKER, version, ..] if *version != VERSION => Err(DecodeError::Version(*version)),
        _ => Err(DecodeError::Malformed),
    }
}

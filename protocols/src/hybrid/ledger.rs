//! The commands in the Raft log, and which of them count.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::invalidation::View;
use crate::peer::Payload;
use crate::{Certified, Digest, Position, Tip};

/// One node's unbroken time as sequencer, named by the Raft index of its [`Command::Begin`].
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Reign(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Command {
    /// Starts a reign. The first one goes on from `floor`, the longest log among the voters.
    Begin { floor: Position },
    /// A reign's batches are numbered from 0, so that proposing one again is harmless.
    Batch { reign: Reign, serial: u64, steps: Vec<Step> },
    /// Under invalidation, which has no batches: the next view.
    Install { reign: Reign, view: View },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Step {
    /// Part of the one large body that is on its way. Other commits may come between its blocks.
    Block {
        data: Bytes,
        ends_chunk: bool,
    },
    /// That body was committed, or is no longer wanted.
    EndOfBody,
    Commit(Certified, Payload),
}

/// What a voter must do about a command.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Drop any unfinished body, and have the certified log up to this position.
    Restart(Position),
    Steps(Vec<Step>),
}

/// The replicated state. With the certified log up to its position, it is all that a voter needs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ledger {
    reign: Option<Reign>,
    batches: u64,
    position: Position,
    /// Unknown until the group's first commit.
    digest: Option<Digest>,
    is_amid_body: bool,
    view: Option<View>,
}

impl Ledger {
    pub fn reign(&self) -> Option<Reign> {
        self.reign
    }

    pub fn view(&self) -> Option<&View> {
        self.view.as_ref()
    }

    /// The last position that is committed.
    pub fn position(&self) -> Position {
        self.position
    }

    /// The end of the committed history.
    pub fn tip(&self) -> Tip {
        Tip { position: self.position, digest: self.digest }
    }

    /// Whether earlier entries of the Raft log hold blocks that are still needed.
    pub fn is_amid_body(&self) -> bool {
        self.is_amid_body
    }

    /// Takes the committed command at a Raft index. `None` means that it is void.
    pub fn apply(&mut self, index: u64, command: Command) -> Option<Effect> {
        match command {
            Command::Begin { floor } => {
                let position = if self.reign.is_none() { floor } else { self.position };
                let (reign, digest) = (Some(Reign(index)), self.digest);
                *self = Self { reign, position, digest, view: self.view.take(), ..Self::default() };
                Some(Effect::Restart(position))
            }
            Command::Install { reign, view } => {
                let is_next = self.view.as_ref().is_none_or(|last| last.number < view.number);
                (self.reign == Some(reign) && is_next).then(|| {
                    self.view = Some(view);
                    Effect::Steps(Vec::new())
                })
            }
            Command::Batch { reign, serial, steps } => {
                if self.reign != Some(reign) || serial != self.batches {
                    return None;
                }
                self.batches += 1;
                for step in &steps {
                    match step {
                        Step::Block { .. } => self.is_amid_body = true,
                        Step::EndOfBody => self.is_amid_body = false,
                        Step::Commit(entry, payload) => {
                            (self.position, self.digest) = (entry.position, Some(entry.digest));
                            self.is_amid_body &= !matches!(payload, Payload::Blocks);
                        }
                    }
                }
                Some(Effect::Steps(steps))
            }
        }
    }
}

//! What a client has seen of its open transaction, so that a replay can be held to the same.

use bytes::{Buf, BytesMut};
use xxhash_rust::xxh3::xxh3_128;

use crate::login::Stream;
use crate::wire::pipe::Pipe;

/// A transaction whose replies left in more parts than this is not replayed.
const MAX_PARTS: usize = 16_384;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Live,
    /// The transaction is lost. The replies that say so wait for the outcome of a replay.
    Withheld,
    /// A replay's replies are being compared with the parts from this one on.
    Comparing(usize),
    /// The replay has failed, and its replies are dropped.
    Diverged,
}

#[derive(Default)]
pub struct Transcript {
    /// The length and the hash of each run of replies that was released.
    parts: Vec<(usize, u128)>,
    pub mode: Mode,
}

impl Transcript {
    pub fn is_whole(&self) -> bool {
        self.parts.len() < MAX_PARTS
    }

    pub fn clear(&mut self) {
        self.parts.clear();
        self.parts.shrink_to(8);
    }

    /// Releases the replies so far, if the client is to see them.
    pub fn release(&mut self, pipe: &mut Pipe<Stream>) {
        self.compare(pipe);
        let replies = pipe.unreleased();
        if self.mode == Mode::Live && !replies.is_empty() {
            if self.is_whole() {
                self.parts.push((replies.len(), xxh3_128(replies)));
            }
            pipe.release();
        }
    }

    /// Swallows the replies that the client has seen before.
    pub fn compare(&mut self, pipe: &mut Pipe<Stream>) {
        while let Mode::Comparing(next) = self.mode {
            let Some(&(length, hash)) = self.parts.get(next) else {
                self.mode = Mode::Live;
                return;
            };
            let Some(replies) = pipe.unreleased().get(..length) else { return };
            if xxh3_128(replies) != hash {
                self.mode = Mode::Diverged;
                break;
            }
            let mut rest = pipe.retract();
            rest.advance(length);
            pipe.output.extend_from_slice(&rest);
            self.mode = Mode::Comparing(next + 1);
        }
        if self.mode == Mode::Diverged {
            pipe.retract();
        }
    }

    pub fn withhold(&mut self) {
        self.mode = match self.mode {
            Mode::Live | Mode::Withheld => Mode::Withheld,
            Mode::Comparing(_) | Mode::Diverged => Mode::Diverged,
        };
    }

    /// Goes back to the start of the transaction. Returns the replies that were withheld, if any.
    pub fn rewind(&mut self, pipe: &mut Pipe<Stream>) -> Option<BytesMut> {
        let replies = Some(pipe.retract()).filter(|_| self.mode == Mode::Withheld);
        self.mode = if self.parts.is_empty() { Mode::Live } else { Mode::Comparing(0) };
        replies
    }
}

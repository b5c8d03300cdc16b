//! The client's messages of the open transaction, kept so that it can be run again.

use std::sync::Arc;

use super::prepared::Prepared;
use crate::sql::Kind;
use crate::wire::frame::Frame;

/// A transaction whose messages take more bytes than this is not replayed.
const SIZE_LIMIT: usize = 1 << 20;

/// Only the first frames stay in the buffers that they were read into, which they keep alive.
const SHARED_FRAMES: usize = 8;

/// A statement's name, and what it stands for, if anything.
pub type Meaning = (Vec<u8>, Option<Arc<Prepared>>);

#[derive(Default)]
pub struct Recording {
    frames: Vec<Frame>,
    /// The frames from here on are yet to be run again.
    pub next: usize,
    size: usize,
    /// What statement names meant before the transaction parsed or closed them, in that order.
    replaced: Vec<Meaning>,
    is_given_up: bool,
    /// The client has turned replay off.
    pub is_declined: bool,
    pub has_written: bool,
    /// It ran code whose effects its text does not show.
    pub is_opaque: bool,
}

impl Recording {
    /// Forgets the frames that were handled. A replay that failed early can leave others.
    pub fn reset(&mut self) {
        let Self { mut frames, next, mut replaced, .. } = std::mem::take(self);
        frames.drain(..next);
        frames.shrink_to(8);
        replaced.clear();
        replaced.shrink_to(8);
        let size = frames.iter().map(|frame| frame.bytes().len()).sum();
        *self = Self { frames, size, replaced, ..Self::default() };
    }

    pub fn is_whole(&self) -> bool {
        !self.is_given_up
    }

    pub fn give_up(&mut self) {
        self.is_given_up = true;
    }

    pub fn record(&mut self, frame: &Frame) {
        self.size += size_of::<Frame>() + frame.bytes().len();
        self.is_given_up |= self.size > SIZE_LIMIT;
        if self.is_given_up {
            self.frames.clear();
        } else if self.frames.len() < SHARED_FRAMES {
            self.frames.push(frame.clone());
        } else {
            self.frames.push(frame.detached());
        }
        self.next = self.frames.len();
    }

    /// Notes a statement that is about to run.
    pub fn note(&mut self, kind: &Kind) {
        match *kind {
            Kind::Deallocate(_) | Kind::ConcurrentIndex => self.give_up(),
            Kind::Write { opaque } | Kind::Copy { opaque } => {
                self.has_written = true;
                self.is_opaque |= opaque;
            }
            Kind::Schema => self.is_opaque = true,
            _ => {}
        }
    }

    pub fn note_replaced(&mut self, meaning: impl FnOnce() -> Meaning) {
        if !self.is_given_up {
            self.replaced.push(meaning());
        }
    }

    pub fn frames(&self) -> &[Frame] {
        &self.frames
    }

    /// What the statement names that it has changed meant when the transaction began.
    pub fn inherited(&mut self) -> &[Meaning] {
        self.replaced.sort_by(|a, b| a.0.cmp(&b.0));
        self.replaced.dedup_by(|later, first| later.0 == first.0);
        &self.replaced
    }

    /// The next frame to run again.
    pub fn peek(&self) -> Option<&Frame> {
        self.frames.get(self.next)
    }

    pub fn take(&mut self) -> Option<Frame> {
        let frame = self.peek()?.clone();
        self.next += 1;
        Some(frame)
    }
}

//! Runs a request again when it looked like a plain read but wrote.
//!
//! Plain reads go to the server untouched. If one writes all the same, through an operator or a
//! row security policy for instance, the guard fails its commit. Provided the client has seen no
//! reply yet, the request is then repeated as a write.

use std::collections::{HashSet, VecDeque};

use sql_triggers::GUARD_MARK;

use super::Session;
use super::replies::Route;
use crate::wire::frame::Frame;
use crate::wire::view::{self, Report};

/// A request larger than this is not kept. It is checked for writes before its commit instead.
const RECORDING_LIMIT: usize = 256 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Recording,
    /// The request cannot be repeated.
    GivenUp,
    /// The server is about to commit the request unchecked.
    Armed,
    /// The guard has failed it.
    Triggered,
    Repeating,
}

#[derive(Default)]
pub struct Rerun {
    state: State,
    frames: VecDeque<Frame>,
    size: usize,
}

impl Rerun {
    pub fn reset(&mut self) {
        self.give_up();
        self.state = State::Recording;
    }

    pub fn record(&mut self, frame: &Frame) {
        self.size += frame.bytes().len();
        if self.size > RECORDING_LIMIT {
            self.give_up();
        } else if self.state == State::Recording {
            self.frames.push_back(frame.clone());
        }
    }

    pub fn give_up(&mut self) {
        self.size = 0;
        if self.state != State::Repeating {
            self.state = State::GivenUp;
            self.frames.clear();
            self.frames.shrink_to(8);
        }
    }

    /// Readies a repeat of the request so far. Returns false if there can be none.
    pub fn arm(&mut self) -> bool {
        if self.state == State::Recording {
            self.state = State::Armed;
        }
        self.state == State::Armed
    }

    /// Whether `error` is one that a repeat would cure.
    pub fn covers(&self, error: Report<'_>) -> bool {
        self.state == State::Armed
            && error.field(b'n') == Some(GUARD_MARK.as_bytes())
            && keeps_its_statements(&self.frames)
    }

    pub fn trigger(&mut self) {
        self.state = State::Triggered;
    }

    /// The next frame to repeat.
    pub fn next_frame(&mut self) -> Option<Frame> {
        if self.state == State::Repeating { self.frames.pop_front() } else { None }
    }
}

impl Session {
    /// Ends a request that the server has finished, or starts it again if it must be repeated.
    pub(super) fn ready_or_repeat(&mut self) {
        if self.rerun.state != State::Triggered {
            return self.ready();
        }
        self.rerun.state = State::Repeating;
        for frame in self.rerun.frames.clone().iter().filter(|frame| frame.tag() == b'P') {
            if let Some((name, _)) = view::string(frame.body()) {
                self.close_hidden(b'S', name, Route::Silent);
            }
        }
    }
}

/// Whether every statement that the request took over from earlier ones is still there.
fn keeps_its_statements(frames: &VecDeque<Frame>) -> bool {
    let (mut replaced, mut inherited) = (HashSet::new(), HashSet::new());
    for frame in frames {
        let statement =
            view::target(frame.body()).filter(|target| target.0 == b'S').map(|target| target.1);
        let (name, uses) = match frame.tag() {
            b'P' => (view::string(frame.body()).map(|parts| parts.0), false),
            b'C' => (statement, false),
            b'B' => (view::two_strings(frame.body()).map(|names| names.1), true),
            b'D' => (statement, true),
            _ => continue,
        };
        match name {
            Some(name) if !uses => _ = replaced.insert(name),
            Some(name) if !replaced.contains(name) => _ = inherited.insert(name),
            _ => {}
        }
    }
    replaced.is_disjoint(&inherited)
}

//! Runs an autocommit request again, while the client has seen no reply to it, in two cases.
//!
//! - It looked like a plain read and went to the server untouched, but wrote through an operator or
//!   a row security policy. The guard failed its commit, and it is repeated as a write.
//! - It lost to a schema change that its node had not applied yet. On one server it would have run
//!   after that change, so it is repeated after it.

use std::collections::{HashSet, VecDeque};

use sql_triggers::GUARD_MARK;

use super::Session;
use super::replies::Route;
use crate::sql::Kind;
use crate::wire::frame::Frame;
use crate::wire::view::{self, Report};

/// A request larger than this is not kept. It is checked for writes before its commit instead.
const RECORDING_LIMIT: usize = 256 << 10;
const MAX_REPEATS: u8 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Recording,
    /// The request cannot be repeated.
    GivenUp,
    /// The server is about to commit the request unchecked.
    Armed,
    /// It was rolled back, and is to be repeated.
    Triggered,
}

#[derive(Default)]
pub struct Rerun {
    state: State,
    recorded: Vec<Frame>,
    size: usize,
    repeats: u8,
    /// What is left of the repeat under way.
    pending: VecDeque<Frame>,
}

impl Rerun {
    pub fn reset(&mut self) {
        self.give_up();
        (self.state, self.repeats) = (State::Recording, 0);
        self.pending.shrink_to_fit();
    }

    pub fn record(&mut self, frame: &Frame) {
        self.size += frame.bytes().len();
        if self.size > RECORDING_LIMIT {
            self.give_up();
        } else if self.state == State::Recording {
            self.recorded.push(frame.clone());
        }
    }

    /// Gives up at a statement whose effects a rollback may not undo.
    pub fn note(&mut self, kind: &Kind) {
        if !matches!(kind, Kind::Read | Kind::Write { opaque: false }) {
            self.give_up();
        }
    }

    pub fn give_up(&mut self) {
        (self.state, self.size) = (State::GivenUp, 0);
        self.recorded.clear();
        self.recorded.shrink_to(8);
    }

    pub fn is_at_first_frame(&self) -> bool {
        self.recorded.len() == 1
    }

    /// Whether the request so far may commit unchecked, since it can be repeated if it wrote.
    pub fn arm(&mut self) -> bool {
        if self.state == State::Recording && self.repeats == 0 {
            self.state = State::Armed;
        }
        self.state == State::Armed
    }

    /// Whether `error` is the guard's, for a request that committed unchecked.
    pub fn covers(&self, error: Report<'_>) -> bool {
        self.state == State::Armed && error.field(b'n') == Some(GUARD_MARK.as_bytes())
    }

    /// The next frame to repeat.
    pub fn next_frame(&mut self) -> Option<Frame> {
        self.pending.pop_front()
    }
}

impl Session {
    /// Has the request repeated once it has ended, if that can be done unnoticed.
    pub(super) fn try_repeat(&mut self) -> bool {
        let rerun = &mut self.rerun;
        let repeats = rerun.state != State::GivenUp
            && rerun.repeats < MAX_REPEATS
            && keeps_its_statements(&rerun.recorded)
            && self.client.retract();
        if repeats {
            rerun.state = State::Triggered;
        }
        repeats
    }

    /// Ends a request that the server has finished, or starts it again if it must be repeated.
    pub(super) fn ready_or_repeat(&mut self) {
        if self.rerun.state != State::Triggered {
            return self.ready();
        }
        self.client.drop_tag();
        let frames = std::mem::take(&mut self.rerun.recorded);
        for frame in frames.iter().filter(|frame| frame.tag() == b'P') {
            if let Some((name, _)) = view::string(frame.body()) {
                self.close_hidden(b'S', name, Route::Silent);
            }
        }
        let repeats = self.rerun.repeats + 1;
        self.rerun = Rerun { repeats, pending: frames.into(), ..Rerun::default() };
    }
}

/// Whether every statement that the request took over from earlier ones is still there.
fn keeps_its_statements(frames: &[Frame]) -> bool {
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

//! When a voter stands for election: soon after a leader's death, ever later on a slow machine.

use std::time::Duration;

/// How long the leader must be silent. Longer than the lease, within which voters refuse to vote.
const PATIENCE: Duration = Duration::from_millis(900);
/// Added for each voter with a lower id, so that they do not all stand at once.
const STAGGER: Duration = Duration::from_millis(150);
/// Patience doubles at most this many times.
const MAX_DOUBLINGS: u32 = 3;
/// A term that lasts this long takes back one doubling.
const CALM: Duration = Duration::from_secs(10);

/// Counts ticks and not the clock, so that a voter that was itself held up does not blame the leader.
#[derive(Clone, Debug, Default)]
pub struct ElectionTimer {
    silence: Duration,
    calm: Duration,
    /// Recent terms.
    unrest: u32,
    /// The term began since the last word from a leader.
    is_undecided: bool,
}

impl ElectionTimer {
    pub const TICK: Duration = Duration::from_millis(50);

    /// A leader spoke, or this voter is one.
    pub fn heard_leader(&mut self) {
        self.silence = Duration::ZERO;
        self.is_undecided = false;
    }

    /// This voter stood, or voted for another.
    pub fn new_term(&mut self) {
        (self.silence, self.calm) = (Duration::ZERO, Duration::ZERO);
        self.unrest = (self.unrest + 1).min(MAX_DOUBLINGS + 1);
        self.is_undecided = true;
    }

    /// Says whether to stand now. `rank` counts the voters ahead of this one. A leader that
    /// `is_gone` has closed its connections, and so is not merely slow.
    pub fn tick(&mut self, rank: u32, is_gone: bool) -> bool {
        self.silence += Self::TICK;
        self.calm += Self::TICK;
        if self.calm >= CALM {
            (self.calm, self.unrest) = (Duration::ZERO, self.unrest.saturating_sub(1));
        }
        let doublings =
            if is_gone && !self.is_undecided { 0 } else { self.unrest.saturating_sub(1) };
        let is_due = self.silence >= (PATIENCE + STAGGER * rank) * (1 << doublings);
        if is_due {
            // A pre-vote that is refused disturbs nobody, and is soon tried again.
            self.silence -= PATIENCE / 3;
        }
        is_due
    }
}

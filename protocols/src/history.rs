//! What a node remembers of the log, so that it can certify what comes next.

use std::hash::{Hash, Hasher};

use crate::certifier::{Bounds, Certifier};
use crate::{Certified, Position, Starts, Submission, Tip, Verdict};

#[derive(Clone, Debug)]
pub struct History {
    pub(crate) certifier: Certifier,
    /// Nothing is known of the commits up to here.
    horizon: Position,
    tip: Tip,
}

/// The digest at the tip stands for all that came before.
impl Hash for History {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.horizon, self.tip).hash(state);
    }
}

impl History {
    /// The history of a log that starts after `base`.
    pub fn new(bounds: Bounds, base: Tip) -> Self {
        Self { certifier: Certifier::new(bounds, base.position), horizon: base.position, tip: base }
    }

    pub fn tip(&self) -> Tip {
        self.tip
    }

    /// Takes the digest from another account of the same history, if this one has none.
    pub fn learn(&mut self, tip: Tip) {
        if self.tip.position == tip.position {
            self.tip.digest = self.tip.digest.or(tip.digest);
        }
    }

    /// Takes in the next entry.
    pub fn record(&mut self, entry: &Certified) {
        self.certifier.commit(entry.id, entry.position, &entry.keys);
        self.tip = entry.tip();
    }

    /// A relay's check. Returns the verdict on a writeset that has already lost. One that passes
    /// has its starts moved to the tip, which leaves the sequencer only the rest to check.
    pub fn screen<B>(&self, submission: &mut Submission<B>) -> Option<Verdict> {
        let Starts { begin, commit } = submission.starts;
        // The sequencer may remember more, and a resubmission conflicts with its own first copy.
        if begin.min(commit) < self.horizon || self.certifier.verdict(submission.id).is_some() {
            return None;
        }
        if let Some(winner) = self.certifier.winner(submission.starts, &submission.keys) {
            return Some(Verdict::Lost { winner });
        }
        let checked = self.tip.position;
        submission.starts = Starts { begin: begin.max(checked), commit: commit.max(checked) };
        None
    }
}

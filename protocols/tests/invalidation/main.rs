//! The invalidation protocol's real state machines: every interleaving of a small case, and seeded
//! runs of large ones.

mod exploration;
mod faults;
mod simulation;
mod world;

use std::collections::BTreeSet;

use pgchorus_protocols::certifier::Bounds;
use pgchorus_protocols::{Certified, Claims, History, Position, Submission, Tip};

fn tip(log: &[Certified]) -> Tip {
    log.last().map_or(Tip::at(Position::START), Certified::tip)
}

fn history(log: &[Certified], bounds: Bounds) -> History {
    let mut history = History::new(bounds, tip(&[]));
    log.iter().for_each(|entry| history.record(entry));
    history
}

/// The first entry at or before `until` that a request had not seen, and loses to.
fn winner(request: &Submission<()>, log: &[Certified], until: usize) -> Option<Position> {
    let claims = Claims::new(&request.keys);
    let mut unseen = log.iter().take(until).skip(request.starts.begin.raw() as usize);
    unseen.find(|entry| claims.loses_to(&Claims::new(&entry.keys))).map(|entry| entry.position)
}

/// No request commits twice, or after one that it loses to.
fn check_log(log: &[Certified], request: impl Fn(&Certified) -> Submission<()>) {
    let mut ids = BTreeSet::new();
    for (index, entry) in log.iter().enumerate() {
        assert!(ids.insert(entry.id), "{:?} committed twice", entry.id);
        assert!(tip(&log[..index]).leads_to(entry), "the log is no chain");
        assert_eq!(winner(&request(entry), log, index), None, "{entry:?} should have lost");
    }
}

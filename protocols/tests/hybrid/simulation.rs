//! Runs worlds through faults, heals them, and checks every answer against the final log.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use pgchorus_protocols::Mode;

use crate::world::{Told, World};

const ROUNDS_OF_FAULTS: usize = 3000;
/// A world that needs more than this to settle is stuck.
const ROUNDS_TO_SETTLE: usize = 20_000;
/// Long enough for every node to hear all its peers, and to act on that.
const ROUNDS_OF_CALM: usize = 400;

impl World {
    fn is_settled(&self) -> bool {
        let reigns: Vec<_> = self.nodes.iter().filter_map(|node| node.office.as_ref()).collect();
        let longest = self.nodes.iter().map(|node| node.log.len()).max();
        matches!(reigns[..], [only] if only.reign().is_some() && only.is_idle())
            && self.nodes.iter().all(|it| it.waiting.is_empty() && Some(it.log.len()) == longest)
    }

    fn settle(&mut self) {
        let mut calm = 0;
        for _ in 0..ROUNDS_TO_SETTLE {
            self.round();
            self.deliver_stale();
            calm = if self.is_settled() { calm + 1 } else { 0 };
            if calm == ROUNDS_OF_CALM {
                return;
            }
        }
        panic!("seed {}: the healed cluster does not settle", self.seed);
    }

    fn check_answers(&self) {
        let (seed, log) = (self.seed, &self.nodes[0].log);
        assert!(self.nodes.iter().all(|node| node.log == *log), "seed {seed}: the logs differ");
        let positions: BTreeMap<_, _> = log.iter().map(|it| (it.id, it.position)).collect();
        assert_eq!(positions.len(), log.len(), "seed {seed}: a transaction committed twice");
        for (id, (submission, told)) in &self.attempts {
            let position = positions.get(id).copied();
            match *told {
                Told::Nothing => panic!("seed {seed}: {id:?} was never answered"),
                Told::Committed(at) => assert_eq!(position, Some(at), "seed {seed}: {id:?}"),
                Told::Aborted => assert_eq!(position, None, "seed {seed}: {id:?}"),
                Told::Unknown => {}
            }
            let (Some(at), [new]) = (position, &submission.keys[..]) else { continue };
            let unseen = &log[submission.starts.begin.raw() as usize..at.raw() as usize - 1];
            let conflict = unseen.iter().flat_map(|entry| &entry.keys).any(|old| {
                (old.space, old.value) == (new.space, new.value)
                    && [old.mode, new.mode].contains(&Mode::Exclusive)
            });
            assert!(!conflict, "seed {seed}: {id:?} committed over a conflict");
        }
    }

    fn check_one_copy_per_site(&mut self, far_sites: usize) {
        let seed = self.seed;
        let relays: Vec<_> = self.nodes.iter().filter(|it| it.is_relay).map(|it| it.site).collect();
        assert_eq!(relays, Vec::from_iter(1..=far_sites), "seed {seed}");
        let (crossed, logged) = (self.tally.crossings, self.nodes[0].log.len());
        (0..self.nodes.len()).for_each(|n| self.submit(n));
        self.settle();
        let added = self.nodes[0].log.len() - logged;
        assert_eq!(self.tally.crossings - crossed, added * far_sites, "seed {seed}");
    }
}

fn run(seed: u64, sites: &[usize]) -> World {
    let mut world = World::new(seed, sites);
    for _ in 0..ROUNDS_OF_FAULTS {
        world.round();
        world.use_cluster();
        world.misfortune();
    }
    world.sides.fill(false);
    world.settle();
    world.check_one_copy_per_site(sites.len() - 1);
    world.check_answers();
    world
}

/// Also checks that the seeds reached the cases that the protocol is there for.
fn check(seeds: Range<u64>, sites: &[usize]) -> BTreeSet<&'static str> {
    let mut seen = BTreeSet::new();
    for seed in seeds {
        let World { tally, attempts, nodes, .. } = run(seed, sites);
        assert!(nodes[0].log.len() > 50 && tally.reigns > 3, "seed {seed}: {tally:?}");
        let cases = [
            ("void batch", tally.void_batches > 0),
            ("stale leader", tally.stale_admissions > 0),
            ("loss at a relay", tally.relay_losses > 0),
            ("unknown outcome", attempts.values().any(|(_, told)| *told == Told::Unknown)),
        ];
        seen.extend(cases.iter().filter(|(_, was_seen)| *was_seen).map(|(case, _)| case));
    }
    seen
}

#[test]
fn three_voters_and_a_far_site() {
    let seen = check(0..30, &[3, 2]);
    assert_eq!(seen.len(), 4, "{seen:?}");
}

#[test]
fn one_voter() {
    assert!(check(100..105, &[1, 3]).contains("loss at a relay"));
}

#[test]
fn five_voters_and_sites_of_many_sizes() {
    assert!(check(200..208, &[5, 1, 2, 4]).contains("void batch"));
}

#[test]
fn a_hundred_nodes_in_twenty_sites() {
    assert!(check(300..302, &[5; 20]).contains("loss at a relay"));
}

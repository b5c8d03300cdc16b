//! Runs worlds through faults, heals them, and checks every read and verdict against the final log.

use std::collections::BTreeMap;

use pgchorus_protocols::{Key, Mode, Since, Space, Verdict};

use crate::check_log;
use crate::world::{NODES, World};

const ROUNDS_OF_FAULTS: usize = 4000;
/// A world that needs more than this to settle is stuck.
const ROUNDS_TO_SETTLE: usize = 2000;

impl World {
    fn suffer(&mut self) {
        for _ in 0..ROUNDS_OF_FAULTS {
            self.misbehave();
            self.use_node();
            self.round();
        }
    }

    fn settle(&mut self) {
        self.heal();
        for _ in 0..ROUNDS_TO_SETTLE {
            self.round();
            let view = self.view.as_ref().map(|view| view.number);
            let is_settled = self.hosts.iter().all(|host| {
                let member = &host.node.member;
                (Some(member.view()) == view && !member.is_sealed())
                    && member.passed(member.barrier(None), None).is_some()
                    && (host.waiting.is_empty() && host.reads.is_empty())
                    && host.log.len() == self.truth.len()
            });
            if is_settled {
                return;
            }
        }
        panic!("seed {}: the healed cluster does not settle", self.seed);
    }

    fn check_verdicts(&self) {
        check_log(&self.truth, |entry| self.requests[&entry.id].clone());
        let positions: BTreeMap<_, _> = self.truth.iter().map(|it| (it.id, it.position)).collect();
        for (id, verdict) in &self.verdicts {
            let told =
                if let Verdict::Committed(position) = verdict { Some(position) } else { None };
            assert_eq!(positions.get(id), told, "seed {}: {id:?} got {verdict:?}", self.seed);
        }
    }
}

/// `PGCHORUS_SEEDS` asks for a longer run.
#[test]
fn no_read_is_stale_and_no_verdict_wrong_whatever_fails() {
    let seeds = std::env::var("PGCHORUS_SEEDS").map_or(30, |it| it.parse().expect("a number"));
    let (mut commits, mut losses, mut reads, mut views) = (0, 0, 0, 0);
    for seed in 0..seeds {
        let mut world = World::new(seed);
        world.suffer();
        world.settle();
        world.check_verdicts();
        assert_eq!(world.stale_reads, 0, "seed {seed}");
        commits += world.truth.len() as u64;
        losses += world.verdicts.values().filter(|it| matches!(it, Verdict::Lost { .. })).count();
        reads += world.reads_served as u64;
        views += world.view.map_or(0, |view| view.number);
    }
    println!("{commits} commits, {losses} losses, {reads} reads, {views} views");
    assert!(commits > 100 * seeds && reads > 500 * seeds && views > 5 * seeds && losses > 0);
}

#[test]
fn nodes_that_ignore_their_leases_do_read_stale_data() {
    assert!((0..10).any(|seed| {
        let mut world = World { ignores_leases: true, ..World::new(seed) };
        world.suffer();
        world.stale_reads > 0
    }));
}

/// The wide writer's claims make the others lose, and never lose themselves, so only a NACK can
/// keep it out.
#[test]
fn a_writer_of_many_tables_is_not_starved_by_writers_of_one() {
    let key = |table, since| Key { space: Space(table), value: None, mode: Mode::Exclusive, since };
    for seed in 0..20 {
        let mut world = World::new(seed);
        world.settle();
        let mut wide = None;
        for round in 0..200 {
            for at in 1..NODES {
                if world.hosts[at].waiting.is_empty() {
                    world.submit(at, vec![key(at as u64, Since::Begin)]);
                }
            }
            if round == 50 {
                wide = Some(
                    world.submit(0, (1..NODES as u64).map(|it| key(it, Since::Never)).collect()),
                );
            }
            world.round();
        }
        let verdict = wide.and_then(|id| world.verdicts.get(&id));
        assert!(matches!(verdict, Some(Verdict::Committed(_))), "seed {seed}: {verdict:?}");
    }
}

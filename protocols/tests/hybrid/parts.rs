//! The ledger, the relay's check, routes and the election timer, case by case.

use std::time::Duration;

use pgchorus_protocols::certifier::Bounds;
use pgchorus_protocols::hybrid::{
    Command, Effect, ElectionTimer, Ledger, Reign, Seat, Standing, Step, Surroundings,
};
use pgchorus_protocols::peer::Payload;
use pgchorus_protocols::{
    Certified, Digest, History, Key, Mode, NodeId, Position, Since, Space, Starts, Submission, Tip,
    TxnId, Verdict,
};

fn at(raw: u64) -> Position {
    Position::from_raw(raw)
}

#[test]
fn only_the_next_batch_of_the_latest_reign_counts() {
    let block = Step::Block { data: "x".into(), ends_chunk: false };
    let batch =
        |reign, serial| Command::Batch { reign: Reign(reign), serial, steps: vec![block.clone()] };
    let mut ledger = Ledger::default();
    assert_eq!(ledger.apply(1, Command::Begin { floor: at(7) }), Some(Effect::Restart(at(7))));
    assert!(ledger.apply(2, batch(1, 0)).is_some() && ledger.is_amid_body());
    assert_eq!(ledger.apply(3, batch(1, 0)), None);
    assert_eq!(ledger.apply(4, batch(1, 2)), None);
    assert_eq!(ledger.apply(5, Command::Begin { floor: at(9) }), Some(Effect::Restart(at(7))));
    assert!(!ledger.is_amid_body());
    assert_eq!(ledger.apply(6, batch(1, 1)), None);
    assert!(ledger.apply(7, batch(5, 0)).is_some());
}

#[test]
fn a_body_ends_with_its_commit_whose_digest_outlives_the_reign() {
    let id = TxnId { node: NodeId(1), run: 0, serial: 1 };
    let entry = |raw| Certified { position: at(raw), id, digest: Digest(raw), keys: vec![] };
    let batch = |serial, step| Command::Batch { reign: Reign(1), serial, steps: vec![step] };
    let mut ledger = Ledger::default();
    ledger.apply(1, Command::Begin { floor: at(7) });
    ledger.apply(2, batch(0, Step::Block { data: "x".into(), ends_chunk: true }));
    ledger.apply(3, batch(1, Step::Commit(entry(8), Payload::Inline(vec![]))));
    assert!(ledger.is_amid_body());
    ledger.apply(4, batch(2, Step::Commit(entry(9), Payload::Blocks)));
    assert!(!ledger.is_amid_body());

    ledger.apply(5, Command::Begin { floor: at(9) });
    for (position, expected) in [(9, entry(9).tip()), (10, Tip::at(at(10)))] {
        let mut history = History::new(Bounds::default(), Tip::at(at(position)));
        history.learn(ledger.tip());
        assert_eq!(history.tip(), expected);
    }
}

#[test]
fn a_relay_fails_only_what_it_knows_to_have_lost() {
    let id = |serial| TxnId { node: NodeId(1), run: 0, serial };
    let key =
        |row| Key { space: Space(1), value: Some(row), mode: Mode::Exclusive, since: Since::Begin };
    let mut history = History::new(Bounds::default(), Tip::at(at(10)));
    history.record(&Certified {
        position: at(11),
        id: id(1),
        digest: Digest(0),
        keys: vec![key(1)],
    });
    let screen = |serial, row, start| {
        let starts = Starts { begin: at(start), commit: at(start) };
        let mut submission = Submission { id: id(serial), starts, keys: vec![key(row)], body: () };
        (history.screen(&mut submission), submission.starts.begin.raw())
    };
    assert_eq!(screen(2, 1, 10), (Some(Verdict::Lost { winner: at(11) }), 10));
    assert_eq!(screen(2, 2, 10), (None, 11), "a pass moves the start");
    assert_eq!(screen(2, 2, 12), (None, 12), "but never back");
    assert_eq!(screen(1, 1, 10), (None, 10), "a resubmission");
    assert_eq!(screen(2, 2, 9), (None, 9), "older than the relay's log");
}

#[test]
fn a_site_keeps_its_relay_unless_another_is_better_placed() {
    let offers = Standing { reign: Some(Reign(5)), end: at(20), ..Standing::default() };
    let relay = Standing { is_relay: true, ..offers };
    let deposed = Standing { reign: Some(Reign(4)), ..relay };
    for (own, mate, via, why) in [
        (offers, (4, offers), 4, "the lower id"),
        (offers, (6, offers), 2, "this node has the lower id"),
        (offers, (6, relay), 6, "the one that already relays"),
        (relay, (4, offers), 2, "this node already relays"),
        (relay, (4, relay), 4, "of two relays, the lower id"),
        (offers, (4, deposed), 2, "the mate has not heard of the new leader"),
        (offers, (4, Standing { is_leaving: true, ..relay }), 2, "the mate is leaving"),
        (Standing { is_leaving: true, ..relay }, (6, offers), 6, "this node is leaving"),
        (offers, (4, Standing { base: at(21), ..relay }), 2, "the mate's log is too short"),
    ] {
        let voters = vec![(NodeId(1), deposed), (NodeId(2), offers)];
        let around = Surroundings { voters, mates: vec![(NodeId(mate.0), mate.1)] };
        assert_eq!(around.route(NodeId(5), own).unwrap().via, NodeId(via), "{why}");
    }
}

#[test]
fn a_group_is_founded_only_by_all_voters_and_from_the_longest_log() {
    let blank =
        |id, end| (NodeId(id), Standing { is_blank: true, end: at(end), ..Standing::default() });
    let founder = |voters: &[_]| Surroundings { voters: voters.to_vec(), mates: vec![] }.founder(3);
    assert_eq!(founder(&[blank(3, 9), blank(1, 0), blank(2, 9)]), Some(NodeId(2)));
    assert_eq!(founder(&[blank(1, 0), blank(2, 0)]), None);
    assert_eq!(founder(&[blank(1, 0), blank(2, 0), (NodeId(3), Standing::default())]), None);
    assert_eq!(Seat::new(NodeId(16), u64::MAX).node(), NodeId(16));
}

fn wait(timer: &mut ElectionTimer, rank: u32, is_gone: bool) -> u128 {
    let ticks = (1..).find(|_| timer.tick(rank, is_gone)).unwrap();
    (ElectionTimer::TICK * ticks).as_millis()
}

#[test]
fn elections_back_off_under_load_but_not_for_a_dead_leader() {
    let mut timer = ElectionTimer::default();
    assert_eq!(wait(&mut timer.clone(), 1, false), 1050);
    let failed_elections = [(); 5].map(|()| {
        timer.new_term();
        wait(&mut timer, 0, true)
    });
    assert_eq!(failed_elections, [900, 1800, 3600, 7200, 7200]);

    timer.new_term();
    timer.heard_leader();
    assert_eq!(wait(&mut timer.clone(), 0, false), 7200, "a leader that may only be slow");
    assert_eq!(wait(&mut timer.clone(), 0, true), 900, "a leader that is gone");

    for _ in 0..Duration::from_secs(30).div_duration_f64(ElectionTimer::TICK) as u32 {
        assert!(!timer.tick(0, false));
        timer.heard_leader();
    }
    assert_eq!(wait(&mut timer, 0, false), 900, "after a calm spell");
}

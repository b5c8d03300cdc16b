//! The real SEQ state machines under seeded delays, broken links and sequencer crashes.

use std::collections::{BTreeMap, VecDeque};

use pgchorus_protocols::certifier::Bounds;
use pgchorus_protocols::seq::{Abandoned, Follower, Link, Outgoing, Sequencer};
use pgchorus_protocols::{
    Certified, Key, Mode, NodeId, Position, Reply, Request, Since, Space, Starts, Submission,
    Ticket, Tip, TxnId, Verdict,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const NODES: u16 = 3;
/// No verdict is remembered, so that safety rests on the protocol alone.
const BOUNDS: Bounds = Bounds { values: 4, spaces: 4, verdicts: 0 };

#[derive(Clone, Copy, Debug, PartialEq)]
enum Told {
    Nothing,
    Committed(Position),
    Aborted,
    Unknown,
}

/// A link that its follower has left can still deliver to the sequencer.
struct Wire {
    link: Link,
    up: VecDeque<Outgoing<()>>,
    down: VecDeque<Reply>,
}

struct Node {
    machine: Follower<()>,
    wire: Option<Wire>,
}

struct World {
    rng: StdRng,
    sequencer: Sequencer,
    log: Vec<Certified>,
    durable: usize,
    nodes: Vec<Node>,
    stale: Vec<Wire>,
    attempts: BTreeMap<TxnId, (Submission<()>, Told)>,
}

fn sequencer(log: &[Certified]) -> Sequencer {
    let mut sequencer = Sequencer::new(BOUNDS, Tip::at(Position::START), (0..NODES).map(NodeId));
    log.iter().for_each(|entry| sequencer.replay(entry));
    sequencer
}

impl World {
    fn new(seed: u64) -> Self {
        let node = |_| Node { machine: Follower::new(Tip::at(Position::START)), wire: None };
        Self {
            rng: StdRng::seed_from_u64(seed),
            sequencer: sequencer(&[]),
            log: Vec::new(),
            durable: 0,
            nodes: (0..NODES).map(node).collect(),
            stale: Vec::new(),
            attempts: BTreeMap::new(),
        }
    }

    fn step(&mut self, faults: bool) {
        let n = self.rng.random_range(0..usize::from(NODES));
        match self.rng.random_range(if faults { 0..100 } else { 30..100 }) {
            0 => self.crash(),
            1..5 => self.cut(n),
            5 => self.abandon(n),
            6..10 => self.reserve_or_release(n),
            10..25 => self.submit(n),
            25..30 => self.deliver_stale(),
            30..40 => self.connect(n),
            40..50 => {
                self.durable = self.log.len();
                self.sequencer.made_durable(Position::from_raw(self.durable as u64));
            }
            50..62 => self.send(n),
            62..74 => {
                if let Some(mut wire) = self.nodes[n].wire.take() {
                    self.deliver(&mut wire);
                    self.nodes[n].wire = Some(wire);
                }
            }
            74..90 => self.stream(n),
            _ => self.reply(n),
        }
        while let Some((link, reply)) = self.sequencer.next_reply() {
            let wires = self.nodes.iter_mut().filter_map(|node| node.wire.as_mut());
            wires.filter(|wire| wire.link == link).for_each(|wire| wire.down.push_back(reply));
        }
    }

    fn crash(&mut self) {
        // Any part of an unfinished flush may have reached the disk.
        self.durable = self.rng.random_range(self.durable..=self.log.len());
        self.log.truncate(self.durable);
        self.sequencer = sequencer(&self.log);
        (0..self.nodes.len()).for_each(|n| self.cut(n));
        self.stale.clear();
    }

    fn cut(&mut self, n: usize) {
        self.stale.extend(self.nodes[n].wire.take());
        self.nodes[n].machine.disconnected();
    }

    fn connect(&mut self, n: usize) {
        if self.nodes[n].wire.is_none() {
            let link = self.sequencer.connect(NodeId(n as u16));
            self.nodes[n].wire = Some(Wire { link, up: VecDeque::new(), down: VecDeque::new() });
            self.nodes[n].machine.connected(self.sequencer.head());
        }
    }

    fn submit(&mut self, n: usize) {
        let id = TxnId { node: NodeId(n as u16), run: 0, serial: self.attempts.len() as u64 };
        // A shared claim does not conflict with its own copy, so it would show a double commit.
        let mode = if self.rng.random() { Mode::Shared } else { Mode::Exclusive };
        let (space, value) = (Space(self.rng.random_range(0..2)), self.rng.random_range(0..4));
        let key = Key { space, value: Some(value), mode, since: Since::Begin };
        let start = self.nodes[n].machine.tip().position;
        let starts = Starts { begin: start, commit: start };
        let submission = Submission { id, starts, keys: vec![key], body: () };
        self.attempts.insert(id, (submission.clone(), Told::Nothing));
        self.nodes[n].machine.submit(submission);
    }

    fn abandon(&mut self, n: usize) {
        let mut own = self.attempts.iter_mut().filter(|(id, _)| usize::from(id.node.0) == n);
        if let Some((&id, (_, told))) = own.find(|(_, (_, told))| *told == Told::Nothing) {
            *told = match self.nodes[n].machine.abandon(id) {
                Abandoned::NotCommitted => Told::Aborted,
                Abandoned::Unknown => Told::Unknown,
            };
        }
    }

    fn reserve_or_release(&mut self, n: usize) {
        let (ticket, id) = (Ticket(0), TxnId { node: NodeId(n as u16), run: 1, serial: 0 });
        let reserve = Request::Reserve { ticket, id, keys: vec![Key::whole(Space(0))] };
        let request = if self.rng.random_bool(0.3) { reserve } else { Request::Release(ticket) };
        self.nodes[n].machine.request(request);
    }

    fn send(&mut self, n: usize) {
        let Node { machine, wire: Some(wire) } = &mut self.nodes[n] else { return };
        wire.up.extend(machine.next_outgoing());
    }

    fn deliver_stale(&mut self) {
        let Some(mut wire) = self.stale.pop() else { return };
        self.deliver(&mut wire);
        if wire.up.is_empty() {
            self.sequencer.disconnect(wire.link);
        } else {
            self.stale.insert(0, wire);
        }
    }

    fn deliver(&mut self, wire: &mut Wire) {
        match wire.up.pop_front() {
            Some(Outgoing::Submission(submission)) => {
                self.log.extend(self.sequencer.submit(wire.link, submission).map(|won| won.0));
            }
            Some(Outgoing::Request(request)) => self.sequencer.request(wire.link, request),
            None => {}
        }
    }

    fn stream(&mut self, n: usize) {
        let Node { machine, wire: Some(_) } = &mut self.nodes[n] else { return };
        let next = machine.tip().position.raw() as usize;
        let Some(entry) = self.log[..self.durable].get(next).cloned() else { return };
        assert_eq!(machine.entry(&entry), Ok(()));
        if usize::from(entry.id.node.0) == n {
            self.tell(entry.id, Told::Committed(entry.position));
        }
    }

    fn reply(&mut self, n: usize) {
        let Node { machine, wire: Some(wire) } = &mut self.nodes[n] else { return };
        let Some(reply) = wire.down.pop_front() else { return };
        machine.reply(reply);
        match reply {
            Reply::Verdict(id, Verdict::Committed(at)) => self.tell(id, Told::Committed(at)),
            Reply::Verdict(id, Verdict::Dropped | Verdict::Reserved) => {
                self.tell(id, Told::Aborted)
            }
            Reply::Verdict(id, Verdict::Lost { winner: at }) => {
                assert!(at.raw() as usize <= self.durable, "lost to a commit that is not durable");
                self.tell(id, Told::Aborted);
            }
            Reply::Lock(..) => panic!("nobody asked for a lock"),
            Reply::Position(_, at) => assert!(at.raw() as usize <= self.durable),
        }
    }

    fn tell(&mut self, id: TxnId, news: Told) {
        if let Some((_, told @ Told::Nothing)) = self.attempts.get_mut(&id) {
            *told = news;
        }
    }

    fn check(&self, seed: u64) {
        for (id, (submission, told)) in &self.attempts {
            let copies = self.log.iter().filter(|entry| entry.id == *id);
            let copies: Vec<_> = copies.map(|entry| entry.position).collect();
            match *told {
                Told::Nothing => panic!("seed {seed}: {id:?} was never answered"),
                Told::Committed(at) => assert_eq!(copies, [at], "seed {seed}: {id:?}"),
                Told::Aborted => assert_eq!(copies, [], "seed {seed}: {id:?}"),
                Told::Unknown => assert!(copies.len() <= 1, "seed {seed}: {id:?}"),
            }
            let (Some(at), [new]) = (copies.first(), &submission.keys[..]) else { continue };
            let unseen = &self.log[submission.starts.begin.raw() as usize..at.raw() as usize - 1];
            let conflict = unseen.iter().flat_map(|entry| &entry.keys).any(|old| {
                (old.space, old.value) == (new.space, new.value)
                    && [old.mode, new.mode].contains(&Mode::Exclusive)
            });
            assert!(!conflict, "seed {seed}: {id:?} committed over a conflict");
        }
        for node in &self.nodes {
            let tip = self.log.last().map_or(Tip::at(Position::START), Certified::tip);
            assert_eq!(node.machine.tip(), tip, "seed {seed}");
        }
    }
}

#[test]
fn every_answer_is_true_of_the_log_that_all_nodes_end_with() {
    let (mut committed, mut aborted, mut unknown) = (0, 0, 0);
    for seed in 0..200 {
        let mut world = World::new(seed);
        (0..1500).for_each(|_| world.step(true));
        (0..5000).for_each(|_| world.step(false));
        world.check(seed);
        let count = |wanted| world.attempts.values().filter(|(_, told)| *told == wanted).count();
        committed += world.log.len();
        aborted += count(Told::Aborted);
        unknown += count(Told::Unknown);
    }
    assert!(committed > 1000 && aborted > 1000 && unknown > 100, "{committed} {aborted} {unknown}");
}

//! The lock manager within a sequencer, one rule at a time, and then under random faults.

use std::collections::{BTreeMap, VecDeque};

use pgchorus_protocols::certifier::Bounds;
use pgchorus_protocols::locks::{self, Answer, Claim, LEASE, Lock, Name, Owner, PATIENCE, TICK};
use pgchorus_protocols::seq::{Follower, Link, Outgoing, Sequencer};
use pgchorus_protocols::{
    NodeId, Position, Reply, Request, Starts, Submission, Ticket, Tip, TxnId,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const GRANTED: Answer = Answer::Granted(Position::START);
const NODES: [NodeId; 3] = [NodeId(1), NodeId(2), NodeId(3)];

fn claim(ticket: u64, owner: i32, value: i64, is_shared: bool) -> Claim {
    let lock = Lock { name: Name { value, is_pair: false }, is_shared };
    Claim { ticket: Ticket(ticket), owner: Owner(owner), lock }
}

fn wait(claim: Claim) -> locks::Request {
    locks::Request::Acquire { claim, waits: true }
}

fn attempt(claim: Claim) -> locks::Request {
    locks::Request::Acquire { claim, waits: false }
}

fn release(ticket: u64) -> locks::Request {
    locks::Request::Release(Ticket(ticket))
}

fn blocks(ticket: u64, owners: &[i32]) -> locks::Request {
    locks::Request::Blocks {
        ticket: Ticket(ticket),
        owners: owners.iter().copied().map(Owner).collect(),
    }
}

fn sequencer() -> Sequencer {
    Sequencer::new(Bounds::default(), Tip::at(Position::START), NODES)
}

struct Rig {
    sequencer: Sequencer,
    links: [Link; 3],
}

impl Rig {
    fn new() -> Self {
        let mut sequencer = sequencer();
        Self { links: NODES.map(|node| sequencer.connect(node)), sequencer }
    }

    fn open() -> Self {
        let mut rig = Self::new();
        (0..3).for_each(|node| _ = rig.send(node, locks::Request::Reclaim(Vec::new())));
        rig
    }

    fn send(&mut self, node: usize, request: locks::Request) -> Vec<(u64, Answer)> {
        self.sequencer.request(self.links[node], Request::Lock(request));
        self.answers()
    }

    fn answers(&mut self) -> Vec<(u64, Answer)> {
        let answer = |(_, reply)| match reply {
            Reply::Lock(ticket, answer) => Some((ticket.0, answer)),
            _ => None,
        };
        std::iter::from_fn(|| self.sequencer.next_reply()).filter_map(answer).collect()
    }

    /// Lets time pass in which only one node is heard. Returns the links to end.
    fn pass(&mut self, ticks: u64, alive: usize) -> Vec<Link> {
        let tick = |_| {
            self.sequencer.request(self.links[alive], Request::Head(Ticket(0)));
            self.sequencer.tick()
        };
        (0..ticks).flat_map(tick).collect()
    }
}

#[test]
fn waiters_are_served_in_order_and_shared_ones_together() {
    let mut rig = Rig::open();
    assert_eq!(rig.send(0, wait(claim(1, 1, 7, true))), [(1, GRANTED)]);
    assert_eq!(rig.send(1, wait(claim(2, 1, 7, false))), []);
    assert_eq!(rig.send(2, attempt(claim(3, 1, 7, true))), [(3, Answer::Taken)]);
    assert_eq!(rig.send(2, wait(claim(4, 1, 7, true))), []);
    assert_eq!(rig.send(2, wait(claim(5, 2, 7, true))), []);
    assert_eq!(rig.send(0, release(1)), [(2, GRANTED)]);
    assert_eq!(rig.send(1, release(2)), [(4, GRANTED), (5, GRANTED)]);
}

#[test]
fn a_holder_passes_the_queue_and_a_waiter_can_leave_it() {
    let mut rig = Rig::open();
    rig.send(0, wait(claim(1, 1, 7, true)));
    rig.send(1, wait(claim(2, 1, 7, false)));
    rig.send(2, wait(claim(3, 1, 7, true)));
    assert_eq!(rig.send(0, attempt(claim(4, 1, 7, false))), [(4, GRANTED)]);
    assert_eq!(rig.send(0, release(4)), []);
    assert_eq!(rig.send(1, release(2)), [(3, GRANTED)]);
}

#[test]
fn a_grant_waits_for_the_flush_of_the_last_holders_commit() {
    let mut rig = Rig::open();
    rig.send(0, wait(claim(1, 1, 7, false)));
    rig.send(1, wait(claim(2, 1, 7, false)));
    let id = TxnId { node: NODES[0], run: 1, serial: 1 };
    let starts = Starts { begin: Position::START, commit: Position::START };
    let submission = Submission { id, starts, keys: Vec::new(), body: () };
    let (entry, ()) = rig.sequencer.submit(rig.links[0], submission).unwrap();
    assert_eq!(rig.send(0, release(1)), []);
    rig.sequencer.made_durable(entry.position);
    assert_eq!(rig.answers(), [(2, Answer::Granted(entry.position))]);
}

#[test]
fn a_new_manager_waits_for_every_member_or_for_their_leases() {
    let start = || {
        let mut rig = Rig::new();
        rig.send(0, locks::Request::Reclaim(Vec::new()));
        assert_eq!(rig.send(0, attempt(claim(1, 1, 7, false))), []);
        assert_eq!(rig.send(1, locks::Request::Reclaim(Vec::new())), []);
        rig
    };
    let reclaim = locks::Request::Reclaim(vec![claim(2, 1, 7, false)]);
    assert_eq!(start().send(2, reclaim), [(1, Answer::Taken)]);

    let mut rig = start();
    rig.pass(PATIENCE, 0);
    assert_eq!(rig.answers(), []);
    rig.pass(1, 0);
    assert_eq!(rig.answers(), [(1, GRANTED)]);
}

#[test]
fn a_silent_node_loses_its_locks_and_its_link() {
    let mut rig = Rig::open();
    rig.send(0, wait(claim(1, 1, 7, false)));
    rig.send(1, wait(claim(2, 1, 7, false)));
    assert_eq!((rig.pass(PATIENCE, 1), rig.answers()), (vec![], vec![]));
    assert_eq!(rig.pass(1, 1), [rig.links[0]]);
    assert_eq!(rig.answers(), [(2, GRANTED)]);
}

#[test]
fn a_new_link_keeps_a_nodes_locks_but_not_its_waits() {
    let mut rig = Rig::open();
    rig.send(0, wait(claim(1, 1, 7, false)));
    rig.send(1, wait(claim(2, 1, 8, false)));
    rig.send(1, wait(claim(3, 1, 7, false)));
    rig.links[1] = rig.sequencer.connect(NODES[1]);
    assert_eq!(rig.send(0, release(1)), []);
    assert_eq!(rig.send(0, wait(claim(4, 1, 8, false))), []);
    assert_eq!(rig.send(1, locks::Request::Reclaim(Vec::new())), [(4, GRANTED)]);
}

#[test]
fn a_cycle_fails_one_waiter() {
    let mut rig = Rig::open();
    for node in 0..3 {
        rig.send(node, wait(claim(1, 1, node as i64, false)));
    }
    rig.send(0, wait(claim(2, 1, 1, false)));
    rig.send(1, wait(claim(3, 1, 2, false)));
    assert_eq!(rig.send(0, blocks(2, &[])), []);
    rig.send(2, wait(claim(4, 1, 0, false)));
    assert_eq!(rig.send(1, blocks(3, &[])), [(3, Answer::Deadlock)]);
    assert_eq!((rig.send(0, blocks(2, &[])), rig.send(2, blocks(4, &[]))), (vec![], vec![]));
}

#[test]
fn a_cycle_is_followed_through_the_databases_while_their_reports_are_fresh() {
    let mut rig = Rig::open();
    rig.send(0, wait(claim(1, 1, 7, false)));
    rig.send(1, wait(claim(2, 1, 8, false)));
    rig.send(0, wait(claim(3, 2, 8, false)));
    rig.send(1, wait(claim(4, 2, 7, false)));
    assert_eq!(rig.send(0, blocks(3, &[1])), []);
    rig.pass(PATIENCE / 2, 0);
    assert_eq!(rig.send(1, blocks(4, &[1])), []);
    assert_eq!(rig.send(0, blocks(3, &[1])), [(3, Answer::Deadlock)]);
}

/// A node as the proxy runs it, with one session, and the messages on its link.
struct Node {
    follower: Follower<()>,
    link: Option<Link>,
    up: VecDeque<Request>,
    down: VecDeque<Reply>,
    claim: Option<Claim>,
    is_granted: bool,
    /// The lease's end, in ticks, and whether it is confirmed.
    lease: (u64, bool),
    /// When each unanswered `Head` of this lease was sent.
    heads: BTreeMap<Ticket, u64>,
    is_stalled: bool,
}

impl Node {
    fn relies_on(&self, now: u64) -> Option<Lock> {
        self.claim
            .filter(|_| self.is_granted && self.lease.1 && now < self.lease.0)
            .map(|it| it.lock)
    }

    fn hang_up(&mut self) {
        self.follower.disconnected();
        (self.link, self.up, self.down) = Default::default();
    }

    fn release(&mut self) {
        if let Some(claim) = self.claim.take() {
            self.follower.request(Request::Lock(locks::Request::Release(claim.ticket)));
        }
    }

    fn receive(&mut self, now: u64, lease: u64) {
        let Some(reply) = self.down.pop_front() else { return };
        self.follower.reply(reply);
        match reply {
            Reply::Position(ticket, _) if now < self.lease.0 => {
                self.heads.remove(&ticket).inspect(|sent| self.lease = (sent + lease, true));
            }
            Reply::Lock(ticket, answer) if self.claim.is_some_and(|it| it.ticket == ticket) => {
                self.is_granted = matches!(answer, Answer::Granted(_));
            }
            _ => {}
        }
    }
}

/// Returns at how many steps some node relied on a lock.
fn simulate(seed: u64) -> usize {
    let lease = LEASE.div_duration_f64(TICK) as u64;
    let (mut rng, mut sequencer) = (StdRng::seed_from_u64(seed), sequencer());
    let mut nodes = NODES.map(|_| Node {
        follower: Follower::new(Tip::at(Position::START)),
        link: None,
        up: VecDeque::new(),
        down: VecDeque::new(),
        claim: None,
        is_granted: false,
        lease: (0, false),
        heads: BTreeMap::new(),
        is_stalled: false,
    });
    let (mut now, mut relied) = (0, 0);
    for step in 0..5000 {
        let index = rng.random_range(0..3);
        let node = &mut nodes[index];
        match rng.random_range(0..1000) {
            0..2 => {
                sequencer = self::sequencer();
                nodes.iter_mut().for_each(Node::hang_up);
            }
            2..10 => node.is_stalled = rng.random_bool(0.3),
            10..20 => node.hang_up(),
            20..70 => {
                now += 1;
                for link in sequencer.tick() {
                    sequencer.disconnect(link);
                }
            }
            _ if node.is_stalled => {}
            70..120 if node.link.is_none() => {
                node.link = Some(sequencer.connect(NODES[index]));
                node.follower.connected(sequencer.head());
            }
            120..135 => node.release(),
            135..200 if node.claim.is_none() => {
                let claim = claim(step, 1, rng.random_range(0..2), rng.random_bool(0.3));
                (node.claim, node.is_granted, node.lease) =
                    (Some(claim), false, (now + lease, false));
                node.heads.clear();
                node.follower.request(Request::Lock(wait(claim)));
            }
            200..280 if node.claim.is_some() => {
                node.heads.insert(Ticket(step), now);
                node.follower.request(Request::Head(Ticket(step)));
            }
            280..520 => {
                if let Some(Outgoing::Request(request)) = node.follower.next_outgoing() {
                    node.up.push_back(request);
                }
            }
            520..760 => {
                if let Some((link, request)) = node.link.zip(node.up.pop_front()) {
                    sequencer.request(link, request);
                }
            }
            _ => node.receive(now, lease),
        }
        while let Some((link, reply)) = sequencer.next_reply() {
            nodes
                .iter_mut()
                .filter(|it| it.link == Some(link))
                .for_each(|it| it.down.push_back(reply));
        }
        let held: Vec<_> = nodes.iter().filter_map(|node| node.relies_on(now)).collect();
        for (index, one) in held.iter().enumerate() {
            let agree = |other: &Lock| one.name != other.name || (one.is_shared && other.is_shared);
            assert!(held[..index].iter().all(agree), "seed {seed}, step {step}: {held:?}");
        }
        relied += usize::from(!held.is_empty());
    }
    relied
}

#[test]
fn no_two_nodes_rely_on_conflicting_locks_through_stalls_lost_links_and_new_managers() {
    let relied: usize = (0..200).map(simulate).sum();
    assert!(relied > 100_000, "locks were hardly ever held: {relied}");
}

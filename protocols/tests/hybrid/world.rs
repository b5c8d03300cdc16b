//! A cluster of real state machines, and the seeded choice of what happens to it next.
//!
//! Every message waits in a queue until a step moves it, so any delay can occur. A broken link
//! loses what was on its way down, and may still deliver what was on its way up.

use std::collections::{BTreeMap, BTreeSet};

use pgchorus_protocols::certifier::Bounds;
use pgchorus_protocols::hybrid::{Command, Ledger, Standing, Surroundings};
use pgchorus_protocols::seq::{Abandoned, Follower};
use pgchorus_protocols::{
    Certified, History, Key, Mode, NodeId, Position, Request, Since, Space, Starts, Submission,
    Ticket, Tip, TxnId,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::voters::Office;
use crate::wires::Wire;

/// No verdict is remembered, so that safety rests on the protocol alone.
const BOUNDS: Bounds = Bounds { values: 16, spaces: 4, verdicts: 0 };

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Told {
    Nothing,
    Committed(Position),
    Aborted,
    Unknown,
}

pub struct Node {
    /// Site 0 is the main one.
    pub site: usize,
    pub follower: Follower<()>,
    pub history: History,
    pub log: Vec<Certified>,
    pub ledger: Ledger,
    /// How much of the Raft log it has applied.
    pub applied: usize,
    pub office: Option<Office>,
    /// What it last heard from its peers.
    pub heard: BTreeMap<usize, Standing>,
    pub is_relay: bool,
    pub wire: Option<Wire>,
    pub waiting: BTreeSet<TxnId>,
}

impl Node {
    fn start(site: usize, log: Vec<Certified>) -> Self {
        let mut history = History::new(BOUNDS, Tip::at(Position::START));
        log.iter().for_each(|entry| history.record(entry));
        Self {
            site,
            follower: Follower::new(history.tip()),
            history,
            log,
            ledger: Ledger::default(),
            applied: 0,
            office: None,
            heard: BTreeMap::new(),
            is_relay: false,
            wire: None,
            waiting: BTreeSet::new(),
        }
    }
}

/// How often the cases that matter came up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub reigns: usize,
    pub void_batches: usize,
    pub stale_admissions: usize,
    pub relay_losses: usize,
    pub crossings: usize,
}

pub struct World {
    pub seed: u64,
    pub rng: StdRng,
    pub nodes: Vec<Node>,
    pub voters: usize,
    /// The commands that Raft has committed, each with its proposer.
    pub raft: Vec<(usize, Command)>,
    pub leader: Option<usize>,
    /// Proposals of deposed leaders, which may yet commit.
    pub strays: Vec<(usize, Command)>,
    pub stale: Vec<Wire>,
    /// Nodes reach each other if they are on the same side.
    pub sides: Vec<bool>,
    pub attempts: BTreeMap<TxnId, (Submission<()>, Told)>,
    pub tally: Tally,
}

pub fn id(n: usize) -> NodeId {
    NodeId(n as u16)
}

impl World {
    pub fn new(seed: u64, sites: &[usize]) -> Self {
        let sites_of = sites.iter().enumerate().flat_map(|(site, &size)| vec![site; size]);
        let nodes: Vec<_> = sites_of.map(|site| Node::start(site, Vec::new())).collect();
        Self {
            seed,
            rng: StdRng::seed_from_u64(seed),
            voters: sites[0],
            raft: Vec::new(),
            leader: None,
            strays: Vec::new(),
            stale: Vec::new(),
            sides: vec![false; nodes.len()],
            attempts: BTreeMap::new(),
            tally: Tally::default(),
            nodes,
        }
    }

    /// Gives each node about one turn, and the voters a few more.
    pub fn round(&mut self) {
        for _ in 0..self.nodes.len() {
            let n = self.any_node();
            match self.rng.random_range(0..10) {
                0 => self.look(n),
                1 => self.connect(n),
                2..6 => self.stream(n),
                _ => self.move_messages(n),
            }
        }
        let voter = self.rng.random_range(0..self.voters);
        self.govern(voter);
    }

    pub fn use_cluster(&mut self) {
        let n = self.any_node();
        match self.rng.random_range(0..40) {
            0 => self.reserve_or_release(n),
            1..10 => self.submit(n),
            _ => {}
        }
    }

    pub fn misfortune(&mut self) {
        let (n, voter) = (self.any_node(), self.rng.random_range(0..self.voters));
        match self.rng.random_range(0..1000) {
            0..4 => self.restart(n),
            4..6 => self.restart(voter),
            6..12 => self.elect(voter),
            12..14 => self.sides = self.sides.iter().map(|_| self.rng.random_bool(0.3)).collect(),
            14..24 => self.sides.fill(false),
            24..50 => self.cut(n),
            50..60 => self.abandon(n),
            60..100 => self.commit_stray(),
            100..300 => self.deliver_stale(),
            _ => {}
        }
    }

    pub fn reaches(&self, from: usize, to: usize) -> bool {
        self.sides[from] == self.sides[to]
    }

    pub fn standing(&self, n: usize) -> Standing {
        let node = &self.nodes[n];
        let reign = match node.site {
            0 => node.office.as_ref().and_then(Office::reign),
            _ => node.heard.range(..self.voters).filter_map(|(_, voter)| voter.reign).max(),
        };
        let end = node.history.tip().position;
        Standing { reign, is_relay: node.is_relay, end, ..Standing::default() }
    }

    pub fn surroundings(&self, n: usize) -> Surroundings {
        let own = (n < self.voters).then(|| (id(n), self.standing(n)));
        let all = self.nodes[n].heard.iter().map(|(&peer, &it)| (id(peer), it)).chain(own);
        let (voters, mates) = all.partition(|(peer, _)| usize::from(peer.0) < self.voters);
        Surroundings { voters, mates }
    }

    pub fn accept(&mut self, n: usize, entry: Certified) {
        let node = &mut self.nodes[n];
        if entry.position <= node.history.tip().position {
            return;
        }
        assert_eq!(node.follower.entry(&entry), Ok(()), "seed {}", self.seed);
        node.history.record(&entry);
        node.log.push(entry.clone());
        self.tell(n, entry.id, Told::Committed(entry.position));
    }

    pub fn tell(&mut self, n: usize, txn: TxnId, news: Told) {
        if self.nodes[n].waiting.remove(&txn) {
            self.attempts.get_mut(&txn).unwrap().1 = news;
        }
    }

    pub fn submit(&mut self, n: usize) {
        let txn = TxnId { node: id(n), run: 0, serial: self.attempts.len() as u64 };
        // A shared claim does not conflict with its own copy, so it would show a double commit.
        let mode = if self.rng.random() { Mode::Shared } else { Mode::Exclusive };
        let (space, value) = (Space(self.rng.random_range(0..2)), self.rng.random_range(0..8));
        let key = Key { space, value: Some(value), mode, since: Since::Begin };
        let node = &mut self.nodes[n];
        let commit = node.history.tip().position;
        let begin = Position::from_raw(commit.raw().saturating_sub(self.rng.random_range(0..4)));
        let submission =
            Submission { id: txn, starts: Starts { begin, commit }, keys: vec![key], body: () };
        self.attempts.insert(txn, (submission.clone(), Told::Nothing));
        node.waiting.insert(txn);
        node.follower.submit(submission);
    }

    fn any_node(&mut self) -> usize {
        self.rng.random_range(0..self.nodes.len())
    }

    /// Hears of some peers, so that what a node believes is often out of date.
    fn look(&mut self, n: usize) {
        for peer in (0..self.nodes.len()).filter(|&peer| peer != n) {
            if ![0, self.nodes[n].site].contains(&self.nodes[peer].site) || self.rng.random() {
                continue;
            }
            let standing = self.standing(peer);
            if self.reaches(n, peer) {
                self.nodes[n].heard.insert(peer, standing);
            } else {
                self.nodes[n].heard.remove(&peer);
            }
        }
    }

    /// The certified log is written in the background, so its end may be lost.
    fn restart(&mut self, n: usize) {
        self.cut(n);
        self.leave_office(n);
        self.leader = self.leader.filter(|&leader| leader != n);
        for txn in self.nodes[n].waiting.clone() {
            self.tell(n, txn, Told::Unknown);
        }
        let mut log = std::mem::take(&mut self.nodes[n].log);
        log.truncate(log.len().saturating_sub(self.rng.random_range(0..5)));
        self.nodes[n] = Node::start(self.nodes[n].site, log);
        for other in 0..self.nodes.len() {
            if self.nodes[other].wire.as_ref().is_some_and(|wire| wire.via == n) {
                self.cut(other);
            }
        }
    }

    fn abandon(&mut self, n: usize) {
        let Some(&txn) = self.nodes[n].waiting.first() else { return };
        match self.nodes[n].follower.abandon(txn) {
            Abandoned::NotCommitted => self.tell(n, txn, Told::Aborted),
            Abandoned::Unknown => self.tell(n, txn, Told::Unknown),
        }
    }

    fn reserve_or_release(&mut self, n: usize) {
        let (ticket, txn) = (Ticket(0), TxnId { node: id(n), run: 1, serial: 0 });
        let reserve = Request::Reserve { ticket, id: txn, keys: vec![Key::whole(Space(0))] };
        let request = if self.rng.random_bool(0.2) { reserve } else { Request::Release(ticket) };
        self.nodes[n].follower.request(request);
    }
}

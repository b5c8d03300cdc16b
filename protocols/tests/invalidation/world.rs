//! Nodes with disks and slow clocks, links that take their time, and a steward.
//!
//! Raft is stood in for by one view that only the latest steward can read or replace.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use pgchorus_protocols::certifier::Bounds;
use pgchorus_protocols::invalidation::{
    Barrier, Duty, Electorate, Journal, Node, Order, Output, Record, Signal, Status, Steward, View,
};
use pgchorus_protocols::{Certified, NodeId, Position, Space, Submission, TxnId, Verdict};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::{history, tip};

pub const NODES: usize = 4;
pub const TICK: Duration = Duration::from_millis(20);
/// Small, so that nodes forget different things.
const BOUNDS: Bounds = Bounds { values: 16, spaces: 8, verdicts: 0 };

pub fn id(index: usize) -> NodeId {
    NodeId(index as u16 + 1)
}

pub struct Host {
    pub node: Node<()>,
    pub is_up: bool,
    pub is_paused: bool,
    pub clock: Duration,
    /// Its clock's speed, in percent.
    pub pace: u32,
    pub log: Vec<Certified>,
    pub log_flushed: usize,
    pub flushing: Vec<Record<()>>,
    pub waiting: BTreeSet<TxnId>,
    /// Each with the position that it must see.
    pub reads: Vec<(Space, Position, Option<Barrier>)>,
    /// The reign and the number of its link to the steward.
    pub link: Option<(u64, u64)>,
    pub poll: Option<(Duration, Status, Option<Order>)>,
}

pub struct Office {
    pub reign: u64,
    pub at: usize,
    pub began: Duration,
    pub steward: Steward,
    pub proposed: Option<View>,
}

pub struct World {
    pub seed: u64,
    pub rng: StdRng,
    pub now: Duration,
    pub hosts: Vec<Host>,
    /// By view, sender and receiver.
    pub links: BTreeMap<(u64, usize, usize), VecDeque<Signal<()>>>,
    pub cuts: BTreeSet<(usize, usize)>,
    pub view: Option<View>,
    pub office: Office,
    /// All that any node has ever had in its log.
    pub truth: Vec<Certified>,
    pub requests: BTreeMap<TxnId, Submission<()>>,
    pub verdicts: BTreeMap<TxnId, Verdict>,
    /// The last acknowledged commit to each table.
    pub acknowledged: BTreeMap<Space, Position>,
    pub reads_served: usize,
    pub stale_reads: usize,
    /// For the test of the check itself.
    pub ignores_leases: bool,
}

impl Host {
    pub fn new(index: usize, journal: Journal<()>, log: Vec<Certified>, pace: u32) -> Self {
        Self {
            node: Node::new(id(index), journal),
            is_up: true,
            is_paused: false,
            clock: Duration::ZERO,
            pace,
            log_flushed: log.len(),
            log,
            flushing: Vec::new(),
            waiting: BTreeSet::new(),
            reads: Vec::new(),
            link: None,
            poll: None,
        }
    }

    pub fn runs(&self) -> bool {
        self.is_up && !self.is_paused
    }
}

impl Office {
    pub fn new(reign: u64, at: usize, began: Duration, view: Option<View>) -> Self {
        Self { reign, at, began, steward: Steward::new(id(at), view), proposed: None }
    }
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let host =
            |it| Host::new(it, Journal::new(rng.random()), vec![], rng.random_range(90..=100));
        Self {
            hosts: (0..NODES).map(host).collect(),
            office: Office::new(1, 0, Duration::ZERO, None),
            seed,
            rng,
            now: Duration::ZERO,
            links: BTreeMap::new(),
            cuts: BTreeSet::new(),
            view: None,
            truth: Vec::new(),
            requests: BTreeMap::new(),
            verdicts: BTreeMap::new(),
            acknowledged: BTreeMap::new(),
            reads_served: 0,
            stale_reads: 0,
            ignores_leases: false,
        }
    }

    pub fn reaches(&self, a: usize, b: usize) -> bool {
        self.hosts[a].runs() && self.hosts[b].runs() && !self.cuts.contains(&(a.min(b), a.max(b)))
    }

    /// One tick, in which each thing that is due happens or is put off.
    pub fn round(&mut self) {
        self.now += TICK;
        self.govern();
        for at in 0..NODES {
            let host = &mut self.hosts[at];
            host.clock += TICK * host.pace / 100;
            if !host.runs() {
                continue;
            }
            self.serve_reads(at);
            for step in [Self::receive, Self::receive, Self::flush, Self::poll, Self::enter] {
                if self.rng.random_bool(0.7) {
                    step(self, at);
                    self.drain(at);
                }
            }
        }
    }

    fn govern(&mut self) {
        let (office, nodes) = (&mut self.office, (0..NODES).map(id).collect::<Vec<_>>());
        let now = self.now - office.began;
        if !self.hosts[office.at].runs() || self.rng.random_bool(0.5) {
            return;
        }
        match office.proposed.take() {
            Some(view) => {
                self.view = Some(view.clone());
                office.steward.installed(now, view);
            }
            None => {
                let electorate = Electorate { founders: nodes.clone(), nodes, quorum: 2 };
                office.proposed = office.steward.propose(now, &electorate);
            }
        }
    }

    fn receive(&mut self, at: usize) {
        let view = self.hosts[at].node.member.view();
        for from in 0..NODES {
            if !self.reaches(from, at) {
                // Silence ends a link, but only after a long time.
                let member = &mut self.hosts[at].node.member;
                if member.peers().any(|peer| peer == id(from)) && self.rng.random_bool(0.005) {
                    member.seal();
                }
            } else if let Some(link) = self.links.get_mut(&(view, from, at)) {
                for signal in link.drain(..self.rng.random_range(0..=link.len())) {
                    self.hosts[at].node.member.receive(id(from), signal);
                }
            }
        }
    }

    fn flush(&mut self, at: usize) {
        let host = &mut self.hosts[at];
        host.node.stored(std::mem::take(&mut host.flushing), |id| host.waiting.contains(&id));
        if self.rng.random_bool(0.1) {
            host.log_flushed = host.log.len();
            host.node.log_flushed(tip(&host.log).position);
        }
        host.flushing = host.node.take_records();
    }

    fn poll(&mut self, at: usize) {
        let hears = (0..NODES).filter(|&it| it != at && self.reaches(at, it)).map(id).collect();
        let is_linked = self.reaches(at, self.office.at);
        let (host, office) = (&mut self.hosts[at], &mut self.office);
        host.poll = match host.poll.take() {
            None => Some((host.clock, host.node.status(host.clock, tip(&host.log), hears), None)),
            Some((sent, status, Some(order))) => {
                host.node.obey(sent, &status, order);
                None
            }
            Some((sent, status, None)) if is_linked => match host.link {
                Some((reign, link)) if reign == office.reign => {
                    let now = self.now - office.began;
                    let order = office.steward.answer(now, id(at), link, status.clone());
                    Some((sent, status, order))
                }
                _ => {
                    host.link = Some((office.reign, office.steward.connect(id(at))));
                    None
                }
            },
            unanswered => unanswered,
        };
    }

    fn enter(&mut self, at: usize) {
        let source = self.rng.random_range(0..NODES);
        let (is_reached, host) = (self.reaches(at, source), &mut self.hosts[at]);
        let entries = match host.node.duty(tip(&host.log)) {
            Some(Duty::Forked(at)) => panic!("seed {}: a fork at {at}", self.seed),
            Some(Duty::Append(entries)) => entries.into_iter().map(|(entry, ())| entry).collect(),
            Some(Duty::Begin) => {
                host.log_flushed = host.log.len();
                return host.node.begin(history(&host.log, BOUNDS));
            }
            None if host.node.is_outside() && is_reached => {
                let have = host.log.len();
                self.hosts[source].log.iter().skip(have).take(20).cloned().collect()
            }
            None => Vec::new(),
        };
        entries.into_iter().for_each(|entry| self.append(at, entry));
    }

    pub fn drain(&mut self, at: usize) {
        while let Some(output) = self.hosts[at].node.next_output() {
            match output {
                Output::Send(to, signal) => {
                    let link = (self.hosts[at].node.member.view(), at, usize::from(to.0) - 1);
                    self.links.entry(link).or_default().push_back(signal);
                }
                Output::Deliver(_, entry, ()) => self.append(at, entry),
                Output::Verdict(id, verdict) => {
                    self.hosts[at].waiting.remove(&id);
                    assert_eq!(self.verdicts.insert(id, verdict), None, "seed {}", self.seed);
                }
                Output::Store(_) => panic!("the node keeps its records"),
            }
        }
    }

    fn append(&mut self, at: usize, entry: Certified) {
        let host = &mut self.hosts[at];
        if host.log.len() == self.truth.len() {
            self.truth.push(entry.clone());
        }
        assert_eq!(self.truth[host.log.len()], entry, "seed {}: the logs differ", self.seed);
        if host.waiting.remove(&entry.id) {
            self.verdicts.insert(entry.id, Verdict::Committed(entry.position));
            for key in &entry.keys {
                let last = self.acknowledged.entry(key.space).or_default();
                *last = entry.position.max(*last);
            }
        }
        host.log.push(entry);
    }

    pub fn serve_reads(&mut self, at: usize) {
        let Host { node, reads, clock, .. } = &mut self.hosts[at];
        let now = if self.ignores_leases { Duration::ZERO } else { *clock };
        reads.retain_mut(|(table, must_see, barrier)| {
            let tables = Some(std::slice::from_ref(table));
            *barrier = barrier.or_else(|| node.barrier(now, tables));
            let Some(seen) = barrier.and_then(|it| node.member.passed(it, tables)) else {
                return true;
            };
            self.reads_served += 1;
            self.stale_reads += usize::from(seen < *must_see);
            false
        });
    }
}

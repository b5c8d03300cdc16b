//! What clients do to a simulated world, and what goes wrong in it.

use pgchorus_protocols::invalidation::Journal;
use pgchorus_protocols::seq::Abandoned;
use pgchorus_protocols::{Key, Mode, Since, Space, Starts, Submission, TxnId, Verdict};
use rand::Rng;

use crate::tip;
use crate::world::{Host, NODES, Office, World, id};

const TABLES: u64 = 4;
const SESSIONS: usize = 3;

impl World {
    pub fn use_node(&mut self) {
        let at = self.rng.random_range(0..NODES);
        if !self.hosts[at].runs() {
            return;
        }
        if self.hosts[at].reads.len() < SESSIONS {
            let table = Space(self.rng.random_range(0..TABLES));
            let must_see = self.acknowledged.get(&table).copied().unwrap_or_default();
            self.hosts[at].reads.push((table, must_see, None));
            self.serve_reads(at);
        }
        if self.hosts[at].waiting.len() < SESSIONS && self.rng.random_bool(0.4) {
            let keys = (0..self.rng.random_range(1..4)).map(|_| self.random_key()).collect();
            self.submit(at, keys);
        }
    }

    pub fn submit(&mut self, at: usize, keys: Vec<Key>) -> TxnId {
        let (host, serial) = (&mut self.hosts[at], self.requests.len() as u64);
        let (id, start) = (TxnId { node: id(at), run: 0, serial }, tip(&host.log).position);
        let starts = Starts { begin: start, commit: start };
        let request = Submission { id, starts, keys, body: () };
        self.requests.insert(id, request.clone());
        host.waiting.insert(id);
        host.node.member.submit(request);
        self.drain(at);
        id
    }

    fn random_key(&mut self) -> Key {
        let modes = [Mode::Exclusive, Mode::Exclusive, Mode::Shared, Mode::Read, Mode::Observe];
        Key {
            space: Space(self.rng.random_range(0..TABLES)),
            value: Some(self.rng.random_range(0..4)).filter(|_| self.rng.random_bool(0.9)),
            mode: modes[self.rng.random_range(0..modes.len())],
            since: if self.rng.random_bool(0.9) { Since::Begin } else { Since::Never },
        }
    }

    pub fn misbehave(&mut self) {
        let (at, other) = (self.rng.random_range(0..NODES), self.rng.random_range(0..NODES));
        match self.rng.random_range(0..1500) {
            0..2 => self.crash(at),
            2 if self.rng.random_bool(0.3) => (0..NODES).for_each(|at| self.crash(at)),
            3 => self.hosts[at].is_paused = true,
            4 if at != other => drop(self.cuts.insert((at.min(other), at.max(other)))),
            5 => {
                let others = (0..NODES).filter(|&it| it != at);
                self.cuts.extend(others.map(|it| (at.min(it), at.max(it))));
            }
            6..8 => self.hosts[at].node.member.seal(),
            8 => self.hosts[at].node.resign(),
            9..16 => self.elect(at),
            16..20 => self.cuts.clear(),
            20..40 => self.revive(at),
            40..45 => self.abandon(at),
            45 if at == 0 => self.lose_disk(at),
            _ => {}
        }
    }

    pub fn heal(&mut self) {
        self.cuts.clear();
        (0..NODES).for_each(|at| self.revive(at));
    }

    fn revive(&mut self, at: usize) {
        let host = &mut self.hosts[at];
        if host.node.status(host.clock, tip(&[]), Vec::new()).has_resigned {
            self.crash(at);
        }
        (self.hosts[at].is_up, self.hosts[at].is_paused) = (true, false);
    }

    fn crash(&mut self, at: usize) {
        let host = &mut self.hosts[at];
        let mut journal = host.node.journal().clone();
        if self.rng.random_bool(0.5) {
            host.flushing.drain(..).for_each(|record| journal.apply(record));
        }
        if let Some((_, link)) = host.link.filter(|&(reign, _)| reign == self.office.reign) {
            self.office.steward.disconnect(id(at), link);
        }
        let log = host.log[..host.log_flushed].to_vec();
        *host = Host { is_up: false, ..Host::new(at, journal, log, host.pace) };
        if self.office.at == at {
            self.elect(at);
        }
    }

    /// Only while every node is in the view and has its journal, so that one disk is all that fails.
    fn lose_disk(&mut self, at: usize) {
        let number = self.view.as_ref().map(|view| view.number);
        if self.hosts.iter().all(|host| Some(host.node.journal().view()) == number) {
            self.crash(at);
            self.hosts[at] = Host::new(at, Journal::new(self.rng.random()), Vec::new(), 100);
        }
    }

    /// A view that the last steward proposed may or may not have been agreed.
    fn elect(&mut self, at: usize) {
        if let Some(view) = self.office.proposed.take().filter(|_| self.rng.random_bool(0.5)) {
            self.view = Some(view);
        }
        self.office = Office::new(self.office.reign + 1, at, self.now, self.view.clone());
    }

    fn abandon(&mut self, at: usize) {
        let host = &mut self.hosts[at];
        let Some(id) = host.waiting.pop_first() else { return };
        // A parked request is in no view; one that the log has answered no longer waits.
        if host.node.member.abandon(id) == Abandoned::NotCommitted {
            self.verdicts.insert(id, Verdict::Dropped);
        }
        self.drain(at);
    }
}

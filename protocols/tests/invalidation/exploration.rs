//! Every order of the messages and flushes of two or three writers among three members. In every state, any
//! of them may crash: each set of survivors must settle the view safely, and finish their requests.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

use pgchorus_protocols::certifier::Bounds;
use pgchorus_protocols::invalidation::{
    Checkpoint, Journal, Member, Output, Record, Settlement, Signal, View,
};
use pgchorus_protocols::{
    Certified, Key, Mode, NodeId, Position, Since, Space, Starts, Submission, Ticket, TxnId,
    Verdict,
};

use crate::{check_log, history, tip, winner};

const NODES: usize = 3;
const TABLE: Space = Space(1);

#[derive(Clone, Hash)]
struct Host {
    member: Member<()>,
    disk: Disk,
    /// Its own request, until that is submitted.
    to_submit: Option<Submission<()>>,
}

/// All that a settlement depends on.
#[derive(Clone, Hash)]
struct Disk {
    journal: Journal<()>,
    unflushed: VecDeque<Record<()>>,
    log: Vec<Certified>,
    delivered: Option<Checkpoint>,
    is_waiting: bool,
    verdict: Option<Verdict>,
}

#[derive(Clone)]
struct State {
    hosts: [(Rc<Host>, u64); NODES],
    links: [[VecDeque<Signal<()>>; NODES]; NODES],
}

#[derive(Clone, Copy)]
enum Event {
    Submit(usize),
    Flush(usize),
    Arrive(usize, usize),
}

/// What is left of a node.
#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Gone,
    /// With its journal as it was, and none of its log since the view began.
    Restarted,
    /// With all that it was writing, and a checkpoint at the end of its log.
    Alive,
}

fn id(index: usize) -> NodeId {
    NodeId(index as u16 + 1)
}

fn hash(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn request(index: usize, keys: &[(u64, Mode)]) -> Submission<()> {
    let key = |&(value, mode)| Key { space: TABLE, value: Some(value), mode, since: Since::Begin };
    Submission {
        id: TxnId { node: id(index), run: 0, serial: 0 },
        starts: Starts { begin: Position::START, commit: Position::START },
        keys: keys.iter().map(key).collect(),
        body: (),
    }
}

impl Host {
    fn reads_other_table_at_once(&self) -> bool {
        let other = Some(&[Space(2)][..]);
        self.member.passed(self.member.barrier(other), other) == Some(Position::START)
    }
}

impl State {
    fn new(requests: &[Submission<()>], reserved: &[Key]) -> Self {
        let members = (0..NODES).map(|index| (id(index), 0)).collect();
        let view = View { number: 1, members, start: tip(&[]), settlement: None };
        let host = |index| {
            let (mut member, mut journal) = (Member::new(id(index)), Journal::new(0));
            member.enter(&view, history(&[], Bounds::default()), |_| true);
            journal.apply(Record::Begin(1, view.start));
            if index == NODES - 1 {
                member.reserve(Ticket(1), request(index, &[]).id, reserved);
            }
            let (unflushed, log, delivered, is_waiting, verdict) = Default::default();
            let disk = Disk { journal, unflushed, log, delivered, is_waiting, verdict };
            (Rc::new(Host { member, disk, to_submit: requests.get(index).cloned() }), 0)
        };
        Self { hosts: std::array::from_fn(host), links: Default::default() }
    }

    fn disks(&self) -> [&Disk; NODES] {
        self.hosts.each_ref().map(|(host, _)| &host.disk)
    }

    fn events(&self) -> Vec<Event> {
        let mut events = Vec::new();
        for (at, (host, _)) in self.hosts.iter().enumerate() {
            events.extend(host.to_submit.as_ref().map(|_| Event::Submit(at)));
            events.extend(host.disk.unflushed.front().map(|_| Event::Flush(at)));
            let senders = (0..NODES).filter(|&from| !self.links[from][at].is_empty());
            events.extend(senders.map(|from| Event::Arrive(from, at)));
        }
        events
    }

    fn take(&mut self, event: Event) {
        let (Event::Submit(at) | Event::Flush(at) | Event::Arrive(_, at)) = event;
        let host = Rc::make_mut(&mut self.hosts[at].0);
        match event {
            Event::Submit(_) => {
                host.disk.is_waiting = true;
                host.member.submit(host.to_submit.take().expect("a request"));
            }
            Event::Flush(_) => {
                host.disk.journal.apply(host.disk.unflushed.pop_front().expect("a record"));
                host.member.flushed(1);
            }
            Event::Arrive(from, _) => {
                host.member.receive(id(from), self.links[from][at].pop_front().expect("a signal"));
            }
        }
        self.drain(at);
    }

    fn drain(&mut self, at: usize) {
        let Host { member, disk, .. } = Rc::make_mut(&mut self.hosts[at].0);
        while let Some(output) = member.next_output() {
            let verdict = match output {
                Output::Send(to, signal) => {
                    self.links[at][usize::from(to.0) - 1].push_back(signal);
                    continue;
                }
                Output::Store(record) => {
                    disk.unflushed.push_back(record);
                    continue;
                }
                Output::Deliver(stamp, entry, ()) => {
                    disk.delivered = Some(Checkpoint { stamp, tip: entry.tip() });
                    disk.log.push(entry.clone());
                    if entry.id.node != id(at) {
                        continue;
                    }
                    Verdict::Committed(entry.position)
                }
                Output::Verdict(_, verdict) => verdict,
            };
            assert_eq!(disk.verdict.replace(verdict), None, "a second verdict");
            disk.is_waiting = false;
        }
        self.hosts[at].1 = hash(&self.hosts[at].0);
    }

    /// Whether a read of the table that starts now would see this position.
    fn read_covers(&self, at: usize, position: usize) -> bool {
        let (member, table) = (&self.hosts[at].0.member, Some(&[TABLE][..]));
        member.passed(member.barrier(table), table).is_none_or(|it| it.raw() >= position as u64)
    }

    fn check_against(&self, log: &[Certified], requests: &[Submission<()>]) {
        check_log(log, |entry| requests[usize::from(entry.id.node.0) - 1].clone());
        for (index, disk) in self.disks().into_iter().enumerate() {
            assert!(log.starts_with(&disk.log), "a node delivered what the others did not");
            let found = log.iter().find(|entry| entry.id.node == id(index)).map(|it| it.position);
            match disk.verdict {
                Some(Verdict::Committed(position)) => assert_eq!(found, Some(position)),
                Some(Verdict::Lost { .. }) => {
                    assert_eq!(found, None, "a loser committed");
                    assert!(
                        winner(&requests[index], log, log.len()).is_some(),
                        "it lost to nothing"
                    );
                }
                Some(_) => assert_eq!(found, None, "a refused request committed"),
                None => {}
            }
        }
    }

    fn check_settlement(&self, fates: [Fate; NODES], requests: &[Submission<()>]) {
        let mut survivors = Vec::new();
        for (at, disk) in self.disks().into_iter().enumerate() {
            let (mut journal, mut log) = (disk.journal.clone(), Vec::new());
            if fates[at] == Fate::Alive {
                let checkpoint = disk.delivered.map(Record::Checkpoint);
                disk.unflushed.iter().cloned().chain(checkpoint).for_each(|it| journal.apply(it));
                log.clone_from(&disk.log);
            }
            survivors.extend((fates[at] != Fate::Gone).then_some((at, journal, log)));
        }
        let reports: Vec<_> = survivors.iter().map(|(_, journal, _)| journal.report()).collect();
        let Some((settlement, start)) = Settlement::of(1, &Vec::from_iter(&reports)) else {
            return;
        };
        let members = survivors.iter().map(|&(at, ..)| (id(at), 0)).collect();
        let view = View { number: 2, members, start, settlement: Some(settlement) };

        let mut next = Self { links: Default::default(), ..self.clone() };
        for (at, (host, _)) in next.hosts.iter_mut().enumerate() {
            let host = Rc::make_mut(host);
            host.disk.unflushed.clear();
            if fates[at] != Fate::Alive {
                (host.member, host.to_submit) = (Member::new(id(at)), None);
                host.disk.is_waiting = false;
            }
        }
        for (at, journal, mut log) in survivors {
            let own = journal.entries_before(&view).expect("a reporter holds all that is settled");
            log.extend(own.into_iter().map(|(entry, ())| entry));
            self.check_against(&log, requests);
            // It keeps its lease while the others enter the view.
            assert!(fates[at] != Fate::Alive || self.read_covers(at, log.len()), "a stale read");
            let host = Rc::make_mut(&mut next.hosts[at].0);
            host.disk.is_waiting &= log.iter().all(|entry| entry.id.node != id(at));
            host.member.enter(&view, history(&log, Bounds::default()), |_| host.disk.is_waiting);
            host.disk.log = log;
            next.drain(at);
        }
        for _ in 0..200 {
            let Some(&event) = next.events().first() else { return next.check_end(requests) };
            next.take(event);
        }
        panic!("the survivors do not finish");
    }

    fn check_end(&self, requests: &[Submission<()>]) {
        let longest = self.disks().into_iter().map(|disk| &disk.log).max_by_key(|log| log.len());
        self.check_against(longest.expect("a log"), requests);
        assert!(self.disks().iter().all(|disk| !disk.is_waiting), "a request has no verdict");
    }
}

/// Returns the verdicts that runs without a crash end in, as `won`, `lost` or `reserved`.
fn explore<const N: usize>(requests: [Submission<()>; N], reserved: &[Key]) -> Vec<String> {
    let (mut seen, mut settled, mut ends) = (HashSet::new(), HashSet::new(), BTreeMap::new());
    let mut stack = vec![State::new(&requests, reserved)];
    while let Some(state) = stack.pop() {
        let longest = state.disks().iter().map(|disk| disk.log.len()).max().unwrap_or(0);
        assert!((0..NODES).all(|at| state.read_covers(at, longest)), "a stale read");
        assert!(state.hosts.iter().all(|(host, _)| host.reads_other_table_at_once()));
        if settled.insert(hash(&state.disks())) {
            for code in 0..3usize.pow(NODES as u32) {
                let fate =
                    |at| [Fate::Gone, Fate::Restarted, Fate::Alive][code / 3usize.pow(at) % 3];
                state.check_settlement([0, 1, 2].map(fate), &requests);
            }
        }
        let events = state.events();
        if events.is_empty() {
            state.check_end(&requests);
            assert!(state.disks().iter().all(|disk| disk.log.len() == longest), "a node is behind");
            let word = |disk: &Disk| match disk.verdict {
                Some(Verdict::Committed(_)) => "won",
                Some(Verdict::Reserved) => "reserved",
                _ => "lost",
            };
            *ends.entry(state.disks().map(word)[..N].join(" ")).or_insert(0) += 1;
        }
        for event in events {
            let mut next = state.clone();
            next.take(event);
            if seen.insert(hash(&(next.hosts.each_ref().map(|host| host.1), &next.links))) {
                stack.push(next);
            }
        }
        assert!(seen.len() < 5_000_000, "the attempts never end");
    }
    println!("{} states, {} of the disks, ends: {ends:?}", seen.len(), settled.len());
    ends.into_keys().collect()
}

#[test]
fn of_two_writers_of_one_row_exactly_one_commits() {
    let row = [(1, Mode::Exclusive)];
    assert_eq!(explore([request(0, &row), request(1, &row)], &[]), ["lost won", "won lost"]);
}

#[test]
fn of_three_writers_of_one_row_exactly_one_commits() {
    let ends = explore([0, 1, 2].map(|index| request(index, &[(1, Mode::Exclusive)])), &[]);
    assert_eq!(ends, ["lost lost won", "lost won lost", "won lost lost"]);
}

#[test]
fn a_reader_of_a_row_commits_only_before_its_writer() {
    let reader = [(1, Mode::Read), (2, Mode::Exclusive)];
    let ends = explore([request(0, &[(1, Mode::Exclusive)]), request(1, &reader)], &[]);
    assert_eq!(ends, ["won lost", "won won"]);
}

#[test]
fn writers_of_different_rows_both_commit_in_one_order() {
    let requests = [request(0, &[(1, Mode::Exclusive)]), request(1, &[(2, Mode::Exclusive)])];
    assert_eq!(explore(requests, &[]), ["won won"]);
}

#[test]
fn a_reserved_row_is_refused_and_holds_up_no_other() {
    let requests = [request(0, &[(1, Mode::Exclusive)]), request(1, &[(2, Mode::Exclusive)])];
    let reserved = requests[0].keys.clone();
    assert_eq!(explore(requests, &reserved), ["reserved won"]);
}

//! Draws rounds of faults from a seed, and inflicts them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use pgchorus_tests::Signal;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use tokio::time::sleep;

use crate::machine::Machine;
use crate::testbed::Testbed;
use crate::wait;
use crate::workload::Workload;

/// Flushes stall for this long before the power goes, so that there are writes to lose.
const LAST_GASP: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    KillNode,
    /// The node is killed again and again while it starts.
    CrashLoop,
    KillServer,
    KillBackend,
    KillEverything,
    PowerCut,
    PowerCutEverywhere,
    PauseNode,
    PauseServer,
    StallDisks,
    FillNodeDisk,
    FillServerDisk,
    Isolate,
    /// The node is heard, but hears nothing.
    Deafen,
    Mute,
    /// One node no longer hears one other.
    CutOneWay,
    /// The nodes fall into two groups.
    Split,
    RollingRestart,
}

use Fault::*;

const ALL: [Fault; 18] = [
    KillNode,
    CrashLoop,
    KillServer,
    KillBackend,
    KillEverything,
    PowerCut,
    PowerCutEverywhere,
    PauseNode,
    PauseServer,
    StallDisks,
    FillNodeDisk,
    FillServerDisk,
    Isolate,
    Deafen,
    Mute,
    CutOneWay,
    Split,
    RollingRestart,
];

impl Fault {
    fn ends_a_node(self) -> bool {
        self.starts_nodes()
            || matches!(
                self,
                KillNode | KillEverything | PowerCut | PowerCutEverywhere | FillNodeDisk
            )
    }

    /// These need running servers, so they come first in their round.
    fn starts_nodes(self) -> bool {
        matches!(self, CrashLoop | RollingRestart)
    }

    fn has_victim(self) -> bool {
        !matches!(self, KillEverything | PowerCutEverywhere | Split | RollingRestart)
    }

    /// Whether the other nodes must go on writing, if they can do without the victim.
    fn is_confined(self) -> bool {
        self.has_victim() && !matches!(self, StallDisks | CutOneWay)
    }
}

/// What a round must make allowance for.
#[derive(Clone, Copy)]
pub struct Mood {
    /// The run is behind its rate of faults. A busy machine heals slowly, so each healing has to
    /// follow more faults, and none that is slow.
    pub is_hurried: bool,
    /// No node may be ended.
    pub spares_nodes: bool,
}

pub struct Nemesis<'a> {
    testbed: &'a Testbed,
    workload: &'a Workload,
    random: StdRng,
    /// Every fault is dealt once before any is dealt again.
    deck: Vec<Fault>,
    pub inflicted: BTreeMap<Fault, usize>,
    pub rounds: usize,
    /// The rounds in which the other nodes had to commit before anything was healed.
    pub rounds_survived: usize,
    pub slowest_healing: Duration,
}

impl<'a> Nemesis<'a> {
    pub fn new(testbed: &'a Testbed, workload: &'a Workload, seed: u64) -> Self {
        Self {
            testbed,
            workload,
            random: StdRng::seed_from_u64(seed),
            deck: Vec::new(),
            inflicted: BTreeMap::new(),
            rounds: 0,
            rounds_survived: 0,
            slowest_healing: Duration::ZERO,
        }
    }

    pub fn count(&self) -> usize {
        self.inflicted.values().sum()
    }

    /// Inflicts a few faults on top of each other, lets them last, and heals them.
    pub async fn play_round(&mut self, mood: Mood) {
        // The first node is SEQ's sequencer, and the last is in the far site.
        let count = self.testbed.machines.len();
        let leader = self.testbed.holder_of("leader").await.unwrap_or(0);
        let relay = self.testbed.holder_of("relay").await.unwrap_or(count - 1);
        let (faults, mut victims) = (self.deal(mood), BTreeSet::new());
        for &fault in &faults {
            let anyone = self.random.random_range(0..count);
            let victim = [leader, leader, relay, anyone, anyone][self.random.random_range(0..5)];
            let place = if fault.has_victim() { format!(" at n{}", victim + 1) } else { "".into() };
            self.log(&format!("{fault:?}{place} (n{} led)", leader + 1));
            self.inflict(fault, victim).await;
            *self.inflicted.entry(fault).or_default() += 1;
            victims.insert(victim);
            self.linger(0..500).await;
        }
        // Some outlast the 5 s after which a silent link is closed.
        let is_long = self.random.random_ratio(1, 8);
        self.linger(if is_long { 5000..7000 } else { 200..2500 }).await;
        if faults.iter().all(|it| it.is_confined()) && self.testbed.protocol.survives(&victims) {
            self.await_commits((0..count).filter(|node| !victims.contains(node))).await;
            self.rounds_survived += 1;
        }

        let (reset_connections, started) = (self.random.random(), Instant::now());
        self.log(if reset_connections { "healing, with resets" } else { "healing" });
        self.testbed.heal(reset_connections, self.workload).await;
        self.slowest_healing = self.slowest_healing.max(started.elapsed());
        self.rounds += 1;
        self.linger(0..1000).await;
    }

    fn deal(&mut self, mood: Mood) -> Vec<Fault> {
        let size = self.random.random_range(1..=3) + if mood.is_hurried { 3 } else { 0 };
        let mut hand = Vec::new();
        while hand.len() < size {
            let Some(fault) = self.deck.pop() else {
                self.deck = ALL.to_vec();
                self.deck.shuffle(&mut self.random);
                continue;
            };
            let can_wait = fault == RollingRestart && self.inflicted.contains_key(&fault);
            let is_left_out =
                (mood.is_hurried && can_wait) || (mood.spares_nodes && fault.ends_a_node());
            hand.extend((!is_left_out).then_some(fault));
        }
        hand.sort_by_key(|fault| (*fault != RollingRestart, !fault.starts_nodes()));
        hand
    }

    async fn inflict(&mut self, fault: Fault, victim: usize) {
        let Testbed { machines, network, .. } = self.testbed;
        let (machine, count) = (&machines[victim], machines.len());
        let others = (0..count).filter(|other| *other != victim);
        match fault {
            KillNode => machine.kill_node(),
            CrashLoop => {
                for _ in 0..3 {
                    machine.kill_node();
                    machine.start_node();
                    self.linger(20..600).await;
                }
                machine.kill_node();
            }
            KillServer => machine.kill_server().await,
            KillBackend => machine.kill_backend().await,
            KillEverything => kill(machines).await,
            PowerCut => self.cut_power(&machines[victim..=victim]).await,
            PowerCutEverywhere => self.cut_power(machines).await,
            PauseNode => machine.signal_node(Signal::SIGSTOP),
            PauseServer => machine.pause_server().await,
            StallDisks => stall(machine),
            FillNodeDisk => machine.disk.fill(),
            FillServerDisk => machine.server_disk.fill(),
            Isolate => self.split(1 << victim),
            Deafen => others.for_each(|other| network.cut(other, victim)),
            Mute => others.for_each(|other| network.cut(victim, other)),
            CutOneWay => network.cut(victim, (victim + self.random.random_range(1..count)) % count),
            Split => {
                let group = self.random.random_range(1..(1 << count) - 1);
                self.split(group);
            }
            RollingRestart => {
                for (node, machine) in machines.iter().enumerate() {
                    machine.stop_node().await;
                    machine.start_node();
                    self.await_commits([node]).await;
                }
            }
        }
    }

    /// Cuts the nodes whose bits are set in `group` off from the rest.
    fn split(&self, group: u32) {
        let nodes = 0..self.testbed.machines.len();
        for from in nodes.clone() {
            for to in nodes.clone().filter(|to| (group >> from) & 1 != (group >> to) & 1) {
                self.testbed.network.cut(from, to);
            }
        }
    }

    async fn cut_power(&mut self, machines: &[Machine]) {
        machines.iter().for_each(stall);
        sleep(LAST_GASP).await;
        kill(machines).await;
        for Machine { disk, server_disk, .. } in machines {
            // Half of the disks lose all that they could, and the others tear a write.
            let [node, server] = [disk, server_disk]
                .map(|disk| disk.lose_unflushed(self.random.random_range(-1.0..1.0_f64).max(0.0)));
            self.testbed.bytes_lost.update(|lost| (lost.0 + node, lost.1 + server));
        }
    }

    async fn await_commits(&self, nodes: impl IntoIterator<Item = usize>) {
        let (machines, mark) = (&self.testbed.machines, self.workload.mark());
        for node in nodes {
            wait(
                &format!("a commit through {} during the fault", machines[node].name),
                async || {
                    machines.iter().for_each(Machine::notice_end);
                    self.workload.has_written_since(node, mark)
                },
            )
            .await;
        }
    }

    async fn linger(&mut self, milliseconds: std::ops::Range<u64>) {
        sleep(Duration::from_millis(self.random.random_range(milliseconds))).await;
    }

    /// With the clocks of the nodes' logs and of the history.
    fn log(&self, event: &str) {
        let now = humantime::format_rfc3339_millis(std::time::SystemTime::now());
        eprintln!("{now} {:8.3} {event}", self.workload.started.elapsed().as_secs_f64());
    }
}

fn stall(machine: &Machine) {
    machine.disk.stall();
    machine.server_disk.stall();
}

async fn kill(machines: &[Machine]) {
    // All nodes stand still before the first dies, so that none of them sees it.
    machines.iter().for_each(|machine| machine.signal_node(Signal::SIGSTOP));
    machines.iter().for_each(Machine::kill_node);
    join_all(machines.iter().map(Machine::kill_server)).await;
}

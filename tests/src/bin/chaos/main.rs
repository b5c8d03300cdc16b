//! Runs clients against a real cluster under seeded faults, and checks all that they saw.
//!
//! docs/guarantees.md describes the method.

mod check;
mod disk;
mod faults;
mod history;
mod machine;
mod network;
mod processes;
mod report;
mod testbed;
mod usage;
mod workload;

use std::collections::BTreeSet;
use std::fs;
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use futures_util::FutureExt;
use tokio::task::JoinSet;
use tokio::time::sleep;

use faults::{Mood, Nemesis};
use history::Isolation;
use testbed::Testbed;
use usage::Usage;
use workload::{Habits, Workload};

/// Only there to turn a hang into a failure: slowness is none.
const PATIENCE: Duration = Duration::from_secs(600);
const POLL_PAUSE: Duration = Duration::from_millis(40);
const PROBLEMS_SHOWN: usize = 20;

/// The fault suite of pgchorus. It needs Linux and a C compiler.
#[derive(Parser)]
struct Options {
    #[arg(long, value_enum, default_value_t = Protocol::Hybrid)]
    protocol: Protocol,
    /// The level of every transaction, and so what the checker forbids
    #[arg(long, value_enum, default_value_t = Isolation::RepeatableRead)]
    isolation: Isolation,
    /// Half of the clients set chorus.freshness = strong, and must never read stale data
    #[arg(long)]
    strong: bool,
    /// Run at least this long; from 15min on, memory and disk use must stay level
    #[arg(long, default_value = "30min", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Inflict at least this many faults
    #[arg(long, default_value_t = 200)]
    faults: usize,
    /// Seeds the choice of faults and transactions, which timing also sways; random if left out
    #[arg(long)]
    seed: Option<u64>,
    /// Where a failed run leaves a folder with its logs and history
    #[arg(long, default_value = "target/chaos")]
    evidence: PathBuf,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Protocol {
    /// Three voters, and two nodes in another site
    Hybrid,
    /// The sequencer and a follower, and a follower in another site
    Seq,
    /// Three voters, and a node in another site; no client may read stale data
    Invalidation,
}

impl Protocol {
    fn name(self) -> &'static str {
        match self {
            Self::Hybrid => "hybrid",
            Self::Seq => "seq",
            Self::Invalidation => "invalidation",
        }
    }

    fn nodes(self) -> usize {
        match self {
            Self::Hybrid => 5,
            Self::Seq => 3,
            Self::Invalidation => 4,
        }
    }

    fn is_in_main_site(self, node: usize) -> bool {
        node < if self == Self::Seq { 2 } else { 3 }
    }

    /// Whether writes go on without these nodes.
    fn survives(self, lost: &BTreeSet<usize>) -> bool {
        match self {
            Self::Hybrid | Self::Invalidation => {
                lost.iter().filter(|node| self.is_in_main_site(**node)).count() <= 1
            }
            Self::Seq => !lost.contains(&0),
        }
    }
}

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    let options = Options::parse();
    let (protocol, seed) = (options.protocol, options.seed.unwrap_or_else(rand::random));
    let build = if cfg!(debug_assertions) { "debug" } else { "release" };
    let mut repeat = format!("--protocol {} --seed {seed}", protocol.name());
    if options.isolation == Isolation::Serializable {
        repeat += " --isolation serializable";
    }
    if options.strong {
        repeat += " --strong";
    }
    println!("{repeat}, PostgreSQL {}, {build} build", pgchorus_tests::pg_major());
    let folder =
        options.evidence.join(format!("{}-{seed}-{}", protocol.name(), std::process::id()));
    fs::create_dir_all(&folder).expect("a folder for the evidence");

    let testbed = Testbed::create(protocol, &folder).await;
    let workload = Arc::new(Workload::new(protocol.nodes()));
    let run = AssertUnwindSafe(run(&options, seed, &testbed, &workload, &folder)).catch_unwind();
    let mut problems = run.await.unwrap_or_else(|_| vec!["the run broke off; see above".into()]);
    problems.extend(testbed.alarms());
    if problems.is_empty() {
        drop(testbed);
        fs::remove_dir_all(&folder).expect("the logs can be removed");
        println!("\nPassed.");
        return ExitCode::SUCCESS;
    }
    testbed.keep_evidence(&folder);
    report::save(&folder.join("history.jsonl"), &workload.history.lock().expect("a history"));
    report::save(&folder.join("problems.jsonl"), &problems);
    problems.iter().take(PROBLEMS_SHOWN).for_each(|problem| println!("{problem}"));
    println!("\nFAILED with {repeat}. Logs and history are in {}", folder.display());
    ExitCode::FAILURE
}

/// Returns what is wrong with the history or the use of resources. Panics if the cluster is stuck,
/// a node ends without cause, or the servers differ.
async fn run(
    options: &Options,
    seed: u64,
    testbed: &Testbed,
    workload: &Arc<Workload>,
    folder: &Path,
) -> Vec<String> {
    let clients = start_clients(options, testbed, workload, seed);
    testbed.heal(false, workload).await;

    let is_judged = options.duration >= usage::SHORTEST_JUDGED;
    let share = || workload.started.elapsed().div_duration_f64(options.duration);
    let mut nemesis = Nemesis::new(testbed, workload, seed);
    let mut usage = Usage::new(testbed.machines.len());
    tokio::select! {
        () = async {
            while share() < 1.0 || nemesis.count() < options.faults {
                let is_hurried = nemesis.count() < (share() * options.faults as f64) as usize;
                let spares_nodes = is_judged && share() > usage::LAST_RESTART;
                nemesis.play_round(Mood { is_hurried, spares_nodes }).await;
            }
        } => {}
        () = async {
            loop {
                usage.sample(&testbed.machines, share());
                sleep(usage::INTERVAL).await;
            }
        } => {}
    }
    workload.stop();
    let stopped = tokio::time::timeout(PATIENCE, clients.join_all()).await;
    stopped.expect("every client gets its answer");
    report::faults(&nemesis, testbed, workload.started.elapsed());

    let ending = testbed.converge().await;
    report::save(&folder.join("ending.json"), &[&ending]);
    let history = workload.history.lock().expect("no client panicked");
    let verdict = check::check(&history, &ending, options.isolation);
    report::outcomes(&history, &verdict);
    let anomalies = verdict.anomalies.iter().map(|it| format!("{:?}: {}", it.kind, it.detail));
    let surprises = history.iter().filter(|txn| workload::is_surprise(txn));
    let surprises = surprises.map(|txn| format!("T{} got {:?}", txn.id, txn.error));
    anomalies.chain(surprises).chain(if is_judged { usage.judge() } else { Vec::new() }).collect()
}

/// On each node, one client of the simple query protocol and one of the extended.
fn start_clients(
    options: &Options,
    testbed: &Testbed,
    workload: &Arc<Workload>,
    mut seed: u64,
) -> JoinSet<()> {
    let mut clients = JoinSet::new();
    for (node, machine) in testbed.machines.iter().enumerate() {
        for is_extended in [false, true] {
            seed = seed.wrapping_add(1);
            let (workload, mut dsn) = (workload.clone(), machine.dsn());
            let is_strong = options.strong && is_extended == (node % 2 == 0);
            if is_strong {
                dsn += " options='-c chorus.freshness=strong'";
            }
            let is_fresh = is_strong || options.protocol == Protocol::Invalidation;
            let habits = Habits { isolation: options.isolation, is_extended, is_fresh };
            clients.spawn(async move { workload.run_client(node, &dsn, habits, seed).await });
        }
    }
    clients
}

async fn wait(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let polled = async {
        while !condition().await {
            sleep(POLL_PAUSE).await;
        }
    };
    let outcome = tokio::time::timeout(PATIENCE, polled).await;
    assert!(outcome.is_ok(), "waited {PATIENCE:?} in vain for {what}");
}

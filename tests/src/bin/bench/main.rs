//! Measures latency, throughput and memory on real clusters, and writes tables and charts.

mod cache;
mod certifier;
mod chart;
mod contention;
mod cpu;
mod freshness;
mod growth;
mod hybrid;
mod latency;
mod link;
mod memory;
mod output;
mod peers;
mod pgbench;
mod servers;
mod spread;
mod throughput;
mod verify;
mod wide_area;

use std::path::PathBuf;
use std::time::Instant;

use clap::{Parser, ValueEnum, value_parser};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Benchmarks of pgchorus. Run them on a quiet machine, through `make bench`.
#[derive(Parser)]
struct Options {
    /// What to measure; everything if left out
    sections: Vec<Section>,
    /// Use tiny sizes, only to see that the benchmarks work
    #[arg(long)]
    quick: bool,
    /// The folder for each section's Markdown tables and SVG charts
    #[arg(long, value_name = "DIR", default_value = "target/measurements")]
    out: PathBuf,
    /// How often each system runs, in the sections from reads to edge
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rounds: Option<u32>,
    /// The length of each such run
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=240))]
    seconds: Option<u32>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// Round trips that a write and a read take at a far site
    Latency,
    /// Under HYBRID, the time until writes resume after the leader's death
    Failover,
    /// Under HYBRID, a far site's round trips, and the copies of a writeset that reach it
    Relay,
    /// Round trips under invalidation at a far site, and those of a strong read under SEQ
    Invalidation,
    /// Stock pgbench on three nodes at once, in one site and in three
    Contention,
    /// pgbench -S on a plain server, through PgBouncer and through a node
    Reads,
    /// pgbench -N on a plain server, synchronous replicas, Pgpool-II and three nodes
    Writes,
    /// Both reads and writes
    Throughput,
    /// CPU for each transaction with more nodes, more data and larger transactions
    Growth,
    /// The certifier alone, on one core
    Certifier,
    /// TPC-W at a far site, beside a central database and a lazy primary
    WideArea,
    /// A cache node's round trips, hits per second and memory
    Cache,
    /// TPC-W's browsing mix on a cache node, beside a central database
    Edge,
    /// A node's memory while a slow client reads a large result
    Result,
    /// Time and memory to replicate one large COPY
    Copy,
    /// A node's memory for each idle connection
    Idle,
    /// Time and memory to compare three nodes, as the data grows
    Verify,
}

/// Systems take turns, so that the machine's changing moods fall on all of them.
#[derive(Clone, Copy)]
struct Turns {
    rounds: u32,
    seconds: u32,
    quick: bool,
}

#[tokio::main]
async fn main() {
    let options = Options::parse();
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).expect("the limit on open files");
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).expect("the soft limit can be raised");
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let build = if cfg!(debug_assertions) { "debug" } else { "release" };
    let sizes = if options.quick { ", tiny sizes" } else { "" };
    let major = pgchorus_tests::pg_major();
    for &section in Section::value_variants().iter().filter(|it| options.asks_for(**it)) {
        let name = section.to_possible_value().expect("every section has a name");
        let (name, started) = (name.get_name(), Instant::now());
        output::begin(&options.out, name);
        output::say(format!("`{name}`: PostgreSQL {major}, {cores} cores, {build} build{sizes}"));
        options.measure(section).await;
        eprintln!(
            "\n{name} took {} s; see {}\n",
            started.elapsed().as_secs(),
            options.out.display()
        );
    }
}

impl Options {
    fn asks_for(&self, section: Section) -> bool {
        let named = |section| self.sections.contains(&section);
        match section {
            Section::Throughput => false,
            Section::Reads | Section::Writes if named(Section::Throughput) => true,
            _ => self.sections.is_empty() || named(section),
        }
    }

    fn turns(&self, rounds: u32, seconds: u32) -> Turns {
        let Self { quick, .. } = *self;
        Turns {
            rounds: self.rounds.unwrap_or(if quick { 1 } else { rounds }),
            seconds: self.seconds.unwrap_or(if quick { 1 } else { seconds }),
            quick,
        }
    }

    async fn measure(&self, section: Section) {
        let quick = self.quick;
        match section {
            Section::Latency => latency::far_site(if quick { 3 } else { 100 }).await,
            Section::Failover if quick => hybrid::failover(1, 1).await,
            Section::Failover => hybrid::failover(3, 10).await,
            Section::Relay => hybrid::far_site(if quick { 3 } else { 100 }).await,
            Section::Invalidation => freshness::far_site(if quick { 3 } else { 100 }).await,
            Section::Contention => contention::tpc_b(if quick { 2 } else { 20 }).await,
            Section::Reads => throughput::reads(self.turns(5, 4)).await,
            Section::Writes => throughput::writes(self.turns(5, 4)).await,
            Section::Throughput => unreachable!("it stands for two other sections"),
            Section::Growth => growth::measure(self.turns(3, 3)).await,
            Section::Certifier => certifier::alone(self.turns(5, 1)),
            Section::WideArea => wide_area::compare(self.turns(3, 5)).await,
            Section::Cache => cache::measure(self.turns(5, 4)).await,
            Section::Edge => wide_area::edge(self.turns(3, 10)).await,
            Section::Result => memory::slow_reader(if quick { 10 } else { 1000 }).await,
            Section::Copy => memory::copies(if quick { 2_000 } else { 500_000 }).await,
            Section::Idle => memory::idle_connections(if quick { 20 } else { 1000 }).await,
            Section::Verify => verify::growth(if quick { 500 } else { 500_000 }).await,
        }
    }
}

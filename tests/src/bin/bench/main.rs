//! Measures latency, throughput and memory on real clusters, and prints a Markdown table.

mod contention;
mod freshness;
mod hybrid;
mod latency;
mod memory;
mod throughput;

use std::fmt::Display;

use clap::{Parser, ValueEnum};

/// Benchmarks of pgchorus. Run them on a quiet machine, through `make bench`.
#[derive(Parser)]
struct Options {
    /// What to measure; everything if left out
    sections: Vec<Section>,
    /// Use tiny sizes, only to see that the benchmarks work
    #[arg(long)]
    quick: bool,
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
    /// pgbench -S and -N, through nodes and on a plain server
    Throughput,
    /// A node's memory while a slow client reads a large result
    Result,
    /// Time and memory to replicate one large COPY
    Copy,
    /// A node's memory for each idle connection
    Idle,
}

#[tokio::main]
async fn main() {
    let Options { sections, quick } = Options::parse();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let build = if cfg!(debug_assertions) { "debug" } else { "release" };
    println!("PostgreSQL {}, {cores} cores, {build} build\n", pgchorus_tests::pg_major());
    println!("| {:<68} | {:<44} |\n|{:-<70}|{:-<46}|", "Measure", "Result", "", "");
    for section in Section::value_variants() {
        if !sections.is_empty() && !sections.contains(section) {
            continue;
        }
        match section {
            Section::Latency => latency::far_site(if quick { 3 } else { 100 }).await,
            Section::Failover if quick => hybrid::failover(1, 1).await,
            Section::Failover => hybrid::failover(3, 10).await,
            Section::Relay => hybrid::far_site(if quick { 3 } else { 100 }).await,
            Section::Invalidation => freshness::far_site(if quick { 3 } else { 100 }).await,
            Section::Contention => contention::tpc_b(if quick { 2 } else { 20 }).await,
            Section::Throughput if quick => throughput::compare(1, 1, 1).await,
            Section::Throughput => throughput::compare(2, 3, 5).await,
            Section::Result => memory::slow_reader(if quick { 10 } else { 1000 }).await,
            Section::Copy => memory::copies(if quick { 2_000 } else { 500_000 }).await,
            Section::Idle => memory::idle_connections(if quick { 20 } else { 1000 }).await,
        }
    }
}

fn report(measure: impl Display, result: impl Display) {
    println!("| {:<68} | {:<44} |", measure.to_string(), result.to_string());
}

fn median(samples: &[f64]) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    f64::midpoint(sorted[(sorted.len() - 1) / 2], sorted[sorted.len() / 2])
}

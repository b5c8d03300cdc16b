//! TPC-W at a far site: pgchorus beside a central database and a lazy primary.

mod figures;
mod systems;

use std::time::Duration;

use pgchorus_tests::Db;
use tpcw::browser::{Crowd, Mix, Report, Target};

use self::systems::{Attempts, Kind, System};
use crate::link::Traffic;
use crate::output::say;
use crate::servers::Template;
use crate::{Turns, cpu};

const MIXES: [Mix; 3] = [Mix::Browsing, Mix::Shopping, Mix::Ordering];
const ROUND_TRIPS_MS: [u64; 2] = [40, 150];
/// Few enough that response times show the link, and not a queue for the CPU.
const FAR_BROWSERS: usize = 15;
const MAIN_BROWSERS: usize = 3;
const THINK_TIME: Duration = Duration::from_millis(250);
/// With more orders than these bring, Best Sellers alone would keep a core busy.
const LOADED_BROWSERS: i64 = 4;
/// For each mix, without delay or think time. It fills the pools and prepares their statements.
const WARM_UP: Duration = Duration::from_secs(2);
const CACHE_WARM_UP: Duration = Duration::from_secs(15);

/// A system with the browsers of each mix, which go on in each run from where they were.
struct Contender {
    system: System,
    /// The far site's and the main site's.
    crowds: Vec<(Crowd, Crowd)>,
    /// The orders and customers that the database must hold.
    census: (i64, i64),
}

/// One run of one system.
struct Sample {
    kind: Kind,
    mix: Mix,
    round_trip_ms: u64,
    far: Report,
    main: Report,
    attempts: Attempts,
    traffic: Traffic,
    /// A cache node's hits and misses.
    look_ups: [u64; 2],
    /// The share of all cores' time that anything used.
    load: f64,
}

async fn load(items: i64, browsers: i64) -> Template {
    Template::load(async |dsn| {
        // Room for all of the store, and for scans of its items.
        Db::connect(dsn).await.run("ALTER SYSTEM SET shared_buffers = '512MB'").await;
        let dsn = dsn.parse().expect("a connection string");
        let options = tpcw::load::Options { dsn, items, browsers, seed: 1 };
        tpcw::load::run(options).await.expect("the store loads");
    })
    .await
}

/// The browsing mix at the longer round trip. A cache's hit rate depends on the number of items.
pub async fn edge(Turns { rounds, seconds, quick }: Turns) {
    let [_, round_trip_ms] = ROUND_TRIPS_MS;
    say(format!(
        "\nDerived from TPC-W: the browsing mix, {FAR_BROWSERS} browsers {round_trip_ms} ms away and \
         {MAIN_BROWSERS} at the main site, {THINK_TIME:?} of think time, {rounds} rounds of {seconds} s."
    ));
    figures::edge_heading();
    for &items in if quick { &[1000][..] } else { &[1000, 100_000] } {
        let (template, mut contenders) = (load(items, 1).await, Vec::new());
        for kind in [Kind::Central, Kind::Cache] {
            let mut contender = Contender::new(System::start(kind, &template).await).await;
            let warm_up = if kind == Kind::Cache && !quick { CACHE_WARM_UP } else { WARM_UP };
            contender.run(0, 0, Duration::ZERO, warm_up).await;
            contenders.push((contender, Vec::new()));
        }
        template.finish();
        for _ in 0..rounds {
            for (contender, samples) in &mut contenders {
                let duration = Duration::from_secs(seconds.into());
                samples.push(contender.run(0, round_trip_ms, THINK_TIME, duration).await);
            }
        }
        for (Contender { system, census, .. }, samples) in &contenders {
            figures::edge_row(items, system.kind, samples);
            system.assert_sound(*census).await;
        }
    }
}

pub async fn compare(Turns { rounds, seconds, quick }: Turns) {
    let (items, browsers) = if quick { (1000, 1) } else { (100_000, LOADED_BROWSERS) };
    let template = load(items, browsers).await;
    let mut contenders = Vec::new();
    for kind in Kind::ALL {
        eprintln!("starting and warming up: {}", kind.name());
        let mut contender = Contender::new(System::start(kind, &template).await).await;
        for mix in 0..MIXES.len() {
            contender.run(mix, 0, Duration::ZERO, if quick { WARM_UP / 10 } else { WARM_UP }).await;
        }
        contenders.push(contender);
    }
    template.finish();

    say(format!(
        "\nDerived from TPC-W: {items} items, {FAR_BROWSERS} browsers at the far site and \
         {MAIN_BROWSERS} at the main one, {THINK_TIME:?} of think time, {rounds} rounds of {seconds} s."
    ));
    let (duration, mut samples) = (Duration::from_secs(seconds.into()), Vec::new());
    for round_trip_ms in ROUND_TRIPS_MS {
        for round in 1..=rounds {
            for mix in 0..MIXES.len() {
                for contender in &mut contenders {
                    let sample = contender.run(mix, round_trip_ms, THINK_TIME, duration).await;
                    eprintln!("round {round}: {}", figures::progress(&sample));
                    samples.push(sample);
                }
            }
        }
        figures::at(round_trip_ms, &samples);
    }
    figures::beside_published(&samples);
    figures::charts(&samples);
    for Contender { system, census, .. } in &contenders {
        system.assert_sound(*census).await;
    }
    say("\nNo interaction failed. Each system's servers ended equal, with a clean `tpcw check`.");
}

impl Contender {
    async fn new(system: System) -> Self {
        let store = &system.stores[0];
        let crowd = |mix, targets: &[Target], count, seed| {
            let places = targets.iter().cycle().take(count).map(|target| (*target, store.scale));
            Crowd::new(mix, places, seed).expect("the mix has its table")
        };
        // Every system gets the same seeds.
        let crowds = (0..).zip(MIXES).map(|(number, mix)| {
            let far = crowd(mix, &[system.far], FAR_BROWSERS, 2 * number);
            (far, crowd(mix, &system.main, MAIN_BROWSERS, 2 * number + 1))
        });
        let (crowds, census) = (crowds.collect(), store.census().await.expect("the store counts"));
        Self { system, crowds, census }
    }

    /// Panics if an interaction fails.
    async fn run(
        &mut self,
        mix: usize,
        round_trip_ms: u64,
        think_time: Duration,
        duration: Duration,
    ) -> Sample {
        let Self { system, census, .. } = self;
        let ((far, main), mix, kind) = (&mut self.crowds[mix], MIXES[mix], system.kind);
        system.link.set_round_trip(Duration::from_millis(round_trip_ms));
        let (before, looked_up) = (system.attempts().await, system.look_ups().await);
        system.link.take_traffic();
        let earlier = cpu::of_machine();
        let tallies =
            tokio::join!(far.browse(think_time, duration), main.browse(think_time, duration));
        let (busy, all) = cpu::of_machine();
        let load = (busy - earlier.0) as f64 / (all - earlier.1) as f64;
        let (traffic, after) = (system.link.take_traffic(), system.attempts().await);
        let look_ups = system.look_ups().await;
        let look_ups = [0, 1].map(|it| look_ups[it] - looked_up[it]);
        system.link.set_round_trip(Duration::ZERO);
        system.catch_up().await;

        let attempts = Attempts {
            all: after.all - before.all,
            repeated: after.repeated - before.repeated,
            replayed: after.replayed - before.replayed,
        };
        let [far, main] = <[_; 2]>::from(tallies).map(|tally| {
            let tally = tally.expect("the browsers run");
            *census = (census.0 + tally.purchases, census.1 + tally.registrations);
            let abort_rate = attempts.repeated as f64 / attempts.all.max(1) as f64;
            let report = tally.report(mix, abort_rate).expect("the times add up");
            assert_eq!(report.errors, 0, "{}, {round_trip_ms} ms:\n{report}", kind.name());
            report
        });
        Sample { kind, mix, round_trip_ms, far, main, attempts, traffic, look_ups, load }
    }
}

//! Emulated browsers, which drive stores over HTTP.

mod crowd;
mod http;
mod mix;
mod report;
mod visitor;

use std::net::Ipv4Addr;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};
use tokio_postgres::Config;

pub use self::crowd::Crowd;
pub use self::http::Target;
pub use self::mix::Mix;
pub use self::report::{Report, Tally, Times};
use crate::store::Store;

/// How long after a run each database gets to show all that was acknowledged.
const CENSUS_TIMEOUT: Duration = Duration::from_secs(60);
const CENSUS_PAUSE: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Options {
    /// A database, as a URL or key=value pairs; repeat it to spread the browsers over several
    #[arg(long, required = true)]
    dsn: Vec<Config>,
    #[arg(long, default_value = "shopping")]
    mix: Mix,
    #[arg(long, default_value_t = 10, value_parser = 1..=10_000)]
    browsers: i64,
    /// The mean pause between a browser's interactions
    #[arg(long, default_value = "7s", value_parser = duration)]
    think_time: Duration,
    #[arg(long, default_value = "60s", value_parser = duration)]
    duration: Duration,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Report as JSON
    #[arg(long)]
    json: bool,
}

/// Seconds, or a time with a unit, of up to a week.
fn duration(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let parsed = seconds.map_or_else(|| humantime::parse_duration(text), Ok)?;
    Some(parsed).filter(|it| it.as_secs() <= 7 * 24 * 60 * 60).context("must be at most a week")
}

/// Returns whether there was no error.
pub async fn run(options: Options) -> Result<bool> {
    let mut stores = Vec::new();
    for dsn in options.dsn {
        let (store, listener) =
            (Store::open(dsn).await?, TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?);
        stores.push((store.clone(), listener.local_addr()?, store.census().await?));
        tokio::spawn(store.serve(listener));
    }
    let places = (0..options.browsers).zip(stores.iter().cycle());
    let places = places.map(|(_, (store, address, _))| (Target::from(*address), store.scale));
    let mut crowd = Crowd::new(options.mix, places, options.seed)?;
    let mut tally = crowd.browse(options.think_time, options.duration).await?;

    let (orders, customers) = stores.iter().map(|it| it.2).max().unwrap_or_default();
    let expected = (orders + tally.purchases, customers + tally.registrations);
    let (mut attempts, mut aborts) = (0, 0);
    for (store, ..) in &stores {
        let found = await_census(store, expected).await?;
        if found != expected {
            let message =
                format!("(orders, customers) are {found:?}, but {expected:?} were acknowledged");
            tally.note_error(None, message);
        }
        attempts += store.attempts.load(Ordering::Relaxed);
        aborts += store.aborts.load(Ordering::Relaxed);
    }
    let report = tally.report(options.mix, aborts as f64 / attempts.max(1) as f64)?;
    if options.json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        print!("{report}");
    }
    Ok(report.errors == 0)
}

async fn await_census(store: &Store, expected: (i64, i64)) -> Result<(i64, i64)> {
    let deadline = Instant::now() + CENSUS_TIMEOUT;
    loop {
        let found = store.census().await?;
        if (found.0 >= expected.0 && found.1 >= expected.1) || Instant::now() >= deadline {
            return Ok(found);
        }
        sleep(CENSUS_PAUSE).await;
    }
}

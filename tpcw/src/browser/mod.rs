//! Emulated browsers, which drive stores over HTTP.

mod http;
mod mix;
mod report;
mod visitor;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_postgres::Config;

use self::http::Http;
use self::mix::{Interaction, Mix, Transitions};
use self::report::Tally;
use self::visitor::Visitor;
use crate::store::Store;

/// After this long an interaction counts as failed.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
/// How long after a run each database gets to show all that was acknowledged.
const CENSUS_TIMEOUT: Duration = Duration::from_secs(60);
const CENSUS_PAUSE: Duration = Duration::from_millis(50);
/// The mean length of a session, as a multiple of the mean think time: 15 minutes to 7 seconds.
const SESSION_LENGTH: f64 = 900.0 / 7.0;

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

struct Run {
    transitions: Transitions,
    think_time: Duration,
    end: Instant,
    tally: Mutex<Tally>,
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
    let (transitions, began) = (Transitions::of(options.mix)?, Instant::now());
    let tally = Mutex::new(Tally::new(transitions.interactions())?);
    let run = Arc::new(Run {
        transitions,
        think_time: options.think_time,
        end: began + options.duration,
        tally,
    });
    let mut seeds = StdRng::seed_from_u64(options.seed);
    let places = (0..options.browsers).zip(stores.iter().cycle());
    let browsers = places.map(|(_, (store, address, _))| {
        run.clone().browse(*address, Visitor::new(StdRng::from_rng(&mut seeds), store.scale))
    });
    browsers.collect::<JoinSet<_>>().join_all().await;

    let (taken, mut tally) = (began.elapsed(), run.with_tally(std::mem::take));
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
    let report = tally.report(options.mix, taken, aborts as f64 / attempts.max(1) as f64)?;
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

impl Run {
    async fn browse(self: Arc<Self>, store: SocketAddr, mut visitor: Visitor) {
        let mut http = Http::new(store);
        while Instant::now() < self.end {
            visitor.begin_session();
            http.cookies =
                visitor.customer.iter().map(|id| ("customer".into(), id.to_string())).collect();
            self.session(&mut http, &mut visitor).await;
        }
    }

    /// Ends with the run, with an error, or at the first move to Home after its least length.
    async fn session(&self, http: &mut Http, visitor: &mut Visitor) {
        let length = exponential(&mut visitor.rng, 4.0) * SESSION_LENGTH;
        let (mut last, mut next, mut page) = (Interaction::Home, Interaction::Home, String::new());
        for step in 1.. {
            let (click, asked) = (visitor.click(next, last, &page), Instant::now());
            let fetched = timeout(REQUEST_TIMEOUT, http.fetch(click)).await;
            let fetched = fetched.context("no answer in time").flatten();
            self.with_tally(|tally| match &fetched {
                Ok(_) => {
                    tally.note_success(next, asked.elapsed());
                    tally.purchases += i64::from(next == Interaction::BuyConfirm);
                    tally.registrations +=
                        i64::from(next == Interaction::BuyRequest && visitor.customer.is_none());
                }
                Err(error) => tally.note_error(Some(next), format!("{error:#}")),
            });
            if !self.think_time.is_zero() {
                let pause = self.think_time.mul_f64(exponential(&mut visitor.rng, 10.0));
                sleep_until(self.end.min(Instant::now() + pause)).await;
            }
            let Ok(fetched) = fetched else { return };
            visitor.customer = http.cookies.get("customer").and_then(|id| id.parse().ok());
            (last, next, page) = (next, self.transitions.after(next, &mut visitor.rng), fetched);
            if Instant::now() >= self.end
                || (next == Interaction::Home && f64::from(step) >= length)
            {
                return;
            }
        }
    }

    fn with_tally<T>(&self, change: impl FnOnce(&mut Tally) -> T) -> T {
        change(&mut self.tally.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// A draw with a mean of 1, cut off at `cap`.
fn exponential(rng: &mut impl Rng, cap: f64) -> f64 {
    (-(1.0 - rng.random::<f64>()).ln()).min(cap)
}

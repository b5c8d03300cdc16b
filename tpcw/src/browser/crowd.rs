//! Browsers that walk through one mix, and can be stopped and sent on from where they were.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use super::http::{Http, Target};
use super::mix::{Interaction, Mix, Transitions};
use super::report::Tally;
use super::visitor::Visitor;
use crate::database::Scale;

/// After this long an interaction counts as failed.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
/// The mean length of a session, as a multiple of the mean think time: 15 minutes to 7 seconds.
const SESSION_LENGTH: f64 = 900.0 / 7.0;

pub struct Crowd {
    transitions: Arc<Transitions>,
    browsers: Vec<Browser>,
}

struct Browser {
    target: Target,
    http: Http,
    visitor: Visitor,
    session: Option<Session>,
    has_clicked: bool,
}

/// Ends with an error, or at the first move to Home after its least length.
struct Session {
    steps_left: f64,
    last: Interaction,
    page: String,
    next: Interaction,
}

struct Run {
    transitions: Arc<Transitions>,
    think_time: Duration,
    end: Instant,
    tally: Mutex<Tally>,
}

impl Crowd {
    /// One browser for each place.
    pub fn new(mix: Mix, places: impl Iterator<Item = (Target, Scale)>, seed: u64) -> Result<Self> {
        let mut seeds = StdRng::seed_from_u64(seed);
        let browsers = places.map(|(target, scale)| Browser {
            target,
            http: Http::default(),
            visitor: Visitor::new(StdRng::from_rng(&mut seeds), scale),
            session: None,
            has_clicked: false,
        });
        Ok(Self { transitions: Arc::new(Transitions::of(mix)?), browsers: browsers.collect() })
    }

    /// Interactions that are under way after `duration` are finished and counted.
    pub async fn browse(&mut self, think_time: Duration, duration: Duration) -> Result<Tally> {
        let tally = Mutex::new(Tally::new(self.transitions.interactions())?);
        let (transitions, began) = (self.transitions.clone(), Instant::now());
        let run = Arc::new(Run { transitions, think_time, end: began + duration, tally });
        let (count, mut tasks) = (u32::try_from(self.browsers.len())?, JoinSet::new());
        for mut browser in self.browsers.drain(..) {
            let run = run.clone();
            tasks.spawn(async move {
                browser.browse(&run).await;
                run.with_tally(|tally| tally.taken += began.elapsed() / count);
                browser
            });
        }
        self.browsers = tasks.join_all().await;
        Ok(run.with_tally(std::mem::take))
    }
}

impl Browser {
    async fn browse(&mut self, run: &Run) {
        loop {
            if self.has_clicked && !run.think_time.is_zero() {
                let pause = run.think_time.mul_f64(exponential(&mut self.visitor.rng, 10.0));
                sleep_until(run.end.min(Instant::now() + pause)).await;
            }
            if Instant::now() >= run.end {
                return;
            }
            let session = self.session.take().unwrap_or_else(|| self.begin_session());
            self.session = self.interact(run, session).await;
            self.has_clicked = true;
        }
    }

    fn begin_session(&mut self) -> Session {
        self.visitor.begin_session();
        let customer = self.visitor.customer.iter();
        self.http.cookies = customer.map(|id| ("customer".into(), id.to_string())).collect();
        Session {
            steps_left: exponential(&mut self.visitor.rng, 4.0) * SESSION_LENGTH,
            last: Interaction::Home,
            page: String::new(),
            next: Interaction::Home,
        }
    }

    /// The session after one interaction, unless that ends it.
    async fn interact(&mut self, run: &Run, session: Session) -> Option<Session> {
        let Self { target, http, visitor, .. } = self;
        let this = session.next;
        let address = if this.writes() { target.updates } else { target.reads };
        let (click, asked) = (visitor.click(this, session.last, &session.page), Instant::now());
        let fetched = timeout(REQUEST_TIMEOUT, http.fetch(address, click)).await;
        let fetched = fetched.context("no answer in time").flatten();
        run.with_tally(|tally| match &fetched {
            Ok(_) => {
                tally.note_success(this, asked.elapsed());
                tally.purchases += i64::from(this == Interaction::BuyConfirm);
                tally.registrations +=
                    i64::from(this == Interaction::BuyRequest && visitor.customer.is_none());
            }
            Err(error) => tally.note_error(Some(this), format!("{error:#}")),
        });
        let (page, steps_left) = (fetched.ok()?, session.steps_left - 1.0);
        visitor.customer = http.cookies.get("customer").and_then(|id| id.parse().ok());
        let next = run.transitions.after(this, &mut visitor.rng);
        let goes_on = next != Interaction::Home || steps_left > 0.0;
        goes_on.then_some(Session { steps_left, last: this, page, next })
    }
}

impl Run {
    fn with_tally<T>(&self, change: impl FnOnce(&mut Tally) -> T) -> T {
        change(&mut self.tally.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// A draw with a mean of 1, cut off at `cap`.
fn exponential(rng: &mut impl Rng, cap: f64) -> f64 {
    (-(1.0 - rng.random::<f64>()).ln()).min(cap)
}

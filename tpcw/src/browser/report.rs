//! Response times and errors, for people or as JSON.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;

use super::mix::{Interaction, Mix};

/// Different error messages that a report keeps.
const MAX_MESSAGES: usize = 10;

/// What all browsers have done so far.
#[derive(Default)]
pub struct Tally {
    /// Response times in microseconds, and the number of errors.
    each: BTreeMap<Interaction, (Histogram<u64>, u64)>,
    messages: Vec<String>,
    errors: u64,
    /// How long a browser was at work, on average.
    pub taken: Duration,
    pub purchases: i64,
    pub registrations: i64,
}

#[derive(Serialize)]
pub struct Report {
    mix: Mix,
    seconds: f64,
    pub wips: f64,
    pub errors: u64,
    pub error_messages: Vec<String>,
    /// The share of writing transactions that the database had the store repeat.
    abort_rate: f64,
    pub reads: Times,
    pub updates: Times,
    interactions: BTreeMap<Interaction, Times>,
}

#[derive(Serialize)]
pub struct Times {
    pub count: u64,
    errors: u64,
    pub mean_ms: f64,
    pub p50_ms: f64,
    pub p90_ms: f64,
    pub p99_ms: f64,
}

impl Tally {
    pub fn new(interactions: impl Iterator<Item = Interaction>) -> Result<Self> {
        let each = interactions.map(|it| Ok((it, (Histogram::new(3)?, 0))));
        Ok(Self { each: each.collect::<Result<_>>()?, ..Self::default() })
    }

    pub fn note_success(&mut self, interaction: Interaction, taken: Duration) {
        if let Some((times, _)) = self.each.get_mut(&interaction) {
            // The histogram grows as needed, and requests have a time limit.
            let _ = times.record(taken.as_micros() as u64);
        }
    }

    pub fn note_error(&mut self, interaction: Option<Interaction>, message: String) {
        self.errors += 1;
        if let Some((_, errors)) = interaction.and_then(|it| self.each.get_mut(&it)) {
            *errors += 1;
        }
        if self.messages.len() < MAX_MESSAGES && !self.messages.contains(&message) {
            self.messages.push(message);
        }
    }

    pub fn report(self, mix: Mix, abort_rate: f64) -> Result<Report> {
        let taken = self.taken;
        let (reads, updates) = (self.times(|it| !it.writes())?, self.times(Interaction::writes)?);
        let each = self.each.keys().map(|&one| Ok((one, self.times(|it| it == one)?)));
        Ok(Report {
            mix,
            seconds: taken.as_secs_f64(),
            wips: (reads.count + updates.count) as f64 / taken.as_secs_f64(),
            interactions: each.collect::<Result<_>>()?,
            errors: self.errors,
            error_messages: self.messages,
            abort_rate,
            reads,
            updates,
        })
    }

    fn times(&self, counts: impl Fn(Interaction) -> bool) -> Result<Times> {
        let (mut all, mut errors) = (Histogram::<u64>::new(3)?, 0);
        for (_, (times, failed)) in self.each.iter().filter(|(it, _)| counts(**it)) {
            all.add(times)?;
            errors += failed;
        }
        let [p50_ms, p90_ms, p99_ms] =
            [0.5, 0.9, 0.99].map(|it| all.value_at_quantile(it) as f64 / 1e3);
        Ok(Times { count: all.len(), errors, mean_ms: all.mean() / 1e3, p50_ms, p90_ms, p99_ms })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { mix, seconds, wips, errors, .. } = self;
        let aborts = 100.0 * self.abort_rate;
        writeln!(f, "{mix:?} mix, derived from TPC-W: {wips:.1} WIPS over {seconds:.1} s")?;
        writeln!(f, "{errors} errors; {aborts:.2}% of writing transactions were repeated\n")?;
        writeln!(f, "Interaction              Count  Errors  Mean ms   p50 ms   p90 ms   p99 ms")?;
        let each = self.interactions.iter().map(|(it, times)| (format!("{it:?}"), times));
        for (name, times) in
            each.chain([("All reads".into(), &self.reads), ("All updates".into(), &self.updates)])
        {
            let Times { count, errors, mean_ms, p50_ms, p90_ms, p99_ms } = times;
            writeln!(
                f,
                "{name:22}{count:8}{errors:8}{mean_ms:9.1}{p50_ms:9.1}{p90_ms:9.1}{p99_ms:9.1}"
            )?;
        }
        self.error_messages.iter().try_for_each(|message| writeln!(f, "error: {message}"))
    }
}

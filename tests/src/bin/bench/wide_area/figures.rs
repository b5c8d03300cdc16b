//! The tables and charts of the wide-area and edge sections.

use tpcw::browser::{Mix, Times};

use super::systems::Kind;
use super::{MIXES, ROUND_TRIPS_MS, Sample};
use crate::chart::{self, Bar};
use crate::output::{row, say, table};
use crate::spread::{Spread, figure};

/// The rounds of one system, mix and round trip.
struct Cell<'a>(Vec<&'a Sample>);

type Pick = fn(&Sample) -> &Times;
const READS: Pick = |sample| &sample.far.reads;
const UPDATES: Pick = |sample| &sample.far.updates;

impl<'a> Cell<'a> {
    fn of(samples: &'a [Sample], kind: Kind, mix: Mix, round_trip_ms: u64) -> Self {
        let fits = |it: &&Sample| (it.kind, it.mix, it.round_trip_ms) == (kind, mix, round_trip_ms);
        Self(samples.iter().filter(fits).collect())
    }

    fn sum(&self, count: impl Fn(&Sample) -> u64) -> f64 {
        self.0.iter().map(|sample| count(sample)).sum::<u64>() as f64
    }

    /// The mean of all rounds together, in the range of the rounds' means. A tiny run can have none.
    fn time(&self, pick: Pick) -> Option<Spread> {
        let rounds: Vec<_> = self.0.iter().map(|it| pick(it)).filter(|it| it.count > 0).collect();
        let total: f64 = rounds.iter().map(|it| it.mean_ms * it.count as f64).sum();
        let middle = total / self.sum(|it| pick(it).count);
        let range = || Spread::of(rounds.iter().map(|it| it.mean_ms));
        (!rounds.is_empty()).then(|| Spread { middle, ..range() })
    }

    fn percent_of_attempts(&self, count: impl Fn(&Sample) -> u64) -> String {
        format!("{:.1}%", 100.0 * self.sum(count) / self.sum(|it| it.attempts.all).max(1.0))
    }

    fn aborts(&self) -> String {
        self.percent_of_attempts(|it| it.attempts.repeated + it.attempts.replayed)
    }
}

fn or_none(text: Option<String>) -> String {
    text.unwrap_or_else(|| "none ran".to_owned())
}

pub fn progress(Sample { kind, mix, round_trip_ms, far, .. }: &Sample) -> String {
    let times =
        |it: &Times| format!("{} in {:.1} ms (median {:.1})", it.count, it.mean_ms, it.p50_ms);
    let (name, reads, updates) = (kind.name(), times(&far.reads), times(&far.updates));
    format!("{round_trip_ms} ms, {mix:?}, {name}: reads {reads}, updates {updates}")
}

pub fn at(round_trip_ms: u64, samples: &[Sample]) {
    say(format!("\nAt {round_trip_ms} ms. Times and WIPS are the far site's."));
    table(&[
        "Mix",
        "System",
        "Read, ms",
        "Update, ms",
        "Updates",
        "WIPS",
        "Aborts",
        "Seen by the store",
        "Messages",
        "Bytes",
    ]);
    for mix in MIXES {
        for kind in Kind::ALL {
            let cell = Cell::of(samples, kind, mix, round_trip_ms);
            let time = |pick| or_none(cell.time(pick).map(|it| it.to_string()));
            let interactions = cell.sum(|it| {
                [&it.far, &it.main].iter().map(|site| site.reads.count + site.updates.count).sum()
            });
            row(&[
                &format!("{mix:?}"),
                &kind.name(),
                &time(READS),
                &time(UPDATES),
                &cell.sum(|it| it.far.updates.count),
                &Spread::of(cell.0.iter().map(|it| it.far.wips)),
                &cell.aborts(),
                &cell.percent_of_attempts(|it| it.attempts.repeated),
                &format!("{:.2}", cell.sum(|it| it.traffic.messages) / interactions),
                &figure(cell.sum(|it| it.traffic.bytes) / interactions),
            ]);
        }
    }
    let runs = samples.iter().filter(|sample| sample.round_trip_ms == round_trip_ms);
    let load = Spread::of(runs.map(|sample| 100.0 * sample.load));
    say(format!("\nPercent of the cores' time that was in use during a run: {load}."));
}

pub fn edge_heading() {
    table(&["Items", "System", "Read, ms", "Update, ms", "WIPS", "Hit rate"]);
}

pub fn edge_row(items: i64, kind: Kind, samples: &[Sample]) {
    let cell = Cell(samples.iter().collect());
    let time = |pick| or_none(cell.time(pick).map(|it| it.to_string()));
    let [hits, misses] = [0, 1].map(|index| cell.sum(|it| it.look_ups[index]));
    let rate = (hits + misses > 0.0).then(|| format!("{:.0}%", 100.0 * hits / (hits + misses)));
    row(&[
        &figure(items as f64),
        &kind.name(),
        &time(READS),
        &time(UPDATES),
        &Spread::of(samples.iter().map(|it| it.far.wips)),
        &rate.unwrap_or_default(),
    ]);
}

pub fn beside_published(samples: &[Sample]) {
    say("\nUpdate times at the far site, and aborts, beside the published study of SEQ.");
    table(&[
        "Case",
        "Lazy by statement over SEQ",
        "Lazy by request over SEQ",
        "HYBRID over SEQ",
        "Aborts, SEQ",
        "Aborts, HYBRID",
    ]);
    row(&[&"Published", &"4", &"", &"about 1.15", &"under 3%", &"under 3%"]);
    for round_trip_ms in ROUND_TRIPS_MS {
        for mix in MIXES {
            let cell = |kind| Cell::of(samples, kind, mix, round_trip_ms);
            let over_seq = |kind| {
                let both = cell(kind).time(UPDATES).zip(cell(Kind::Seq).time(UPDATES));
                or_none(both.map(|(other, seq)| format!("{:.2}", other.middle / seq.middle)))
            };
            row(&[
                &format!("{mix:?}, {round_trip_ms} ms"),
                &over_seq(Kind::LazyByStatement),
                &over_seq(Kind::LazyByRequest),
                &over_seq(Kind::Hybrid),
                &cell(Kind::Seq).aborts(),
                &cell(Kind::Hybrid).aborts(),
            ]);
        }
    }
}

pub fn charts(samples: &[Sample]) {
    for (what, pick) in [("reads", READS), ("updates", UPDATES)] {
        let panel = |mix, round_trip_ms| {
            let bars = Kind::ALL.into_iter().filter_map(|kind| {
                let value = Cell::of(samples, kind, mix, round_trip_ms).time(pick)?;
                Some(Bar { label: kind.name().to_owned(), value, is_ours: kind.is_ours() })
            });
            (format!("{mix:?}, {round_trip_ms} ms away"), bars.collect())
        };
        let panels: Vec<_> =
            MIXES.iter().flat_map(|mix| ROUND_TRIPS_MS.map(|ms| panel(*mix, ms))).collect();
        let title =
            format!("Mean response time of {what} at the far site, in ms (derived from TPC-W)");
        chart::draw(&format!("wide-area-{what}"), &title, ROUND_TRIPS_MS.len(), &panels);
    }
}

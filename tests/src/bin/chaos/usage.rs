//! Samples memory and disk use, and judges whether they stay level.

use std::path::Path;
use std::time::Duration;

use crate::disk::files_in;
use crate::machine::Machine;
use crate::processes::resident_memory;

pub const INTERVAL: Duration = Duration::from_secs(5);
/// A shorter run is over before the caches are full and the logs have turned over.
pub const SHORTEST_JUDGED: Duration = Duration::from_secs(15 * 60);
/// No node is ended after this share of a judged run, since a restart would hide a leak.
pub const LAST_RESTART: f64 = 2.0 / 3.0;
/// A median may rise by this share, and by its measure's slack.
const TOLERANCE: f64 = 0.1;
const MIB: f64 = (1 << 20) as f64;

struct Measure {
    name: &'static str,
    bytes: fn(&Machine) -> Option<u64>,
    /// The run's last period of this share is compared with the period before it.
    period: f64,
    /// In MiB: about one step, where use moves in steps.
    slack: f64,
}

const MEASURES: [Measure; 4] = [
    // The first of the three periods without restarts is for warming up.
    Measure {
        name: "node memory",
        bytes: |machine| resident_memory(machine.pid()?),
        period: (1.0 - LAST_RESTART) / 3.0,
        slack: 2.0,
    },
    Measure { name: "data_dir", bytes: |it| size(&it.disk.files), period: 1.0 / 3.0, slack: 2.0 },
    Measure { name: "database", bytes: |it| size(&it.database), period: 1.0 / 3.0, slack: 1.0 },
    Measure {
        name: "pg_wal",
        bytes: |it| size(&it.server_disk.files),
        period: 1.0 / 3.0,
        slack: 16.0,
    },
];

fn size(folder: &Path) -> Option<u64> {
    Some(files_in(folder).iter().map(|(_, metadata)| metadata.len()).sum())
}

/// Pairs of the share of the run that had passed, and MiB.
#[derive(Clone, Default)]
struct Series(Vec<(f64, f64)>);

impl Series {
    fn median(&self, from: f64, to: f64) -> f64 {
        let within = self.0.iter().filter(|(at, _)| (from..to).contains(at));
        let mut values: Vec<_> = within.map(|(_, value)| *value).collect();
        values.sort_by(f64::total_cmp);
        values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
    }

    /// The medians of the last two periods, and whether they are level. Without samples, they are not.
    fn judge(&self, Measure { period, slack, .. }: &Measure) -> (f64, f64, bool) {
        let before = self.median(1.0 - 2.0 * period, 1.0 - period);
        let last = self.median(1.0 - period, 1.0);
        (before, last, last <= before * (1.0 + TOLERANCE) + slack)
    }
}

/// By node, then by measure.
pub struct Usage(Vec<[Series; MEASURES.len()]>);

impl Usage {
    pub fn new(nodes: usize) -> Self {
        Self(vec![Default::default(); nodes])
    }

    pub fn sample(&mut self, machines: &[Machine], share_of_run: f64) {
        for (machine, all) in machines.iter().zip(&mut self.0) {
            for (measure, series) in MEASURES.iter().zip(all) {
                series.0.extend((measure.bytes)(machine).map(|it| (share_of_run, it as f64 / MIB)));
            }
        }
    }

    /// Prints a table, and returns what is not level.
    pub fn judge(&self) -> Vec<String> {
        let mut problems = Vec::new();
        println!("\nMiB as earlier median, later median (peak):");
        for (index, measure) in MEASURES.iter().enumerate() {
            print!("| {} |", measure.name);
            for (id, series) in (1..).zip(self.0.iter().map(|all| &all[index])) {
                let (before, last, is_level) = series.judge(measure);
                let peak = series.0.iter().map(|(_, value)| *value).fold(0.0, f64::max);
                print!(" {before:.1}, {last:.1} ({peak:.1}) |");
                if !is_level {
                    let name = measure.name;
                    problems
                        .push(format!("{name} of n{id} rose from {before:.1} to {last:.1} MiB"));
                }
            }
            println!();
        }
        problems
    }
}

#[test]
fn growth_is_told_from_a_sawtooth() {
    let is_level = |value: fn(f64) -> f64, measure| {
        let shares = (0..360).map(|sample| f64::from(sample) / 360.0);
        Series(shares.map(|at| (at, value(at))).collect()).judge(measure).2
    };
    for measure in &MEASURES {
        assert!(is_level(|at| 20.0 + at * 200.0 % 8.0, measure));
        assert!(!is_level(|at| (at - 0.6).max(0.0) * 100.0, measure));
        assert!(!Series::default().judge(measure).2);
    }
}

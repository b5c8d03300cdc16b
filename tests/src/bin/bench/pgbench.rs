//! Runs pgbench on a system, and counts until each of its servers has every commit.

use std::io::Write;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use pgchorus_tests::{Cluster, Db, pgbench, wait_for_up_to};

use crate::servers::{Plain, Template};

/// In all, however many addresses share them.
pub const CLIENTS: usize = 9;
/// pgbench's threads in all, so that one address gets as many as three do.
const THREADS: usize = 3;
const CATCH_UP_LIMIT: Duration = Duration::from_secs(600);
/// The start of a writing run is not counted: new connections fill their caches and make plans.
const RAMP: Duration = Duration::from_millis(500);
const HISTORY: &str = "SELECT count(*) FROM pgbench_history";
/// What `pgbench -N` does between BEGIN and END.
const SIMPLE_UPDATE: &str = r"\set aid random(1, 100000 * :scale)
\set bid random(1, 1 * :scale)
\set tid random(1, 10 * :scale)
\set delta random(-5000, 5000)
UPDATE pgbench_accounts SET abalance = abalance + :delta WHERE aid = :aid;
SELECT abalance FROM pgbench_accounts WHERE aid = :aid;
INSERT INTO pgbench_history (tid, bid, aid, delta, mtime) VALUES (:tid, :bid, :aid, :delta, CURRENT_TIMESTAMP);
";
/// Whether the balances agree with the history, then digests of all that has changed.
const STATE: &str = "
    SELECT balance = deltas, accounts, history
    FROM (SELECT coalesce(sum(abalance), 0), sum(hashtext(a::text)) FROM pgbench_accounts a
          WHERE abalance <> 0) a (balance, accounts),
         (SELECT coalesce(sum(delta), 0), sum(hashtext(h::text)) FROM pgbench_history h) h (deltas, history)";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Script {
    /// `-S`
    Read,
    /// `-N`, with its statements this many times in each transaction.
    Write(u32),
}

pub async fn template(scale: u32) -> Template {
    let args = ["--initialize", "--init-steps=dtGp", &format!("--scale={scale}")];
    Template::load(async |dsn| drop(pgbench(dsn, &args).await)).await
}

/// Something that takes pgbench's clients, and the servers that must end up with their writes.
pub struct System {
    pub name: String,
    pub addresses: Vec<String>,
    /// One connection to each server.
    pub watchers: Vec<Db>,
}

pub struct Run {
    pub committed: f64,
    /// Transactions that did not commit in ten tries.
    pub failed: f64,
    /// For each second, until the last server had all.
    pub rate: f64,
}

impl System {
    pub async fn of_servers(name: &str, address: String, servers: &[&Plain]) -> Self {
        let watchers = join_all(servers.iter().map(async |it| Db::connect(&it.dsn()).await)).await;
        Self { name: name.to_owned(), addresses: vec![address], watchers }
    }

    pub async fn of_cluster(name: &str, cluster: &Cluster) -> Self {
        let addresses = cluster.nodes().iter().map(|node| node.dsn.clone()).collect();
        let watchers = join_all(cluster.nodes().iter().map(|node| node.connect_direct())).await;
        Self { name: name.to_owned(), addresses, watchers }
    }

    /// With the clients spread over all addresses.
    pub async fn run(&self, script: Script, seconds: u32) -> Run {
        self.run_at(&self.addresses, script, seconds, || ()).await.0
    }

    /// Calls `at_start` when counting begins, and returns its result too.
    pub async fn run_at<T>(
        &self,
        addresses: &[String],
        script: Script,
        seconds: u32,
        at_start: impl FnOnce() -> T,
    ) -> (Run, T) {
        let Script::Write(rows) = script else {
            let noted = at_start();
            return (clients(addresses, "--select-only", seconds).await, noted);
        };
        let scale = self.watchers[0].value("SELECT count(*) FROM pgbench_branches").await;
        let mut file = tempfile::NamedTempFile::new().expect("a temporary file");
        let body = SIMPLE_UPDATE.replace(":scale", &scale).repeat(rows as usize);
        write!(file, "BEGIN;\n{body}END;\n").expect("the file is writable");
        let longer = format!("--file={}", file.path().display());
        let choice = if rows == 1 { "--skip-some-updates" } else { &longer };

        let before = self.longest_history().await;
        let ramp = async {
            tokio::time::sleep(RAMP).await;
            (at_start(), Instant::now(), self.longest_history().await)
        };
        let (whole, (noted, started, at_first)) =
            tokio::join!(clients(addresses, choice, seconds), ramp);
        let at_last = before + whole.committed * f64::from(rows);
        let has_all = format!("SELECT ({HISTORY}) = {at_last}");
        let what = format!("each server of {} to have every commit", self.name);
        join_all(
            self.watchers
                .iter()
                .map(|db| wait_for_up_to(CATCH_UP_LIMIT, &what, async || db.holds(&has_all).await)),
        )
        .await;
        let committed = (at_last - at_first) / f64::from(rows);
        assert!(committed > 0.0, "{} committed nothing", self.name);
        (Run { committed, rate: committed / started.elapsed().as_secs_f64(), ..whole }, noted)
    }

    async fn longest_history(&self) -> f64 {
        let counts = join_all(self.watchers.iter().map(|db| db.value(HISTORY))).await;
        counts.iter().map(|count| count.parse().expect("a count")).fold(0.0, f64::max)
    }

    pub async fn assert_consistent(&self) {
        let states = join_all(self.watchers.iter().map(|db| db.value(STATE))).await;
        let is_sound = |state: &String| state.starts_with("t|") && *state == states[0];
        assert!(states.iter().all(is_sound), "the servers of {} hold {states:?}", self.name);
    }
}

/// One pgbench for each address, and what they report together.
async fn clients(addresses: &[String], script: &str, seconds: u32) -> Run {
    let reports = join_all(addresses.iter().enumerate().map(async |(place, dsn)| {
        let clients = format!("--client={}", (CLIENTS + place) / addresses.len());
        let jobs = format!("--jobs={}", THREADS.div_ceil(addresses.len()));
        let fixed = ["--protocol=prepared", "--no-vacuum", "--max-tries=10", "--random-seed=rand"];
        let time = format!("--time={seconds}");
        pgbench(dsn, &[&fixed[..], &[script, &clients, &jobs, &time]].concat()).await
    }))
    .await;
    let sum = |label| reports.iter().map(|report| number::<f64>(report, label)).sum();
    Run {
        committed: sum("number of transactions actually processed: "),
        failed: sum("number of failed transactions: "),
        rate: sum("tps = "),
    }
}

/// The number after a label in pgbench's report.
pub fn number<T: std::str::FromStr>(report: &str, label: &str) -> T {
    let text = report.lines().find_map(|line| line.strip_prefix(label)?.split(' ').next());
    text.and_then(|text| text.parse().ok()).unwrap_or_else(|| panic!("no {label} in\n{report}"))
}

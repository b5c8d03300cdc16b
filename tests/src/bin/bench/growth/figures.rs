//! The tables and charts of the growth section.

use super::{ALL_ROLES, Case};
use crate::Turns;
use crate::chart::{self, Bar};
use crate::output::{row, say, table, verdict};
use crate::spread::Spread;

/// The shares of writing transactions that scale-out is projected for, in percent.
const WRITE_SHARES: [f64; 3] = [100.0, 20.0, 5.0];

/// The first system is the plain server.
pub fn rates(Turns { rounds, seconds, .. }: Turns, rates: Vec<(&str, Spread)>) {
    say(format!("\npgbench -N under SEQ, {rounds} rounds of {seconds} s, all on one machine."));
    table(&["Clients spread over", "Transactions per second", "Of a plain server"]);
    for (name, rate) in &rates {
        row(&[name, rate, &format!("{:.2}", rate.middle / rates[0].1.middle)]);
    }
}

/// Each pair is a plain server and a cluster.
pub fn costs(plain: &Case, by_nodes: &[Case], larger: &[Case; 2], longer: &[Case; 2]) {
    say(
        "\nCPU for each transaction in µs, node and server together, with all clients on one node.",
    );
    table(&[
        "Case",
        "Plain server",
        "Origin",
        "Applier",
        "Certifier",
        "Applier over plain",
        "Applier over origin",
    ]);
    let name = |case: &Case| case.subject.system.name.clone();
    let mut cases: Vec<_> = by_nodes.iter().map(|case| (name(case), plain, case)).collect();
    for (what, [plain, case]) in [("data", larger), ("statements", longer)] {
        cases.push((format!("{}, ten times the {what}", name(case)), plain, case));
    }
    let mut panels = Vec::new();
    for (name, plain, case) in cases {
        let (plain, origin, applier) = (plain.origin(), case.origin(), case.applier());
        let shown = |cost: Option<Spread>| cost.map(|it| it.to_string()).unwrap_or_default();
        let over = |other: Spread| {
            applier.map(|it| format!("{:.2}", it.middle / other.middle)).unwrap_or_default()
        };
        let certifier = case.certifier();
        row(&[
            &name,
            &plain,
            &origin,
            &shown(applier),
            &shown(certifier),
            &over(plain),
            &over(origin),
        ]);
        if let Some((applier, certifier)) = applier.zip(certifier) {
            let roles = ["Plain server", "Origin", "Applier", "Certifier"];
            let bars = roles.into_iter().zip([plain, origin, applier, certifier]).enumerate();
            let bar = |(place, (label, value)): (usize, (&str, Spread))| Bar {
                label: label.to_owned(),
                value,
                is_ours: place > 0,
            };
            panels.push((name, bars.map(bar).collect()));
        }
    }
    chart::draw("growth", "CPU for each pgbench -N transaction, in µs", 2, &panels);

    table(&["Ratio, on three nodes", "Measured", "Target", "Aim"]);
    let three = &by_nodes[ALL_ROLES - 1];
    for (place, running) in [("the origin", three.origin()), ("a plain server", plain.origin())] {
        let ratio = middle(three.applier()) / running.middle;
        row(&[
            &format!("Applying over running on {place}"),
            &format!("{ratio:.2}"),
            &verdict("a third", ratio <= 1.0 / 3.0),
            &verdict("a fifth", ratio <= 0.2),
        ]);
    }
}

/// The sequencer is the busiest machine: it certifies every write, besides its share of the rest.
pub fn projection(plain: &Case, by_nodes: &[Case], [plain_read, read]: &[Case; 2]) {
    say(
        "\nA projection, not a measurement: throughput on separate machines, over one plain server's.",
    );
    table(&["Machines", "All writes", "20% writes", "5% writes"]);
    for (place, case) in by_nodes.iter().enumerate() {
        let machines = place as f64 + 1.0;
        let roles = &by_nodes[place.max(ALL_ROLES - 1)];
        let certifier = if place == 0 { 0.0 } else { middle(roles.certifier()) };
        let shared = case.origin().middle + (machines - 1.0) * middle(roles.applier());
        let (write, read) = (shared / machines + certifier, read.origin().middle / machines);
        let [all, fifth, twentieth] = WRITE_SHARES.map(|percent| {
            let mixed = |write: f64, read: f64| percent * write + (100.0 - percent) * read;
            let baseline = mixed(plain.origin().middle, plain_read.origin().middle);
            format!("{:.2}", baseline / mixed(write, read))
        });
        row(&[&machines, &all, &fifth, &twentieth]);
    }
    let (plain, node) = (plain_read.origin(), read.origin());
    say(format!("\nA read takes {plain} µs on a plain server, and {node} µs through a node."));
}

fn middle(cost: Option<Spread>) -> f64 {
    cost.expect("the cluster has all roles").middle
}

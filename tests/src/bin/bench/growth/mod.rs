//! What a transaction costs each role in CPU, with more nodes, more data and more statements.

mod figures;

use pgchorus_tests::Cluster;

use crate::pgbench::{self, Script, System};
use crate::servers::{Plain, Template};
use crate::spread::Spread;
use crate::{Turns, cpu};

const SCALE: u32 = 2;
const TIMES: u32 = 10;
const MAX_NODES: usize = 5;
/// The smallest cluster in which the sequencer, the origin and an applier are different nodes.
const ALL_ROLES: usize = 3;
const WARM_UP_SECONDS: u32 = 1;

/// A plain server or a cluster under SEQ, and the processes of each of its machines.
struct Subject {
    system: System,
    machines: Vec<Machine>,
    _owner: (Option<Plain>, Option<Cluster>),
}

struct Machine {
    node: Option<i32>,
    postmaster: i32,
    /// The backend that this program watches through.
    watcher: i32,
}

/// Microseconds of CPU for each transaction.
#[derive(Clone, Copy)]
struct Cost {
    node: f64,
    server: f64,
}

/// One script on one subject, with all clients on one node.
struct Case<'a> {
    subject: &'a Subject,
    script: Script,
    /// For each round, the cost on each machine.
    costs: Vec<Vec<Cost>>,
}

pub async fn measure(turns: Turns) {
    let scale = if turns.quick { 1 } else { SCALE };
    let template = pgbench::template(scale).await;
    let plain = Subject::plain(&template).await;
    let mut clusters = Vec::new();
    for nodes in 1..=MAX_NODES {
        clusters.push(Subject::cluster(&template, nodes).await);
    }
    template.finish();
    let write = Script::Write(1);
    let mut by_nodes: Vec<_> = clusters.iter().map(|it| Case::new(it, write)).collect();
    let mut base = Case::new(&plain, write);
    let pair = |other, script| [Case::new(&plain, script), Case::new(other, script)];
    let mut reads = pair(&clusters[0], Script::Read);
    let mut longer = pair(&clusters[ALL_ROLES - 1], Script::Write(TIMES));

    let template = pgbench::template(if turns.quick { 2 } else { SCALE * TIMES }).await;
    let large = [Subject::plain(&template).await, Subject::cluster(&template, ALL_ROLES).await];
    template.finish();
    let mut larger = large.each_ref().map(|subject| Case::new(subject, write));

    let spread_over: Vec<_> = [&plain].into_iter().chain(&clusters).collect();
    let mut rates = vec![Vec::new(); spread_over.len()];
    for subject in spread_over.iter().copied().chain(&large) {
        subject.system.run(write, WARM_UP_SECONDS).await;
    }
    for round in 1..=turns.rounds {
        let others = reads.iter_mut().chain(&mut longer).chain(&mut larger);
        for case in [&mut base].into_iter().chain(&mut by_nodes).chain(others) {
            case.run(round, turns.seconds).await;
        }
        for (subject, rates) in spread_over.iter().zip(&mut rates) {
            rates.push(subject.system.run(write, turns.seconds).await.rate);
        }
    }
    for subject in spread_over.iter().copied().chain(&large) {
        subject.system.assert_consistent().await;
    }

    let systems = spread_over.iter().map(|subject| subject.system.name.as_str());
    figures::rates(turns, systems.zip(rates.into_iter().map(Spread::of)).collect());
    figures::costs(&base, &by_nodes, &larger, &longer);
    figures::projection(&base, &by_nodes, &reads);
}

impl Subject {
    async fn plain(template: &Template) -> Self {
        let plain = template.plain("").await;
        let system = System::of_servers("A plain server", plain.dsn(), &[&plain]).await;
        let processes = vec![(None, cpu::postmaster(plain.server.data_dir()))];
        Self::new(system, processes, (Some(plain), None)).await
    }

    async fn cluster(template: &Template, nodes: usize) -> Self {
        let cluster = template.cluster("seq", &nodes.to_string(), |_| ()).await;
        let name = if nodes == 1 { "1 node".to_owned() } else { format!("{nodes} nodes") };
        let system = System::of_cluster(&name, &cluster).await;
        let nodes = cluster.nodes().iter();
        let processes = nodes.map(|it| (Some(it.pid().as_raw()), cpu::postmaster(&it.pgdata)));
        Self::new(system, processes.collect(), (None, Some(cluster))).await
    }

    async fn new(
        system: System,
        processes: Vec<(Option<i32>, i32)>,
        owner: (Option<Plain>, Option<Cluster>),
    ) -> Self {
        let mut machines = Vec::new();
        for ((node, postmaster), db) in processes.into_iter().zip(&system.watchers) {
            let watcher = db.value("SELECT pg_backend_pid()").await.parse().expect("a pid");
            machines.push(Machine { node, postmaster, watcher });
        }
        Self { system, machines, _owner: owner }
    }

    /// The machine that takes the clients. It is not the sequencer, if there is another.
    fn origin(&self) -> usize {
        usize::from(self.machines.len() > 1)
    }

    /// Seconds so far, of each machine's node and server.
    fn used(&self) -> Vec<(f64, f64)> {
        let of = |it: &Machine| {
            let node = it.node.map_or(0.0, |pid| cpu::of_family(pid, None));
            (node, cpu::of_family(it.postmaster, Some(it.watcher)))
        };
        self.machines.iter().map(of).collect()
    }
}

impl<'a> Case<'a> {
    fn new(subject: &'a Subject, script: Script) -> Self {
        Self { subject, script, costs: Vec::new() }
    }

    async fn run(&mut self, round: u32, seconds: u32) {
        let (system, origin) = (&self.subject.system, self.subject.origin());
        let address = &system.addresses[origin..=origin];
        let (run, before) =
            system.run_at(address, self.script, seconds, || self.subject.used()).await;
        let each = |seconds: f64| 1e6 * seconds / run.committed;
        let costs = before.into_iter().zip(self.subject.used()).map(|(before, after)| Cost {
            node: each(after.0 - before.0),
            server: each(after.1 - before.1),
        });
        let costs: Vec<_> = costs.collect();
        let shown: Vec<_> =
            costs.iter().map(|it| format!("{:.0}+{:.0}", it.node, it.server)).collect();
        let (name, script, shown) = (&system.name, self.script, shown.join(", "));
        eprintln!("round {round}: {name}, {script:?}: {:.0} tps, node+server µs {shown}", run.rate);
        self.costs.push(costs);
    }

    fn over_rounds(&self, cost: impl Fn(&[Cost]) -> f64) -> Spread {
        Spread::of(self.costs.iter().map(|machines| cost(machines)))
    }

    /// Running the transaction. A lone node certifies it too.
    fn origin(&self) -> Spread {
        self.over_rounds(|machines| mean(&machines[self.subject.origin()..][..1], Cost::total))
    }

    fn applier(&self) -> Option<Spread> {
        self.has_all_roles().then(|| self.over_rounds(|it| mean(&it[2..], Cost::total)))
    }

    /// What the sequencer's process uses beyond an applier's: certifying, flushing and sending.
    fn certifier(&self) -> Option<Spread> {
        let beyond = |it: &[Cost]| it[0].node - mean(&it[2..], |cost| cost.node);
        self.has_all_roles().then(|| self.over_rounds(beyond))
    }

    fn has_all_roles(&self) -> bool {
        self.subject.machines.len() >= ALL_ROLES
    }
}

impl Cost {
    fn total(self) -> f64 {
        self.node + self.server
    }
}

fn mean(costs: &[Cost], part: impl Fn(Cost) -> f64) -> f64 {
    costs.iter().copied().map(part).sum::<f64>() / costs.len() as f64
}

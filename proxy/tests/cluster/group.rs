//! A HYBRID cluster whose links all pass through switches.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use pgchorus::cluster::{Cluster, Outcome};
use pgchorus::config::Protocol;
use pgchorus::metrics::Metrics;
use protocols::{Key, Mode, Position, Since, Space, Starts, TxnId};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};

use crate::nodes::{FINGERPRINT, Plan, at, body, entries, soon, until};

/// The directions in which bytes are held up, as pairs of nodes.
type Blocked = watch::Sender<BTreeSet<(usize, usize)>>;

pub struct Group {
    pub plan: Plan,
    running: BTreeMap<usize, (Cluster, Arc<Metrics>)>,
    blocked: Blocked,
    /// The switch through which one node dials another.
    switches: BTreeMap<(usize, usize), AbortHandle>,
}

impl Group {
    /// With this many nodes in each site, none of them started.
    pub async fn plan(sites: &[usize]) -> Self {
        let sites = sites.iter().enumerate().flat_map(|(site, &size)| vec![site; size]);
        let sites: Vec<_> = sites.map(|site| format!("site{site}")).collect();
        let (mut plan, blocked) = (Plan::new(sites.len() as u16), Blocked::default());
        let mut switches = BTreeMap::new();
        for (from, config) in plan.configs.iter_mut().enumerate() {
            for (to, member) in config.nodes.iter_mut().enumerate() {
                let target = member.address.parse().unwrap();
                let (address, task) = switch(from, to, target, blocked.clone()).await;
                switches.insert((from, to), task);
                member.address = address.to_string();
                member.site = sites[to].clone();
            }
            config.node = config.nodes[from].clone();
            config.protocol = Protocol::Hybrid;
        }
        Self { plan, running: BTreeMap::new(), blocked, switches }
    }

    pub async fn of(sites: &[usize]) -> Self {
        Self::plan(sites).await.start_all().await
    }

    pub async fn start_all(mut self) -> Self {
        for node in 0..self.plan.configs.len() {
            self.start(node, 0).await;
        }
        for (node, _) in self.running.values() {
            node.head().await.unwrap();
        }
        self
    }

    pub async fn start(&mut self, node: usize, database: u64) {
        let (config, metrics) = (&self.plan.configs[node], Metrics::new().unwrap());
        let cluster = Cluster::start(config, metrics.clone(), FINGERPRINT, at(database)).await;
        self.running.insert(node, (cluster.unwrap(), metrics));
    }

    /// Without handing over.
    pub async fn stop(&mut self, node: usize) {
        soon(self.running.remove(&node).unwrap().0.shutdown()).await;
    }

    pub fn node(&self, node: usize) -> Cluster {
        self.running[&node].0.clone()
    }

    pub fn metrics(&self, node: usize) -> &Metrics {
        &self.running[&node].1
    }

    pub fn block(&self, from: &[usize], to: &[usize]) {
        let pairs = from.iter().flat_map(|&from| to.iter().map(move |&to| (from, to)));
        self.blocked.send_modify(|blocked| blocked.extend(pairs));
    }

    pub fn isolate(&self, node: usize) {
        let all: Vec<_> = (0..self.plan.configs.len()).collect();
        self.block(&[node], &all);
        self.block(&all, &[node]);
    }

    /// Ends for good the connections that one node makes to another, but not those the other way.
    pub fn refuse(&self, from: usize, to: usize) {
        self.switches[&(from, to)].abort();
    }

    pub fn heal(&self) {
        self.blocked.send_modify(BTreeSet::clear);
    }

    /// Waits until exactly one of these running nodes leads.
    pub async fn leader(&self, among: &[usize]) -> usize {
        self.only(among, |metrics| metrics.leader.get()).await
    }

    pub async fn relay(&self, among: &[usize]) -> usize {
        self.only(among, |metrics| metrics.relay.get()).await
    }

    async fn only(&self, among: &[usize], role: fn(&Metrics) -> i64) -> usize {
        let mut holders = Vec::new();
        until(|| {
            holders = among.iter().copied().filter(|&it| role(self.metrics(it)) == 1).collect();
            holders.len() == 1
        })
        .await;
        holders[0]
    }

    /// Asserts that all running nodes have the same log after a position, and returns its ids.
    pub async fn common_log(&self, after: u64) -> Vec<TxnId> {
        let nodes: Vec<_> = self.running.values().map(|(node, _)| node).collect();
        let head = nodes[0].head().await.unwrap();
        let mut logs = Vec::new();
        for node in nodes {
            let ids: Vec<_> =
                entries(node, after, head.raw()).await.iter().map(|it| it.id).collect();
            logs.push((ids, node.tip_at(head).await.unwrap()));
        }
        assert!(logs.iter().all(|log| *log == logs[0]));
        logs.swap_remove(0).0
    }

    /// Writes through some nodes while `events` happen, then checks each answer against the log.
    pub async fn under_load(&mut self, writers: &[usize], events: impl AsyncFnOnce(&mut Self)) {
        let writers: Vec<_> = writers.repeat(3).iter().map(|&node| self.node(node)).collect();
        let is_over = AtomicBool::new(false);
        let load = join_all(writers.iter().map(|node| keep_writing(node, &is_over)));
        let (answers, ()) = tokio::join!(load, async {
            events(self).await;
            is_over.store(true, Ordering::Relaxed);
        });
        let log = self.common_log(0).await;
        for (id, outcome) in answers.into_iter().flatten() {
            let copies = (1..).zip(&log).filter(|(_, logged)| **logged == id);
            let copies: Vec<_> = copies.map(|(position, _)| at(position)).collect();
            match outcome {
                Outcome::Committed(position) => assert_eq!(copies, [position]),
                Outcome::Conflict { .. } => assert_eq!(copies, [] as [Position; 0]),
                unsettled => panic!("{id:?} ended as {unsettled:?}"),
            }
        }
    }

    /// Waits until a node has seen some more commits.
    pub async fn progress(&self, node: usize) {
        let node = self.node(node);
        let target = node.head().await.unwrap().raw() + 20;
        until(|| node.received().raw() >= target).await;
    }
}

/// Shared claims do not conflict with their own copies, so they would show a double commit.
async fn keep_writing(node: &Cluster, is_over: &AtomicBool) -> Vec<(TxnId, Outcome)> {
    let mut answers = Vec::new();
    while !is_over.load(Ordering::Relaxed) {
        let mode = if answers.len() % 3 == 0 { Mode::Exclusive } else { Mode::Shared };
        let key = Key { space: Space(1), value: Some(1), mode, since: Since::Begin };
        let (id, start) = (node.next_id(), node.received());
        let (starts, body) = (Starts { begin: start, commit: start }, body(node, &[]).await);
        answers.push((id, soon(node.submit(id, starts, vec![key], body)).await));
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    answers
}

async fn switch(
    from: usize,
    to: usize,
    target: SocketAddr,
    blocked: Blocked,
) -> (SocketAddr, AbortHandle) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let task = tokio::spawn(async move {
        let mut passing = JoinSet::new();
        while let Ok((near, _)) = listener.accept().await {
            while passing.try_join_next().is_some() {}
            let Ok(far) = TcpStream::connect(target).await else { continue };
            let [near, far] = [near, far].map(|socket| {
                let _ = socket.set_nodelay(true);
                socket.into_split()
            });
            passing.spawn(pass(near.0, far.1, (from, to), blocked.clone()));
            passing.spawn(pass(far.0, near.1, (to, from), blocked.clone()));
        }
    });
    (address, task.abort_handle())
}

async fn pass(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, way: (usize, usize), all: Blocked) {
    let (mut buffer, mut blocked) = (vec![0; 64 << 10], all.subscribe());
    loop {
        let len = from.read(&mut buffer).await.unwrap_or(0);
        drop(blocked.wait_for(|blocked| !blocked.contains(&way)).await);
        if len == 0 || to.write_all(&buffer[..len]).await.is_err() {
            return;
        }
    }
}

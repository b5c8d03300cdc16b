//! The cluster under test: its machines, the network between them, and their healing.

use std::cell::Cell;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use futures_util::future::join_all;
use pgchorus_tests::{Contents, Db, Scratch, Signal};

use crate::history::Ending;
use crate::machine::Machine;
use crate::network::Network;
use crate::workload::{self, Workload};
use crate::{Protocol, disk, wait};

/// Each way between sites, so that messages are in flight when a fault strikes.
const SITE_DELAY: Duration = Duration::from_millis(5);
/// Low enough for faults to outlast the timeout, and for the log to turn over many times.
const LIMITS: &str = "limits = { commit_timeout = '2s', max_log_size = '16MiB' }";
/// No fault here harms flushed data, so a node that reports damage has misread a torn write.
const ALARMS: [&str; 2] = ["panicked", "is damaged"];

pub struct Testbed {
    pub protocol: Protocol,
    pub machines: Vec<Machine>,
    pub network: Network,
    /// The unflushed bytes that power cuts took from nodes, and from servers.
    pub bytes_lost: Cell<(u64, u64)>,
    /// Stops the servers when it is dropped.
    _scratch: Scratch,
}

impl Testbed {
    /// Its nodes are set up but not started, and will log into the folder `logs`.
    pub async fn create(protocol: Protocol, logs: &Path) -> Self {
        let scratch = Scratch::new().expect("a scratch folder");
        let (library, count) = (disk::build_library(scratch.path()), protocol.nodes());
        let create = |id| Machine::create(format!("n{id}"), scratch.path(), &library, logs);
        let machines = join_all((1..=count).map(create)).await;
        let (network, bytes_lost) = (Network::new(count), Cell::default());
        let testbed = Self { protocol, machines, network, bytes_lost, _scratch: scratch };
        let set_up = async |node: usize| {
            testbed.machines[node].set_up(&testbed.configure(node).await).await;
        };
        join_all((0..count).map(set_up)).await;
        testbed
    }

    /// A node's configuration, in which every other node is behind a relay.
    async fn configure(&self, node: usize) -> String {
        let machine = &self.machines[node];
        let Machine { name, client_port, peer_port, http_port, .. } = machine;
        let mut text = format!(
            "format = 1\ncluster = 'chaos'\nnode = '{name}'\nsequencer = 'n1'\nprotocol = '{}'\n\
             listen = '127.0.0.1:{client_port}'\npeer_listen = '127.0.0.1:{peer_port}'\n\
             http_listen = '127.0.0.1:{http_port}'\ndatabase.dsn = '{}'\n{LIMITS}\n",
            self.protocol.name(),
            machine.server_dsn()
        );
        let site = |node| if self.protocol.is_in_main_site(node) { "main" } else { "far" };
        for (other, Machine { name, peer_port, .. }) in self.machines.iter().enumerate() {
            let delay = if site(node) == site(other) { Duration::ZERO } else { SITE_DELAY };
            let address = self.network.link(node, other, *peer_port, delay).await;
            let (id, site) = (other + 1, site(other));
            text += &format!(
                "[[nodes]]\nname = '{name}'\nid = {id}\nsite = '{site}'\naddress = '{address}'\n"
            );
        }
        text
    }

    /// The first node with a role under HYBRID.
    pub async fn holder_of(&self, role: &str) -> Option<usize> {
        let answers = join_all(self.machines.iter().map(|machine| machine.has_role(role))).await;
        answers.iter().position(|has_role| *has_role)
    }

    /// Ends every fault, starts what is down, and waits for a new commit through every node.
    pub async fn heal(&self, reset_connections: bool, workload: &Workload) {
        self.network.heal(reset_connections);
        join_all(self.machines.iter().map(async |machine| {
            machine.disk.heal();
            machine.server_disk.heal();
            machine.signal_node(Signal::SIGCONT);
            machine.resume_server();
            machine.start_server().await;
            machine.start_node();
        }))
        .await;
        let mark = workload.mark();
        for (node, machine) in self.machines.iter().enumerate() {
            wait(&format!("a commit through {} after healing", machine.name), async || {
                // A node may be only now stopping for a write that failed.
                self.machines.iter().for_each(Machine::start_node);
                workload.has_written_since(node, mark)
            })
            .await;
        }
    }

    /// Once the clients have stopped, asserts that all servers come to hold the same.
    pub async fn converge(&self) -> Ending {
        // A commit through a node comes after those of its commits whose outcome is unknown.
        let mut is_last = String::new();
        for machine @ Machine { name, .. } in &self.machines {
            wait(&format!("a last commit through {name}"), async || {
                let Ok(db) = Db::try_connect(&machine.dsn()).await else { return false };
                db.batch_execute(&format!("UPDATE ballast SET filler = '{name}'")).await.is_ok()
            })
            .await;
            is_last = format!("SELECT filler = '{name}' FROM ballast");
        }
        for machine in &self.machines {
            let db = Db::connect(&machine.server_dsn()).await;
            wait(&format!("{} to catch up", machine.name), async || db.holds(&is_last).await).await;
        }
        let first = &self.machines[0];
        let expected = Contents::of(&first.server_dsn()).await;
        for machine in &self.machines[1..] {
            let what = format!("{} against {}", machine.name, first.name);
            Contents::of(&machine.server_dsn()).await.assert_equals(&expected, &what);
        }
        workload::ending(&Db::connect(&first.server_dsn()).await).await
    }

    /// The lines that no node should have logged.
    pub fn alarms(&self) -> Vec<String> {
        let mut alarms = Vec::new();
        for Machine { name, log, .. } in &self.machines {
            let log = fs::read_to_string(log).unwrap_or_default();
            let lines = log.lines().filter(|line| ALARMS.iter().any(|alarm| line.contains(alarm)));
            alarms.extend(lines.map(|line| format!("{name} logged: {line}")));
        }
        alarms
    }

    /// Copies the servers' logs and the nodes' data, as far as that is possible.
    pub fn keep_evidence(&self, folder: &Path) {
        for Machine { name, server, disk, .. } in &self.machines {
            let _ = fs::copy(server.log_file(), folder.join(format!("{name}-server.log")));
            let _ = Command::new("cp").arg("-R").arg(&disk.files).arg(folder.join(name)).status();
        }
    }
}

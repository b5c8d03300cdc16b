//! One node with its server and their disks, and what can be done to them.

use std::cell::{Cell, RefCell};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::unistd::Pid;
use pgchorus_tests::{
    Background, Db, Server, Signal, finish, free_ports, http_get, pg_bin, pgchorus, wait_for,
};

use crate::disk::{Disk, open_to_all};
use crate::{processes, workload};

/// Small, so that five servers fit any machine, and with short recoveries.
const SERVER_SETTINGS: &str = "
    shared_buffers = 16MB
    max_connections = 50
    min_wal_size = 32MB
    max_wal_size = 32MB
    checkpoint_timeout = 30s";

pub struct Machine {
    pub name: String,
    pub client_port: u16,
    pub peer_port: u16,
    pub http_port: u16,
    pub config: PathBuf,
    pub log: PathBuf,
    /// Holds the node's `data_dir`.
    pub disk: Disk,
    /// Holds the server's write-ahead log.
    pub server_disk: Disk,
    pub server: Arc<Server>,
    /// The folder of the workload's database.
    pub database: PathBuf,
    /// How often the node stopped because its disk was full.
    pub stops_when_full: Cell<u32>,
    node: RefCell<Option<Background>>,
    paused_server: RefCell<Vec<Pid>>,
}

impl Machine {
    /// With a running server that holds the workload's tables, and no node yet.
    pub async fn create(name: String, scratch: &Path, library: &Path, logs: &Path) -> Self {
        let (folder, port) = (scratch.join(&name), free_ports(4).expect("free ports"));
        fs::create_dir(&folder).expect("a new folder");
        open_to_all(&folder, 0o755);
        let pgdata = folder.join("pgdata");
        let mut server = Server::create(pg_bin(), &pgdata, port).expect("a new server");
        server.configure(SERVER_SETTINGS).expect("its settings are writable");
        let server_disk = Disk::new(library, folder.join("server-disk"), &pgdata.join("pg_wal"));
        server.set_environment(server_disk.environment());
        let mut machine = Self {
            client_port: port + 1,
            peer_port: port + 2,
            http_port: port + 3,
            config: folder.join("pgchorus.toml"),
            log: logs.join(format!("{name}.log")),
            name,
            disk: Disk::new(library, folder.join("disk"), &folder.join("data")),
            server_disk,
            server: Arc::new(server),
            database: pgdata.join("base"),
            stops_when_full: Cell::new(0),
            node: RefCell::default(),
            paused_server: RefCell::default(),
        };
        machine.start_server().await;
        let db = Db::connect(&machine.server_dsn()).await;
        db.run(&workload::schema()).await;
        machine.database.push(db.value("SELECT oid FROM pg_database WHERE datname = 'app'").await);
        machine
    }

    pub async fn set_up(&self, config: &str) {
        fs::write(&self.config, config).expect("the folder is writable");
        finish(pgchorus().args(["setup", "--config"]).arg(&self.config)).await.success();
    }

    pub fn dsn(&self) -> String {
        format!("host=127.0.0.1 port={} user=postgres dbname=app", self.client_port)
    }

    pub fn server_dsn(&self) -> String {
        self.server.dsn("app")
    }

    /// None while the node does not run.
    pub fn pid(&self) -> Option<Pid> {
        self.node.borrow().as_ref().filter(|node| node.status().is_none()).map(Background::pid)
    }

    /// Whether the node is the `leader`, or a `relay`.
    pub async fn has_role(&self, role: &str) -> bool {
        let answer = http_get(&format!("http://127.0.0.1:{}", self.http_port), "/metrics").await;
        answer.is_some_and(|(_, text)| text.contains(&format!("\npgchorus_{role} 1\n")))
    }

    /// Only a full disk gives a node cause to end, and nothing here gives it cause to halt.
    pub fn notice_end(&self) {
        let halt = fs::read_to_string(self.disk.files.join("halted"));
        assert!(halt.is_err(), "{} has halted: {halt:?}", self.name);
        let Some(status) = self.node.borrow().as_ref().and_then(Background::status) else { return };
        let had_cause = self.disk.take_refusal() && status.code() == Some(1);
        assert!(had_cause, "{} ended by itself ({status})", self.name);
        self.stops_when_full.update(|count| count + 1);
        self.node.take();
    }

    /// Starts the node unless it runs.
    pub fn start_node(&self) {
        self.notice_end();
        if self.node.borrow().is_none() {
            self.disk.mend_journals();
            self.disk.take_refusal();
            let mut command = pgchorus();
            command.args(["run", "--config"]).arg(&self.config).envs(self.disk.environment());
            self.node.replace(Some(Background::spawn_with_log(&mut command, Some(&self.log))));
        }
    }

    pub fn signal_node(&self, signal: Signal) {
        processes::signal(self.pid().as_slice(), signal);
    }

    /// `kill -9`.
    pub fn kill_node(&self) {
        self.notice_end();
        self.node.take();
    }

    pub async fn stop_node(&self) {
        let Some(node) = self.node.take() else { return };
        let status = node.stop().await;
        assert!(status.success(), "{} answered SIGTERM with {status}", self.name);
    }

    /// Starts the server unless it runs, and waits until it takes connections.
    pub async fn start_server(&self) {
        crate::wait(&format!("the server of {}", self.name), async || {
            if processes::postmaster(self.server.data_dir()).is_none() {
                self.server_disk.mend_journals();
                let server = self.server.clone();
                let started = tokio::task::spawn_blocking(move || server.start()).await;
                started.expect("it does not panic").unwrap_or_else(|error| panic!("{error}"));
            }
            Db::try_connect(&self.server_dsn()).await.is_ok()
        })
        .await;
    }

    pub async fn pause_server(&self) {
        let Some(postmaster) = processes::postmaster(self.server.data_dir()) else { return };
        let mut all = processes::freeze(postmaster).await;
        processes::signal(&all, Signal::SIGSTOP);
        all.push(postmaster);
        self.paused_server.replace(all);
    }

    pub fn resume_server(&self) {
        processes::signal(&self.paused_server.take(), Signal::SIGCONT);
    }

    /// `kill -9` of all its processes.
    pub async fn kill_server(&self) {
        self.pause_server().await;
        let all = self.paused_server.take();
        processes::signal(&all, Signal::SIGKILL);
        // The postmaster is last. No other can start until it has been reaped.
        wait_for("a server to die", async || {
            !all.iter().any(|pid| processes::is_alive(*pid))
                && all.last().is_none_or(|pid| !processes::exists(*pid))
        })
        .await;
        let _ = fs::remove_file(self.server.data_dir().join("postmaster.pid"));
    }

    /// `kill -9` of its newest process, after which the postmaster restarts all others.
    pub async fn kill_backend(&self) {
        self.pause_server().await;
        let victim = self.paused_server.borrow().iter().rev().nth(1).copied();
        processes::signal(victim.as_slice(), Signal::SIGKILL);
        self.resume_server();
        let is_noticed = async || victim.is_none_or(|pid| !processes::exists(pid));
        wait_for("a postmaster to notice a crash", is_noticed).await;
    }
}

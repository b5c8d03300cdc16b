//! One node of a test cluster: its addresses, its process and its server.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use local_postgres::Server;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Deserializer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::background::read_log;
use crate::programs::blocking;
use crate::{Background, Db, pg_bin, pgchorus, wait_for, within};

/// An entry of `cluster.json`.
#[derive(Deserialize)]
pub struct Node {
    pub name: String,
    pub site: String,
    /// Connects through the node. Later keys win, so `format!("{dsn} user=alice")` works.
    pub dsn: String,
    /// Connects to its PostgreSQL directly. This and `pgdata` are empty for a cache node.
    #[serde(deserialize_with = "or_default")]
    pub backend_dsn: String,
    pub config: PathBuf,
    #[serde(deserialize_with = "or_default")]
    pub pgdata: PathBuf,
    /// `http://127.0.0.1:PORT`
    pub http: String,
    #[serde(rename = "log")]
    pub log_file: PathBuf,
    #[serde(rename = "pid")]
    first_pid: i32,
    #[serde(skip)]
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The process, if it is no longer the one that `dev` started.
    successor: Option<Background>,
    ended: bool,
    paused: bool,
    postgres_down: bool,
}

/// A process's resident memory in bytes, as Linux reports it.
pub struct Memory {
    pub now: u64,
    pub peak: u64,
}

impl Node {
    pub async fn connect(&self) -> Db {
        Db::connect(&self.dsn).await
    }

    pub async fn connect_direct(&self) -> Db {
        Db::connect(&self.backend_dsn).await
    }

    /// Changes rows on this node's server alone, behind the node's back.
    pub async fn tamper(&self, sql: &str) {
        let triggers = |state| {
            format!(
                "UPDATE pg_trigger SET tgenabled = '{state}' WHERE tgfoid = 'chorus.never'::regproc;
                 UPDATE pg_class SET relhastriggers = true
                 WHERE oid IN (SELECT tgrelid FROM pg_trigger WHERE tgfoid = 'chorus.never'::regproc);"
            )
        };
        self.connect_direct()
            .await
            .run(&format!("{} {sql}; {}", triggers('D'), triggers('A')))
            .await;
    }

    /// Where clients connect, on 127.0.0.1.
    pub fn port(&self) -> u16 {
        port_of(&self.dsn)
    }

    pub fn backend_port(&self) -> u16 {
        port_of(&self.backend_dsn)
    }

    pub fn peer_address(&self) -> SocketAddr {
        let text = fs::read_to_string(&self.config).expect("the node has a configuration");
        let config: toml::Table = text.parse().expect("it is TOML");
        config["peer_listen"].as_str().and_then(|it| it.parse().ok()).expect("it has a peer port")
    }

    /// Gives a cache node these upstreams, by name and address, for its next start.
    pub fn set_upstreams(&self, upstreams: &[(&Node, SocketAddr)]) {
        let section = |(node, at): &(&Node, SocketAddr)| {
            format!("[[upstreams]]\nname = '{}'\naddress = '{at}'\n", node.name)
        };
        self.edit_config(&upstreams.iter().map(section).collect::<String>());
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn pid(&self) -> Pid {
        self.state().successor.as_ref().map_or(Pid::from_raw(self.first_pid), Background::pid)
    }

    /// Whether the process exists.
    pub fn is_running(&self) -> bool {
        match &self.state().successor {
            Some(process) => process.status().is_none(),
            None => kill(Pid::from_raw(self.first_pid), None).is_ok(),
        }
    }

    /// False while the test keeps the node from serving. One that fails by itself still counts.
    pub(crate) fn should_serve(&self) -> bool {
        let state = self.state();
        !(state.ended || state.paused || state.postgres_down)
    }

    fn signal(&self, signal: Signal) {
        assert!(self.is_running(), "{} is not running", self.name);
        kill(self.pid(), signal).expect("the node can be signalled");
    }

    /// `kill -9`.
    pub async fn kill(&self) {
        self.signal(Signal::SIGKILL);
        self.wait_ended().await;
    }

    /// Asks the node to stop, and waits for that.
    pub async fn stop(&self) {
        self.signal(Signal::SIGTERM);
        self.wait_ended().await;
    }

    /// Waits for the process to end, as it does by itself after a fatal error.
    pub async fn wait_ended(&self) {
        wait_for(&format!("{} to end", self.name), async || !self.is_running()).await;
        self.state().ended = true;
    }

    /// Freezes the process, so that its peers and clients hear nothing.
    pub async fn pause(&self) {
        self.signal(Signal::SIGSTOP);
        self.state().paused = true;
        // One thread takes the signal and stops the others, which work on until it is scheduled.
        wait_for("the node to stand still", async || !self.has_active_thread()).await;
    }

    fn has_active_thread(&self) -> bool {
        let threads = fs::read_dir(format!("/proc/{}/task", self.pid())).expect("the node runs");
        let status = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("status")).ok();
        threads.flatten().filter_map(status).any(|status| !status.contains("State:\tT"))
    }

    pub fn resume(&self) {
        self.signal(Signal::SIGCONT);
        self.state().paused = false;
    }

    /// Starts a node that has ended, and does not wait for it.
    pub fn spawn(&self) {
        assert!(!self.is_running(), "{} is still running", self.name);
        let mut command = pgchorus();
        command.args(["run", "--config"]).arg(&self.config);
        let successor = Some(Background::spawn_with_log(&mut command, Some(&self.log_file)));
        let mut state = self.state();
        *state = State { successor, postgres_down: state.postgres_down, ..State::default() };
    }

    /// Starts a node that has ended, and waits until it serves.
    pub async fn start(&self) {
        self.spawn();
        self.wait_ready().await;
    }

    pub async fn restart(&self) {
        self.stop().await;
        self.start().await;
    }

    pub async fn is_ready(&self) -> bool {
        http_get(&self.http, "/ready").await.is_some_and(|(status, _)| status == 200)
    }

    pub async fn wait_ready(&self) {
        wait_for(&format!("{} to be ready", self.name), async || {
            assert!(self.is_running(), "{} has ended", self.name);
            self.is_ready().await
        })
        .await;
    }

    /// The node's PostgreSQL, for its settings and files.
    pub fn postgres(&self) -> Server {
        Server::open(pg_bin(), &self.pgdata, self.backend_port()).expect("the data folder opens")
    }

    /// Ends the server without a flush: what it had not written is lost.
    pub async fn crash_postgres(&self) {
        self.state().postgres_down = true;
        let server = self.postgres();
        blocking(move || server.crash()).await;
    }

    pub async fn stop_postgres(&self) {
        self.state().postgres_down = true;
        let server = self.postgres();
        blocking(move || server.stop()).await;
    }

    /// Waits for the server only; [`Node::wait_ready`] waits for the node to have recovered.
    pub async fn start_postgres(&self) {
        let server = self.postgres();
        blocking(move || server.start()).await;
        self.state().postgres_down = false;
    }

    /// Merges TOML such as `limits.max_connections = 5` into the file, for the next start.
    pub fn edit_config(&self, changes: &str) {
        edit_toml(&self.config, changes);
    }

    /// [`Node::edit_config`], then [`Node::restart`].
    pub async fn reconfigure(&self, changes: &str) {
        self.edit_config(changes);
        self.restart().await;
    }

    /// [`Node::edit_config`], then SIGHUP. Returns once the node has taken the file.
    pub async fn reload(&self, changes: &str) {
        let reloads = || self.log().matches("reloaded limits").count();
        let before = reloads();
        self.edit_config(changes);
        self.signal(Signal::SIGHUP);
        wait_for(&format!("{} to reload", self.name), async || reloads() > before).await;
    }

    /// A metric's value, by its name without `pgchorus_` and `_total`, such as `commits`.
    pub async fn metric(&self, name: &str) -> u64 {
        let (_, text) = http_get(&self.http, "/metrics").await.expect("the HTTP port answers");
        let value = text.lines().find_map(|line| {
            let rest = line.strip_prefix("pgchorus_")?.strip_prefix(name)?;
            rest.trim_start_matches("_total").strip_prefix(' ')?.parse().ok()
        });
        value.unwrap_or_else(|| panic!("no metric {name} in\n{text}"))
    }

    /// All that the node has logged, over all its runs.
    pub fn log(&self) -> String {
        read_log(&self.log_file)
    }

    pub fn memory(&self) -> Memory {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("/proc");
        let bytes = |field| {
            let text = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
            1024 * text.and_then(|text| text.trim().parse::<u64>().ok()).expect("a size in kB")
        };
        Memory { now: bytes("VmRSS:"), peak: bytes("VmHWM:") }
    }
}

fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    from: D,
) -> Result<T, D::Error> {
    Option::deserialize(from).map(Option::unwrap_or_default)
}

fn port_of(dsn: &str) -> u16 {
    dsn.parse::<tokio_postgres::Config>().expect("a connection string").get_ports()[0]
}

/// Merges TOML into a file: tables key by key, and all else by replacing it.
pub fn edit_toml(path: &Path, changes: &str) {
    fn merge(table: &mut toml::Table, changes: toml::Table) {
        for (key, change) in changes {
            match (table.get_mut(&key), change) {
                (Some(toml::Value::Table(old)), toml::Value::Table(new)) => merge(old, new),
                (_, change) => drop(table.insert(key, change)),
            }
        }
    }
    let mut table = fs::read_to_string(path).expect("the file exists").parse().expect("it is TOML");
    merge(&mut table, changes.parse().expect("the changes are TOML"));
    fs::write(path, table.to_string()).expect("the file is writable");
}

/// The status and body for a path under `http://HOST:PORT`, or None if nothing answers there.
pub async fn http_get(base: &str, path: &str) -> Option<(u16, String)> {
    let exchange = async {
        let mut socket = TcpStream::connect(base.strip_prefix("http://")?).await.ok()?;
        socket.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.ok()?;
        let mut response = String::new();
        socket.read_to_string(&mut response).await.ok()?;
        let (head, body) = response.split_once("\r\n\r\n")?;
        Some((head.split(' ').nth(1)?.parse().ok()?, body.to_owned()))
    };
    within(path, exchange).await
}

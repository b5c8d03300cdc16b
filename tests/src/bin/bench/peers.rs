//! Runs PgBouncer and Pgpool-II, from Debian's packages, with their fastest settings for pgbench.

use std::env::{self, consts};
use std::fs;
use std::path::{Path, PathBuf};

use pgchorus_tests::{Background, Db, Scratch, Server, Signal, finish, wait_for};
use tokio::process::Command;

use crate::servers::{dsn, port};

/// Pgpool-II's snapshot isolation mode needs this of its servers.
pub const PGPOOL_SERVER_SETTINGS: &str = "default_transaction_isolation = 'repeatable read'";

pub struct Peer {
    /// With its version.
    pub name: String,
    pub dsn: String,
    process: Background,
    _folder: Scratch,
}

impl Peer {
    /// Session mode does the least work, and keeps prepared statements in every version.
    pub async fn pgbouncer(server: &Server) -> Self {
        let (folder, port) = (Scratch::new().expect("a scratch folder"), port());
        let settings = format!(
            "[databases]\n\
             app = host={} port={} user=postgres\n\
             [pgbouncer]\n\
             listen_addr = 127.0.0.1\n\
             listen_port = {port}\n\
             unix_socket_dir =\n\
             pool_mode = session\n\
             auth_type = any\n\
             log_connections = 0\n\
             log_disconnections = 0\n",
            server.socket_dir().display(),
            server.port()
        );
        let mut command = program("pgbouncer").await;
        if nix::unistd::geteuid().is_root() {
            command.arg("--user=nobody");
        }
        command.arg(write(&folder, "pgbouncer.ini", &settings));
        Self::start("PgBouncer", command, folder, port).await
    }

    /// Without load balancing, a writing transaction's reads go to one server only.
    pub async fn pgpool(servers: &[&Server]) -> Self {
        let (folder, port, pcp_port) = (Scratch::new().expect("a scratch folder"), port(), port());
        let home = folder.path().display();
        let mut settings = format!(
            "backend_clustering_mode = 'snapshot_isolation'\n\
             listen_addresses = '127.0.0.1'\n\
             port = {port}\n\
             pcp_listen_addresses = '127.0.0.1'\n\
             pcp_port = {pcp_port}\n\
             socket_dir = '{home}'\n\
             pcp_socket_dir = '{home}'\n\
             logdir = '{home}'\n\
             pid_file_name = '{home}/pgpool.pid'\n\
             pool_passwd = ''\n\
             num_init_children = 12\n\
             load_balance_mode = off\n\
             check_temp_table = none\n\
             check_unlogged_table = off\n\
             sr_check_period = 0\n"
        );
        for (number, server) in servers.iter().enumerate() {
            let (host, port) = (server.socket_dir().display(), server.port());
            settings +=
                &format!("backend_hostname{number} = '{host}'\nbackend_port{number} = {port}\n");
            settings += &format!("backend_weight{number} = 1\n");
        }
        let mut command = program("pgpool").await;
        command.args(["-n", "-f"]).arg(write(&folder, "pgpool.conf", &settings));
        command.arg("-F").arg(write(&folder, "pcp.conf", ""));
        Self::start("Pgpool-II", command, folder, port).await
    }

    async fn start(name: &str, mut command: Command, folder: Scratch, port: u16) -> Self {
        let mut ask = Command::new(command.as_std().get_program());
        let banner = finish(ask.env("LD_LIBRARY_PATH", libraries()).arg("--version")).await;
        let banner = banner.stdout + &banner.stderr;
        let version = banner.split_whitespace().find(|word| word.starts_with(char::is_numeric));
        let name = format!("{name} {}", version.unwrap_or_else(|| panic!("{name}: {banner}")));

        let (process, dsn) = (Background::spawn(&mut command), dsn(port));
        wait_for(&format!("{name} to serve"), async || {
            assert!(process.status().is_none(), "{name} ended:\n{}", process.log());
            Db::try_connect(&dsn).await.is_ok()
        })
        .await;
        Self { name, dsn, process, _folder: folder }
    }

    /// A Pgpool-II that is killed leaves its shared memory behind.
    pub async fn stop(self) {
        self.process.signal(Signal::SIGINT);
        self.process.wait().await;
    }
}

/// Beside the folders `debug` and `release`.
fn home() -> PathBuf {
    let this = env::current_exe().expect("this program has a path");
    this.parent().unwrap_or(Path::new("/")).with_file_name("peers")
}

fn libraries() -> String {
    format!("{0}/usr/lib:{0}/usr/lib/{1}-linux-gnu", home().display(), consts::ARCH)
}

async fn program(name: &str) -> Command {
    let mut install = Command::new("bash");
    install.args(["-c", include_str!("install-peers"), "install-peers"]).arg(home());
    finish(&mut install).await.success();
    let mut command = Command::new(home().join("usr/sbin").join(name));
    command.env("LD_LIBRARY_PATH", libraries());
    command
}

fn write(folder: &Scratch, name: &str, text: &str) -> PathBuf {
    let path = folder.path().join(name);
    fs::write(&path, text).expect("the folder is writable");
    path
}

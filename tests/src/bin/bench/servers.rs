//! Loads data once, and starts plain servers, standbys and clusters on copies of its files.

use std::net::SocketAddr;

use local_postgres::{DATABASE, SUPERUSER};
use pgchorus_tests::{Cluster, Db, Node, Scratch, Server, copy_folder, free_port, pg_bin};

/// For every server. On shared cores, parallel and compiled queries only add noise.
const SETTINGS: &str = "
    max_connections = 200
    max_parallel_workers_per_gather = 0
    jit = off";
/// Keeps the load short, and its log out of the copies.
const WHILE_LOADING: &str = "fsync = off\nwal_recycle = off";
const AFTER_LOADING: &str = "fsync = on\nwal_recycle = on";

/// A server with nothing of pgchorus in it, which is gone on drop.
pub struct Plain {
    pub server: Server,
    _scratch: Scratch,
}

impl Plain {
    pub fn dsn(&self) -> String {
        self.server.dsn(DATABASE)
    }
}

/// The files of a loaded server that has stopped.
pub struct Template(Plain);

impl Template {
    pub async fn load(fill: impl AsyncFnOnce(&str)) -> Self {
        let scratch = Scratch::new().expect("a scratch folder");
        let server = Server::create(pg_bin(), &scratch.path().join("data"), port());
        let plain = Plain { server: server.expect("a data folder"), _scratch: scratch };
        start(&plain.server, &format!("{SETTINGS}\n{WHILE_LOADING}"));
        fill(&plain.dsn()).await;
        Db::connect(&plain.dsn()).await.run("VACUUM (FREEZE, ANALYZE)").await;
        plain.server.stop().expect("the server stops");
        plain.server.configure(AFTER_LOADING).expect("the server takes settings");
        Self(plain)
    }

    async fn copy(&self) -> Plain {
        let scratch = Scratch::new().expect("a scratch folder");
        let folder = scratch.path().join("data");
        copy_folder(self.0.server.data_dir(), &folder).await;
        let server = Server::open(pg_bin(), &folder, port()).expect("the copy opens");
        Plain { server, _scratch: scratch }
    }

    pub async fn plain(&self, settings: &str) -> Plain {
        let plain = self.copy().await;
        start(&plain.server, settings);
        plain
    }

    /// A hot standby of another copy, which listens at `primary`.
    pub async fn standby(&self, name: &str, primary: SocketAddr) -> Plain {
        let plain = self.copy().await;
        plain.server.write_file("standby.signal", "").expect("the folder is writable");
        let (host, port) = (primary.ip(), primary.port());
        let login = format!("host={host} port={port} user={SUPERUSER} application_name={name}");
        start(&plain.server, &format!("primary_conninfo = '{login}'"));
        plain
    }

    /// `sites` is the number of nodes in each, such as `3,1`. `rewire` may edit a node's file.
    pub async fn cluster(&self, protocol: &str, sites: &str, rewire: impl Fn(&Node)) -> Cluster {
        self.start(&["--protocol", protocol, "--sites", sites], rewire).await
    }

    /// One node, and a cache node.
    pub async fn cached_cluster(&self) -> Cluster {
        let cluster = self.start(&["--nodes", "1", "--cache-nodes", "1"], |_| ()).await;
        cluster.cache(0).restart().await;
        cluster
    }

    async fn start(&self, flags: &[&str], rewire: impl Fn(&Node)) -> Cluster {
        let cluster = Cluster::start_with(flags).await;
        let prepare = |node: &Node| {
            // The peers reach their servers by Unix socket too.
            let (dsn, server) = (&node.backend_dsn, node.postgres());
            let dsn = dsn.replace("127.0.0.1", &server.socket_dir().to_string_lossy());
            node.edit_config(&format!("database.dsn = {dsn:?}"));
            rewire(node);
        };
        cluster.start_over_from(self.0.server.data_dir(), prepare).await;
        cluster
    }

    /// Removes the files, and flushes the copies so that no run has to wait for that.
    pub fn finish(self) {
        drop(self);
        nix::unistd::sync();
    }
}

fn start(server: &Server, settings: &str) {
    let started = server.configure(settings).and_then(|()| server.start());
    started.unwrap_or_else(|error| panic!("{error}"));
}

pub fn port() -> u16 {
    free_port().expect("a free port")
}

pub fn loopback(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

pub fn dsn(port: u16) -> String {
    format!("host=127.0.0.1 port={port} user={SUPERUSER} dbname={DATABASE}")
}

//! A cluster as an operator grows it: one existing database, then `enroll` and `join`, with TLS.

use std::fs;

use pgchorus_tests::{
    Contents, Node, Scratch, Server, finish, free_ports, pgchorus, plain_server, psql, report,
    wait_for,
};
use serde_json::json;

use crate::command;

pub struct Site {
    scratch: Scratch,
    pub first: Host,
}

pub struct Host {
    pub node: Node,
    pub server: Server,
}

impl std::ops::Deref for Host {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.node
    }
}

impl Site {
    /// Sets up and runs the node `n1`, on a database that `sql` has filled.
    pub async fn adopt(protocol: &str, sql: &str) -> Self {
        let scratch = Scratch::new().expect("a folder");
        let first = host(&scratch, &["init"], protocol, "n1").await;
        psql(&first.backend_dsn, &["-c", sql]).await;
        psql(&first.backend_dsn, &["-c", "CREATE TABLE marks (round bigint)"]).await;
        command(&first, &["setup"]).await.success();
        first.start().await;
        Self { scratch, first }
    }

    /// A host with an empty database and its files.
    pub async fn enroll(&self, name: &str, flags: &[&str]) -> Host {
        let host = host(&self.scratch, &[&["enroll"], flags].concat(), "", name).await;
        let folders = fs::read_dir(self.scratch.path()).expect("the folder can be read").flatten();
        report::show_on_panic(folders.map(|it| it.path().join("pgchorus.log")).collect());
        host
    }

    pub async fn join(&self, name: &str) -> Host {
        let host = self.enroll(name, &[]).await;
        command(&host, &["join"]).await.success();
        host.start().await;
        host
    }
}

async fn host(scratch: &Scratch, args: &[&str], protocol: &str, name: &str) -> Host {
    let server = plain_server().await;
    let port = free_ports(3).expect("free ports");
    let (peer, http) = (port + 1, port + 2);
    let mut command = pgchorus();
    command.args(args).arg("--dir").arg(scratch.path()).args(["--dsn", &server.dsn("app")]);
    command.arg(format!("--node={name}=127.0.0.1:{peer}"));
    command.args([format!("--listen=127.0.0.1:{port}"), format!("--http-listen=127.0.0.1:{http}")]);
    finish(&mut command).await.success();
    let (site, name) = name.split_once('/').unwrap_or(("main", name));
    let folder = scratch.path().join(name);
    let node = json!({
        "name": name,
        "site": site,
        "dsn": format!("host=127.0.0.1 port={port} user=postgres dbname=app"),
        "backend_dsn": server.dsn("app"),
        "config": folder.join("pgchorus.toml"),
        "pgdata": server.data_dir(),
        "http": format!("http://127.0.0.1:{http}"),
        "log": folder.join("pgchorus.log"),
        // No process has this id.
        "pid": i32::MAX,
    });
    let node: Node = serde_json::from_value(node).expect("a node");
    if !protocol.is_empty() {
        node.edit_config(&format!("protocol = {protocol:?}"));
    }
    Host { node, server }
}

/// Commits through each node, then asserts that their databases are equal.
pub async fn assert_equal(nodes: &[&Node]) {
    let round = rand::random::<u32>();
    for node in nodes {
        let (db, mark) = (node.connect().await, format!("INSERT INTO marks VALUES ({round})"));
        wait_for("a commit", async || db.try_rows(&mark).await.is_ok()).await;
    }
    let arrived = format!("SELECT count(*) >= {} FROM marks WHERE round = {round}", nodes.len());
    let mut expected = None;
    for node in nodes {
        let db = node.connect_direct().await;
        wait_for(&format!("{} to catch up", node.name), async || db.holds(&arrived).await).await;
        let contents = Contents::of(&node.backend_dsn).await;
        match &expected {
            Some(expected) => contents.assert_equals(expected, &node.name),
            None => expected = Some(contents),
        }
    }
}

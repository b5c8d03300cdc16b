//! Nodes as an operator makes them: servers that exist already, and files from `pgchorus init`.

use std::path::PathBuf;

use futures_util::future::join_all;
use pgchorus_tests::{
    Background, Db, Finished, Scratch, Server, edit_toml, finish, free_ports, http_get, pgchorus,
    plain_server, wait_for,
};

pub struct Host {
    pub server: Server,
    pub config: PathBuf,
    /// Connects through the node.
    pub dsn: String,
    pub http: String,
}

/// A plain server for each node, and the folder with the nodes' files.
pub async fn hosts<const N: usize>() -> (Scratch, [Host; N]) {
    let scratch = Scratch::new().expect("a folder");
    let servers = join_all((0..N).map(|_| plain_server())).await;
    let count = u16::try_from(N).expect("a few nodes");
    let [clients, peers, http] = [count; 3].map(|count| free_ports(count).expect("free ports"));

    let mut init = pgchorus();
    init.arg("init").arg("--dir").arg(scratch.path());
    init.args([format!("--listen=127.0.0.1:{clients}"), format!("--http-listen=127.0.0.1:{http}")]);
    for (index, server) in (0..).zip(&servers) {
        init.arg(format!("--node=n{}=127.0.0.1:{}", index + 1, peers + index));
        init.args(["--dsn", &server.dsn("app")]);
    }
    finish(&mut init).await.success();

    let hosts = (0..).zip(servers).map(|(index, server)| Host {
        server,
        config: scratch.path().join(format!("n{}/pgchorus.toml", index + 1)),
        dsn: format!("host=127.0.0.1 port={} user=postgres dbname=app", clients + index),
        http: format!("http://127.0.0.1:{}", http + index),
    });
    let hosts = hosts.collect::<Vec<_>>().try_into().ok().expect("one host for each server");
    (scratch, hosts)
}

impl Host {
    /// Runs `pgchorus ARGS --config FILE` to its end.
    pub async fn command(&self, args: &[&str]) -> Finished {
        finish(pgchorus().args(args).arg("--config").arg(&self.config)).await
    }

    pub async fn setup(&self) -> String {
        self.command(&["setup"]).await.success()
    }

    /// Runs the node, and waits until it serves.
    pub async fn run(&self) -> Background {
        let node = Background::spawn(pgchorus().args(["run", "--config"]).arg(&self.config));
        wait_for("the node to serve", async || {
            assert!(node.status().is_none(), "{}", node.log());
            http_get(&self.http, "/ready").await.is_some_and(|(status, _)| status == 200)
        })
        .await;
        node
    }

    pub async fn direct(&self) -> Db {
        Db::connect(&self.server.dsn("app")).await
    }

    pub fn edit(&self, changes: &str) {
        edit_toml(&self.config, changes);
    }
}

#[track_caller]
pub fn assert_says(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "no {phrase:?} in:\n{text}");
    }
}

//! What every release stored still opens, and what a later one stores is refused.
//!
//! A sample, made by `record`, has the SQL that `setup` installed and, for each protocol, a node's
//! configuration, its data directory and a token. Its log replays into an empty database.

use std::fs;
use std::path::{Path, PathBuf};

use futures_util::future::join_all;
use pgchorus_tests::{
    Background, Db, Finished, Scratch, Server, edit_toml, finish, free_ports, pg_tool, pgchorus,
    plain_server, psql, wait_for,
};
use tokio::process::Command;

const SAMPLES: &[&str] = &["format-1"];

/// A node as a sample's release left it, but for its database, which is at the start of the log.
struct Stored {
    server: Server,
    folder: PathBuf,
    dsn: String,
    _scratch: Scratch,
}

impl Stored {
    async fn unpack(sample: &str, protocol: &str) -> Self {
        let (scratch, server) = (Scratch::new().expect("a folder"), plain_server().await);
        let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/formats/samples");
        let archive = samples.join(format!("{sample}.tar.gz"));
        finish(Command::new("tar").arg("-xzf").arg(archive).arg("-C").arg(scratch.path()))
            .await
            .success();
        let (folder, backend) = (scratch.path().join(protocol), server.dsn("app"));
        let scripts = [scratch.path().join("schema.sql"), folder.join("install.sql")];
        let [schema, install] = scripts.map(|path| format!("--file={}", path.display()));
        let settings = "SET search_path = pg_catalog; SET session_replication_role = replica";
        psql(&backend, &["--single-transaction", "-c", settings, &schema, &install]).await;

        let port = free_ports(3).expect("free ports");
        let [clients, peers, http] = [0, 1, 2].map(|n| format!("'127.0.0.1:{}'", port + n));
        let addresses = format!(
            "listen = {clients}\npeer_listen = {peers}\nhttp_listen = {http}\n\
             nodes = [{{ name = 'n1', id = 1, address = {peers} }}]\ndatabase.dsn = {backend:?}"
        );
        edit_toml(&folder.join("pgchorus.toml"), &addresses);
        let dsn = format!("host=127.0.0.1 port={port} user=postgres dbname=app");
        Self { server, folder, dsn, _scratch: scratch }
    }

    fn command(&self, name: &str) -> Command {
        let mut command = pgchorus();
        command.args([name, "--config"]).arg(self.folder.join("pgchorus.toml"));
        command
    }

    async fn finish(&self, name: &str) -> Finished {
        finish(&mut self.command(name)).await
    }

    async fn definitions(&self) -> String {
        let mut dump = pg_tool("pg_dump");
        let dump = finish(dump.arg("--schema-only").arg(self.server.dsn("app"))).await.success();
        // These hold a random key.
        dump.lines().filter(|line| !line.contains("restrict ")).collect::<Vec<_>>().join("\n")
    }
}

async fn replay(sample: &str, protocol: &str) {
    let stored = Stored::unpack(sample, protocol).await;
    stored.finish("setup").await.success();
    let node = Background::spawn(&mut stored.command("run"));
    wait_for("the node to serve", async || {
        assert!(node.status().is_none(), "{}", node.log());
        Db::try_connect(&stored.dsn).await.is_ok()
    })
    .await;

    let db = Db::connect(&stored.dsn).await;
    let token = fs::read_to_string(stored.folder.join("token")).expect("the sample has a token");
    db.run(&format!("SET chorus.after = '{}'", token.trim())).await;
    let books = db.rows("SET ROLE clerk; SELECT * FROM books ORDER BY id; RESET ROLE").await;
    assert_eq!(books, ["1|Öl|1.50|7", "2|Tee|4.50|7"]);
    let sales = "SELECT book, count(*), sum(length(note)) FROM sales GROUP BY 1 ORDER BY 1";
    assert_eq!(db.rows(sales).await, ["1|3000|3000000", "2|1|4"]);
    assert_eq!(db.value("SELECT chorus.outcome('sale-1')").await, "committed");
    db.run("INSERT INTO tickets DEFAULT VALUES").await;
    assert_eq!(db.value("SELECT count(*) FROM tickets").await, "2");
    assert!(!node.log().contains("damaged"), "{}", node.log());
}

#[tokio::test]
async fn every_sample_replays_and_takes_new_writes() {
    for sample in SAMPLES {
        join_all(["seq", "hybrid", "invalidation"].map(|protocol| replay(sample, protocol))).await;
    }
}

/// Once a format is released, a change to the SQL needs a migration in `setup` to pass this.
#[tokio::test]
async fn setup_makes_every_sample_equal_to_a_new_installation() {
    for sample in SAMPLES {
        let stored = Stored::unpack(sample, "seq").await;
        stored.finish("setup").await.success();
        let upgraded = stored.definitions().await;
        stored.finish("teardown").await.success();
        stored.finish("setup").await.success();
        let fresh = stored.definitions().await;
        let difference = upgraded.lines().zip(fresh.lines()).find(|(old, new)| old != new);
        assert!(upgraded == fresh, "{sample} differs: {difference:?}");
    }
}

#[tokio::test]
async fn later_formats_are_refused_and_left_alone() {
    let stored = Stored::unpack(SAMPLES[0], "invalidation").await;
    let (format, journal) = (stored.folder.join("data/format"), stored.folder.join("data/journal"));
    fs::write(format, "999\n").expect("the file is writable");
    fs::write(journal.join("records"), "a later layout").expect("the file is writable");
    let refusal = stored.finish("run").await.failure(1);
    assert!(refusal.contains("format 999, which this release cannot read"), "{refusal}");
    assert_eq!(fs::read(journal.join("records")).expect("it is still there"), b"a later layout");

    psql(&stored.server.dsn("app"), &["-c", "UPDATE chorus.node SET format = 999"]).await;
    for command in ["setup", "run"] {
        let ended = stored.finish(command).await;
        assert!(ended.code != Some(0) && ended.stderr.contains("format 999"), "{ended:?}");
    }
}

//! Real drivers, unmodified and with their default settings, through a node.
//!
//! Each does the same exercise on an empty table `items`, where row N has the label `éN`:
//!
//! 1. Insert rows 1 to 30 with prepared statements, batches and, if the driver has it, COPY.
//! 2. See a batch with a duplicate key fail as a whole.
//! 3. In autocommit, update row 1 and call `stall()`. Meanwhile another node commits that row, so
//!    the statement must fail with 40001.
//! 4. Insert row 31 on the same connection, with the statement prepared in step 1.
//!
//! They log in by SCRAM as an ordinary role. The node offers TLS, which some take and some do not.

use std::pin::pin;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{SinkExt, TryStreamExt};
use pgchorus_tests::drivers::{Certificate, installed, source};
use pgchorus_tests::{
    Background, Cluster, Db, Node, finish, free_port, pg_tool, psql, wait_for, within,
};
use tokio::process::Command;
use tokio::sync::{Mutex, MutexGuard, OnceCell};
use tokio_postgres::error::SqlState;

const PASSWORD: &str = "correct horse";
const RULES: &str = "
    local all all              trust
    host  all app 127.0.0.1/32 scram-sha-256
    host  all all 127.0.0.1/32 trust";

async fn start_cluster() -> Mutex<Cluster> {
    let cluster = Cluster::start_with(&["--nodes", "2"]).await;
    cluster.connect(0).await.run(&format!("CREATE USER app PASSWORD '{PASSWORD}'")).await;
    let node = cluster.node(1);
    node.postgres().write_file("pg_hba.conf", RULES).expect("pg_hba.conf is writable");
    node.connect_direct().await.run("SELECT pg_reload_conf()").await;
    node.reconfigure(&Certificate::create(cluster.scratch(), "node").for_clients()).await;
    let passwordless = format!("{} user=app", node.dsn);
    wait_for("the new rules", async || Db::try_connect(&passwordless).await.is_err()).await;
    Mutex::new(cluster)
}

/// One driver's turn on the shared cluster.
struct Stage {
    cluster: MutexGuard<'static, Cluster>,
    schema: String,
    /// Where the driver connects.
    port: u16,
}

impl Stage {
    async fn new(schema: &str) -> Self {
        static CLUSTER: OnceCell<Mutex<Cluster>> = OnceCell::const_new();
        let cluster = CLUSTER.get_or_init(start_cluster).await.lock().await;
        let (name, script) = (format!("name={schema}"), source("stage.sql"));
        psql(&cluster.node(0).dsn, &["-v", &name, "-f", &script.to_string_lossy()]).await;
        cluster.settle().await;
        Self { port: cluster.node(1).port(), cluster, schema: schema.to_owned() }
    }

    /// The driver's node, which is not the sequencer.
    fn node(&self) -> &Node {
        self.cluster.node(1)
    }

    fn dsn(&self) -> String {
        format!("host=127.0.0.1 port={} dbname=app user=app password='{PASSWORD}'", self.port)
    }

    /// Runs a program that must succeed, and returns what it printed.
    async fn run(&self, program: &mut Command) -> String {
        program.env("PGPORT", self.port.to_string()).envs([
            ("PGHOST", "127.0.0.1"),
            ("PGDATABASE", "app"),
            ("PGUSER", "app"),
            ("PGPASSWORD", PASSWORD),
        ]);
        finish(program).await.success()
    }

    /// Plays the rival of an exercise, and checks what both left on every node.
    async fn exercise<T>(&self, driver: impl Future<Output = T>) -> T {
        let items = format!("{}.items", self.schema);
        let local = self.node().connect_direct().await;
        local.run("SELECT pg_advisory_lock(1)").await;
        let rival = async {
            let stalled =
                "SELECT count(*) = 1 FROM pg_locks WHERE locktype = 'advisory' AND NOT granted";
            wait_for("the driver to stall", async || local.holds(stalled).await).await;
            let far = self.cluster.connect(0).await;
            let arrived = format!("SELECT count(*) = 30 FROM {items}");
            wait_for("the driver's rows", async || far.holds(&arrived).await).await;
            far.run(&format!("UPDATE {items} SET label = 'winner' WHERE id = 1")).await;
            let won = format!("SELECT label = 'winner' FROM {items} WHERE id = 1");
            wait_for("the winner to be applied", async || local.holds(&won).await).await;
            local.run("SELECT pg_advisory_unlock(1)").await;
        };
        let (outcome, ()) = tokio::join!(driver, rival);

        let others = (2..=31).map(|id| format!("{id}|{}", label(id)));
        let expected: Vec<_> = ["1|winner".to_owned()].into_iter().chain(others).collect();
        self.assert_everywhere(&format!("TABLE {items} ORDER BY id"), &expected).await;
        outcome
    }

    async fn assert_everywhere(&self, query: &str, expected: &[String]) {
        self.cluster.settle().await;
        for node in self.cluster.nodes() {
            assert_eq!(node.connect_direct().await.rows(query).await, expected, "{}", node.name);
        }
    }

    /// Asserts that pgbench's accounts agree with its history of so many transactions.
    async fn assert_balanced(&self, transactions: u32) {
        let query = format!(
            "SELECT count(*), sum(delta) = (SELECT sum(abalance) FROM {0}.pgbench_accounts)
             FROM {0}.pgbench_history",
            self.schema
        );
        self.assert_everywhere(&query, &[format!("{transactions}|t")]).await;
    }
}

fn label(id: i32) -> String {
    format!("é{id}")
}

fn program(interpreter: &str, file: &str) -> Command {
    let mut command = installed(interpreter);
    command.arg(source(file));
    command
}

fn pgbench(flags: &str) -> Command {
    let mut command = pg_tool("pgbench");
    command.args(flags.split(' ')).current_dir(source(""));
    command
}

async fn exercise_program(schema: &str, interpreter: &str, file: &str) {
    let mut program = program(interpreter, file);
    let stage = Stage::new(schema).await;
    stage.exercise(stage.run(&mut program)).await;
}

#[tokio::test]
async fn jdbc() {
    exercise_program("jdbc", "bin/java", "WithJdbc.java").await;
}

#[tokio::test]
async fn psycopg() {
    exercise_program("psycopg", "venv/bin/python", "with_psycopg.py").await;
}

#[tokio::test]
async fn asyncpg() {
    exercise_program("asyncpg", "venv/bin/python", "with_asyncpg.py").await;
}

#[tokio::test]
async fn node_pg() {
    exercise_program("node_pg", "bin/node", "with_node_pg.js").await;
}

#[tokio::test]
async fn psql_script() {
    let stage = Stage::new("psql").await;
    let mut psql = pg_tool("psql");
    let printed = stage.exercise(stage.run(psql.arg("-XAtqf").arg(source("with_psql.sql")))).await;
    assert_eq!(printed, "23505\n29,é29\n30,é30\n40001\n");
}

#[tokio::test]
async fn pgbench_in_every_mode() {
    let stage = Stage::new("pgbench").await;
    stage.run(&mut pgbench("-i")).await;
    let db = Db::connect(&stage.dsn()).await;
    let mut transactions = 0;
    for (mode, batch) in [("simple", "batch"), ("extended", "pipeline"), ("prepared", "pipeline")] {
        stage.run(&mut pgbench(&format!("-n -M {mode} -c 3 -t 10"))).await;
        stage.run(&mut pgbench(&format!("-n -M {mode} -c 3 -t 10 -f pgbench_{batch}.sql"))).await;
        transactions += 60;
        stage.assert_balanced(transactions).await;

        db.run("DELETE FROM items; INSERT INTO items SELECT id, 'é' || id FROM generate_series(1, 30) id").await;
        stage.cluster.settle().await;
        let mut loser = pgbench(&format!("-n -M {mode} -t 1 --max-tries 99 -f with_pgbench.sql"));
        let report = stage.exercise(stage.run(&mut loser)).await;
        assert!(report.contains("number of transactions retried: 1 "), "{report}");
    }
}

#[tokio::test]
async fn tokio_postgres() {
    let stage = Stage::new("tokio").await;
    stage.exercise(within("the exercise", with_tokio_postgres(&stage.dsn()))).await.unwrap();
}

async fn with_tokio_postgres(dsn: &str) -> Result<(), tokio_postgres::Error> {
    let db = Db::connect(dsn).await;
    let statement = db.prepare("INSERT INTO items VALUES ($1, $2)").await?;
    let insert = async |id: i32| db.execute(&statement, &[&id, &label(id)]).await;
    let code = |error: tokio_postgres::Error| error.code().cloned();
    for id in 1..=10 {
        assert_eq!(insert(id).await?, 1);
    }

    // Futures that are polled together are pipelined.
    assert_eq!(try_join_all((11..=20).map(insert)).await?, [1; 10]);
    let batch =
        db.batch_execute("INSERT INTO items VALUES (99, ''); INSERT INTO items VALUES (1, '')");
    assert_eq!(batch.await.err().and_then(code), Some(SqlState::UNIQUE_VIOLATION));

    let line = |id| format!("{id}\t{}\n", label(id));
    let mut sink = pin!(db.copy_in("COPY items FROM STDIN").await?);
    sink.send(Bytes::from((21..=30).map(line).collect::<String>())).await?;
    assert_eq!(sink.finish().await?, 10);
    let copied = db.copy_out("COPY (TABLE items ORDER BY id) TO STDOUT").await?;
    assert_eq!(copied.try_collect::<Vec<_>>().await?, (1..=30).map(line).collect::<Vec<_>>());

    let update = "UPDATE items SET label = $1 WHERE id = 1 RETURNING stall()";
    let lost = db.query(update, &[&"loser"]).await.err().and_then(code);
    assert_eq!(lost, Some(SqlState::T_R_SERIALIZATION_FAILURE));
    assert_eq!(insert(31).await?, 1);
    Ok(())
}

#[tokio::test]
async fn pgbouncer_in_transaction_mode() {
    let mut psycopg = program("venv/bin/python", "with_psycopg.py");
    let mut stage = Stage::new("pgbouncer").await;
    let (folder, node_port) = (stage.cluster.scratch().to_owned(), stage.port);
    stage.port = free_port().unwrap();
    let settings = format!(
        "[databases]\n\
         app = host=127.0.0.1 port={node_port} pool_size=2\n\
         [pgbouncer]\n\
         listen_addr = 127.0.0.1\n\
         listen_port = {}\n\
         unix_socket_dir =\n\
         pool_mode = transaction\n\
         auth_type = scram-sha-256\n\
         auth_file = {}/users\n",
        stage.port,
        folder.display()
    );
    std::fs::write(folder.join("users"), format!("\"app\" \"{PASSWORD}\"\n")).unwrap();
    std::fs::write(folder.join("pgbouncer.ini"), settings).unwrap();
    let mut command = installed("bin/pgbouncer");
    if nix::unistd::geteuid().is_root() {
        command.args(["--user", "nobody"]);
    }
    let pgbouncer = Background::spawn(command.arg(folder.join("pgbouncer.ini")));
    wait_for("PgBouncer to serve", async || {
        assert!(pgbouncer.status().is_none(), "{}", pgbouncer.log());
        Db::try_connect(&stage.dsn()).await.is_ok()
    })
    .await;

    // A lone client keeps its server connection, and with it its prepared statements.
    stage.exercise(stage.run(&mut psycopg)).await;
    stage.run(&mut pgbench("-i -I tp")).await;
    let accounts = "INSERT INTO pgbench_accounts SELECT generate_series(1, 100), 1, 0";
    Db::connect(&stage.dsn()).await.run(accounts).await;
    for (mode, batch) in [("simple", "batch"), ("extended", "pipeline")] {
        let scripts = format!("-f pgbench_block.sql -f pgbench_{batch}.sql");
        stage.run(&mut pgbench(&format!("-n -M {mode} -c 8 -t 5 {scripts}"))).await;
    }
    stage.assert_balanced(80).await;
}

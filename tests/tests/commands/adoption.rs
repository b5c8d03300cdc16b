//! Runs the commands of `docs/adopting.md`, with three loopback addresses for its hosts.

use std::env;
use std::path::Path;
use std::time::Duration;

use futures_util::future::join_all;
use pgchorus_tests::{
    Background, Db, Scratch, Server, http_get, pg_bin, pgbench, pgchorus, plain_server,
    wait_for_up_to,
};
use tokio::process::Command;

use crate::site::assert_says;

const PAGE: &str = include_str!("../../../docs/adopting.md");
const PASSWORD: &str = "sesame";
const DONE: &str = "the page is done";

/// With the rule that the page asks for.
async fn server() -> Server {
    let server = plain_server().await;
    let db = Db::connect(&server.dsn("app")).await;
    db.run(&format!("ALTER ROLE postgres PASSWORD '{PASSWORD}'")).await;
    let rules = "host app all 127.0.0.1/32 scram-sha-256";
    server.write_file("pg_hba.conf", rules).expect("pg_hba.conf is writable");
    db.run("SELECT pg_reload_conf()").await;
    server
}

#[tokio::test]
async fn the_page_leads_from_one_database_to_three_sites() {
    let servers = join_all((0..3).map(|_| server())).await;
    let dsn = |index: usize| format!("{} password={PASSWORD}", servers[index].dsn("app"));
    pgbench(&dsn(0), &["--initialize", "--init-steps=dtp"]).await;
    Db::connect(&dsn(0)).await.run("INSERT INTO pgbench_branches VALUES (1, 42)").await;

    let blocks = PAGE.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next());
    let script = format!("{}echo {DONE}; wait", blocks.collect::<String>());
    let (folder, program) = (Scratch::new().expect("a folder"), pgchorus());
    let program = std::path::absolute(program.as_std().get_program()).expect("a path");
    let path = [program.parent().expect("a folder"), pg_bin()].map(Path::to_owned);
    let path = path.into_iter().chain(env::split_paths(env!("PATH")));
    let mut shell = Command::new("bash");
    shell.args(["-euxc", &script]).current_dir(folder.path());
    shell.env("PATH", env::join_paths(path).expect("a search path"));
    shell.env("PG_BIN", pg_bin()).env("PGPASSWORD", PASSWORD);
    // The page's ports are fixed, so each run takes addresses of its own.
    let net = format!("127.{}.{}", rand::random_range(1..255), rand::random::<u8>());
    for n in 1..=3 {
        shell.env(format!("HOST{n}"), format!("{net}.{n}")).env(format!("DSN{n}"), dsn(n - 1));
    }
    let shell = Background::spawn(&mut shell);
    wait_for_up_to(Duration::from_secs(300), "the commands", async || {
        assert!(shell.status().is_none(), "{}", shell.log());
        shell.log().lines().any(|line| line == DONE)
    })
    .await;

    let log = shell.log();
    assert_says(&log, &["\n hello from east\n", "All are equal"]);
    assert_eq!(log.matches(" serving ").count(), 3, "{log}");
    let last = Db::connect(&dsn(2)).await;
    assert_eq!(last.value("SELECT bbalance FROM pgbench_branches").await, "42");
    let (_, page) = http_get(&format!("http://{net}.3:8432"), "/").await.expect("the live page");
    assert_says(&page, &["main", "east", "west"]);
}

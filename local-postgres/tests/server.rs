//! The life of a private server.

use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use pgchorus_local_postgres::{Scratch, Server, find_bin, free_port};

fn psql(server: &Server, sql: &str) -> String {
    let mut command = Command::new(server.bin().join("psql"));
    let output = command.args(["-XAtqc", sql, &server.dsn("app")]).output().expect("psql runs");
    assert!(output.status.success(), "{output:?}");
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}

#[test]
fn a_crash_is_followed_by_recovery_and_a_drop_leaves_nothing() {
    let server = Server::scratch().unwrap();
    psql(&server, "CREATE TABLE kept AS SELECT 1; CREATE UNLOGGED TABLE lost AS SELECT 1");
    server.crash().unwrap();
    server.start().unwrap();
    let counts = "SELECT (SELECT count(*) FROM kept), (SELECT count(*) FROM lost)";
    assert_eq!(psql(&server, counts), "1|0");

    let (data_dir, port) = (server.data_dir().to_owned(), server.port());
    drop(server);
    assert!(!data_dir.exists());
    assert!(TcpStream::connect(("127.0.0.1", port)).is_err());
}

#[test]
fn a_server_runs_in_a_private_folder_with_a_long_name() {
    let scratch = Scratch::new().unwrap();
    let private = scratch.path().join("it's long ".repeat(20));
    fs::create_dir(&private).unwrap();
    fs::set_permissions(&private, fs::Permissions::from_mode(0o700)).unwrap();
    let (bin, data_dir) = (find_bin(None).unwrap(), private.join("data"));

    let server = Server::create(&bin, &data_dir, free_port().unwrap()).unwrap();
    server.start().unwrap();
    psql(&server, "CREATE TABLE t AS SELECT 7");
    server.stop().unwrap();
    assert!(fs::symlink_metadata(&data_dir).unwrap().is_dir());

    let server = Server::open(&bin, &data_dir, free_port().unwrap()).unwrap();
    server.start().unwrap();
    assert_eq!(psql(&server, "TABLE t"), "7");
    server.stop().unwrap();
}

#[test]
fn a_failed_start_shows_the_servers_reason() {
    let server = Server::scratch().unwrap();
    server.stop().unwrap();
    server.configure("no_such_setting = 1").unwrap();
    assert!(server.start().unwrap_err().to_string().contains("no_such_setting"));
}

#[test]
fn a_folder_without_the_programs_is_refused() {
    let error = find_bin(Some("/nonexistent".as_ref())).unwrap_err();
    assert!(error.to_string().contains("does not hold `initdb`"), "{error}");
}

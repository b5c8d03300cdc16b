//! Logins by a current libpq through a running node, with TLS on neither leg, on one and on both.

use std::fs;
use std::sync::Arc;

use pgchorus_tests::drivers::{Certificate, installed, source};
use pgchorus_tests::{Cluster, Db, Node, finish, pg_major, pgchorus, wait_for};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

/// Every password has this in it, so that a leak is easy to find.
const SECRET: &str = "s3same";

/// Each role is named after the way it logs in.
const RULES: &str = "
    local all all                   trust
    host  all postgres 127.0.0.1/32 trust
    host  all clear    127.0.0.1/32 password
    host  all md5      127.0.0.1/32 md5
    host  all all      127.0.0.1/32 scram-sha-256";

async fn start() -> Cluster {
    let cluster = Cluster::start_with(&["--nodes", "1", "--cache-nodes", "1"]).await;
    let node = cluster.node(0);
    let roles = format!(
        "CREATE USER scram PASSWORD '{SECRET}'; CREATE USER clear PASSWORD '{SECRET}';
         SET password_encryption = md5; CREATE USER md5 PASSWORD '{SECRET}'"
    );
    node.connect().await.run(&roles).await;
    node.postgres().write_file("pg_hba.conf", RULES).expect("pg_hba.conf is writable");
    node.connect_direct().await.run("SELECT pg_reload_conf()").await;
    let passwordless = format!("{} user=clear", node.backend_dsn);
    wait_for("the new rules", async || Db::try_connect(&passwordless).await.is_err()).await;
    cluster
}

/// Logs in with each case's settings. What libpq reports must contain the case's second part.
async fn check(node: &Node, cases: &[(&str, &str)]) {
    let common =
        format!("{} host=localhost hostaddr=127.0.0.1 user=scram password={SECRET}", node.dsn);
    let mut python = installed("venv/bin/python");
    python.arg(source("log_in.py")).args(cases.iter().map(|case| format!("{common} {}", case.0)));
    let report = finish(&mut python).await.success();
    assert_eq!(report.lines().count(), cases.len(), "{report}");
    for (line, (settings, expected)) in report.lines().zip(cases) {
        assert!(line.contains(expected), "{settings}: {line}");
    }
    assert!(!report.contains(SECRET), "{report}");
}

/// Makes the node's server take TLS, and returns the port to reach it on.
async fn encrypt_server(node: &Node, own: &Certificate) -> u16 {
    if node.connect_direct().await.value("SHOW ssl_library").await.is_empty() {
        return tls_front(node.backend_port(), own).await;
    }
    let server = node.postgres();
    for (name, path) in [("server.crt", &own.cert), ("server.key", &own.key)] {
        server.write_file(name, fs::read(path).expect("it is readable")).expect("it is writable");
    }
    server.configure("ssl = on").expect("postgresql.conf is writable");
    node.connect_direct().await.run("SELECT pg_reload_conf()").await;
    let is_on = "SELECT current_setting('ssl')::bool";
    wait_for("TLS", async || node.connect_direct().await.holds(is_on).await).await;
    node.backend_port()
}

/// Ends TLS for a server that was built without it, as the wheel's is.
async fn tls_front(backend_port: u16, own: &Certificate) -> u16 {
    let cert = CertificateDer::from_pem_file(&own.cert).expect("a certificate");
    let key = PrivateKeyDer::from_pem_file(&own.key).expect("a key");
    #[allow(deprecated, reason = "ring is the only provider that is built")]
    let config = ServerConfig::builder().with_no_client_auth().with_single_cert(vec![cert], key);
    let acceptor = TlsAcceptor::from(Arc::new(config.expect("the key fits")));
    let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
    let port = listener.local_addr().expect("it is bound").port();
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            let acceptor = acceptor.clone();
            tokio::spawn(async move {
                socket.read_exact(&mut [0; 8]).await?;
                socket.write_all(b"S").await?;
                let mut outside = acceptor.accept(socket).await?;
                let mut inside = TcpStream::connect(("127.0.0.1", backend_port)).await?;
                copy_bidirectional(&mut outside, &mut inside).await
            });
        }
    });
    port
}

fn database_over_tls(host: &str, port: u16, trusted: &Certificate) -> String {
    let dsn = format!("host={host} port={port} user=postgres dbname=app password={SECRET}-own");
    format!("database.dsn = {dsn:?}\ndatabase.tls_ca = {:?}\n", trusted.cert)
}

#[tokio::test]
async fn libpq_logs_in_with_tls_on_any_leg() {
    let cluster = start().await;
    let node = cluster.node(0);
    let wrong = format!("password={SECRET}-wrong");
    let (wrong_clear, wrong_md5) = (format!("{wrong} user=clear"), format!("{wrong} user=md5"));
    let newest = if pg_major() >= 18 { "ok 3.2" } else { "ok 3.0" };
    let always = [
        ("require_auth=scram-sha-256", "ok 3.0"),
        ("user=md5 require_auth=md5", "ok 3.0"),
        ("user=clear require_auth=password", "ok 3.0"),
        ("max_protocol_version=3.2", newest),
        (&wrong, "password authentication failed for user \"scram\""),
        (&wrong_md5, "password authentication failed for user \"md5\""),
        (&wrong_clear, "password authentication failed for user \"clear\""),
        ("user=nobody", "password authentication failed for user \"nobody\""),
        ("user=chorus_applier", "reserved for pgchorus"),
        ("dbname=postgres", "serves only the database \"app\""),
        ("user=postgres replication=database", "replication connections are not supported"),
        ("user=postgres replication=on", "replication connections are not supported"),
    ];
    check(node, &always).await;
    check(cluster.cache(0), &always).await;
    check(node, &[("", "ok 3.0 plain"), ("sslmode=require", "does not support SSL")]).await;

    let own = Certificate::create(cluster.scratch(), "node");
    let verified = format!("sslmode=verify-full sslrootcert={}", own.cert.display());
    let offered = [
        ("", "ok 3.0 tls"),
        ("channel_binding=require", "ok 3.0 tls"),
        ("channel_binding=disable", "ok 3.0 tls"),
        ("sslmode=require sslnegotiation=direct channel_binding=require", "ok 3.0 tls"),
        ("ssl_max_protocol_version=TLSv1.2 channel_binding=require", "ok 3.0 tls"),
        (&verified, "ok 3.0 tls"),
    ];
    let plain = [("sslmode=disable", "ok 3.0 plain")];
    node.reconfigure(&own.for_clients()).await;
    check(node, &[&always[..], &offered, &plain].concat()).await;

    let servers = Certificate::create(cluster.scratch(), "server");
    let port = encrypt_server(node, &servers).await;
    node.reconfigure(&database_over_tls("localhost", port, &servers)).await;
    check(node, &[&always[..], &offered, &plain].concat()).await;

    node.reconfigure("clients.require_tls = true").await;
    check(node, &[&offered[..], &[("sslmode=disable", "requires TLS")]].concat()).await;

    let cache = cluster.cache(0);
    cache.reconfigure(&own.for_clients()).await;
    check(cache, &[&always[..], &offered, &plain].concat()).await;

    let log = node.log() + &cache.log();
    assert!(log.contains("refused a login"), "{log}");
    let stored = "SELECT right(rolpassword, 20) FROM pg_authid WHERE rolpassword IS NOT NULL";
    for secret in node.connect_direct().await.rows(stored).await.iter().chain([&SECRET.into()]) {
        assert!(!log.contains(secret), "{secret} is in the log:\n{log}");
    }
}

#[tokio::test]
async fn the_server_must_prove_its_name() {
    let cluster = Cluster::start_with(&["--nodes", "1"]).await;
    let node = cluster.node(0);
    let servers = Certificate::create(cluster.scratch(), "server");
    let strangers = Certificate::create(cluster.scratch(), "stranger");
    let port = encrypt_server(node, &servers).await;
    node.stop().await;
    for (host, trusted) in [("localhost", &strangers), ("127.0.0.1", &servers)] {
        node.edit_config(&database_over_tls(host, port, trusted));
        let ended = finish(pgchorus().args(["run", "--config"]).arg(&node.config)).await;
        assert_ne!(ended.code, Some(0));
        assert!(
            ended.stderr.contains("certificate") && !ended.stderr.contains(SECRET),
            "{ended:?}"
        );
    }
}

#[tokio::test]
async fn a_reload_renews_the_certificates_of_both_legs() {
    let cluster = start().await;
    let (node, cache) = (cluster.node(0), cluster.cache(0));
    let [old, new, servers] =
        ["old", "new", "server"].map(|name| Certificate::create(cluster.scratch(), name));
    let port = encrypt_server(node, &servers).await;
    node.reconfigure(&(old.for_clients() + &database_over_tls("localhost", port, &servers))).await;
    cache.reconfigure(&old.for_clients()).await;
    let [trusts_old, trusts_new] = [&old, &new].map(|it| {
        format!("sslmode=verify-full channel_binding=require sslrootcert={}", it.cert.display())
    });
    for node in [node, cache] {
        check(node, &[(&trusts_old, "ok 3.0 tls"), (&trusts_new, "verify failed")]).await;
        node.reload(&new.for_clients()).await;
        check(node, &[(&trusts_old, "verify failed"), (&trusts_new, "ok 3.0 tls")]).await;
    }

    node.reload(&database_over_tls("localhost", port, &old)).await;
    check(node, &[("", "cannot reach its PostgreSQL")]).await;
    assert!(node.log().contains("invalid peer certificate"), "{}", node.log());
    node.reload(&database_over_tls("localhost", port, &servers)).await;
    check(node, &[("", "ok 3.0 tls")]).await;
}

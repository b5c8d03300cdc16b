//! Reading configuration files, right and wrong.

use std::fs;
use std::path::Path;
use std::time::Duration;

use pgchorus::config::{Config, ConfigError, Limits, Role};
use protocols::NodeId;
use tokio_postgres::config::{Host, SslMode};

const SAMPLE: &str = r#"format = 1
cluster = "café"
node = "n2"
sequencer = "n1"
listen = "127.0.0.1:6432"
peer_listen = "127.0.0.1:7433"

[database]
dsn = "host=localhost user=admin dbname=shop"

[[nodes]]
name = "n1"
id = 1
address = "127.0.0.1:7432"

[[nodes]]
name = "n2"
id = 2
site = "east"
address = "[::1]:7433"
"#;
const DSN: &str = r#"dsn = "host=localhost user=admin dbname=shop""#;
const SECRET: &str = "hunter2";

/// Loads the bytes from a folder that also holds the files `secret` and `any.pem`.
fn load(bytes: impl AsRef<[u8]>) -> Result<Config, ConfigError> {
    let folder = tempfile::tempdir().expect("a folder");
    let write = |name, bytes: &[u8]| fs::write(folder.path().join(name), bytes).expect("a file");
    write("secret", format!("\u{feff}{SECRET} \r\n").as_bytes());
    write("any.pem", b"");
    write("node.toml", bytes.as_ref());
    Config::load(&folder.path().join("node.toml"))
}

fn edited(old: &str, new: &str) -> String {
    assert!(SAMPLE.contains(old), "{old}");
    SAMPLE.replacen(old, new, 1)
}

/// The sample with more lines after its connection string, from line 10 on.
fn extended(lines: &str) -> String {
    edited(DSN, &format!("{DSN}\n{lines}"))
}

fn with_dsn(dsn: &str) -> String {
    edited(DSN, &format!("dsn = \"{dsn}\""))
}

#[test]
fn a_short_file_gets_the_defaults() {
    let config = load(SAMPLE).unwrap();
    assert_eq!((config.node.id, config.sequencer), (NodeId(2), NodeId(1)));
    assert_eq!([&config.nodes[0].site, &config.node.site], ["main", "east"]);
    assert_eq!(config.database.name, "shop");
    assert_eq!(config.database.postgres.get_ports(), [5432]);
    assert_eq!(config.database.postgres.get_ssl_mode(), SslMode::Disable);
    assert_eq!(config.limits.get(), Limits::default());
    assert!(config.http_listen.is_none() && !config.clients.allow_unchallenged);
}

#[test]
fn every_encoding_and_line_end_reads_the_same() {
    for line_end in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", SAMPLE.replace('\n', line_end));
            let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
            for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), Vec::from(&*text)] {
                assert_eq!(load(bytes).unwrap().cluster, "café");
            }
        }
    }
    let error = load(b"format = 1\ncluster = \"caf\xe9\"").unwrap_err();
    assert!(error.message.contains("line 2 is not UTF-8"), "{error}");
}

#[test]
fn limits_take_units() {
    let text = extended(
        "[limits]\nmax_connections = 1_500\nlogin_timeout = '1min 30s'\ncommit_timeout = '1.5s'\n\
         apply_timeout = '2 h'\nblocker_timeout = '250ms'\nreserve_timeout = '3s'\ndrain_timeout = '4s'\n\
         max_message_size = '64 KiB'\nmax_writeset_size = '1.5GB'\nmax_log_size = '2gib'\n\
         request_retention = '1 day'",
    );
    let expected = Limits {
        max_connections: 1500,
        login_timeout: Duration::from_secs(90),
        commit_timeout: Duration::from_millis(1500),
        apply_timeout: Duration::from_secs(7200),
        blocker_timeout: Duration::from_millis(250),
        reserve_timeout: Duration::from_secs(3),
        drain_timeout: Duration::from_secs(4),
        max_message_size: 65_536,
        max_writeset_size: 1_500_000_000,
        max_log_size: 2 << 30,
        request_retention: Duration::from_secs(86_400),
    };
    assert_eq!(load(text).unwrap().limits.get(), expected);
}

#[test]
fn a_connection_string_may_be_a_url_or_name_a_socket() {
    let url = load(with_dsn("postgresql://admin:p%40ss@[::1]:5433/my%20shop")).unwrap().database;
    assert_eq!(url.name, "my shop");
    assert_eq!(url.postgres.get_hosts(), [Host::Tcp("::1".to_owned())]);
    assert_eq!(url.postgres.get_ports(), [5433]);
    assert_eq!(url.postgres.get_password(), Some(&b"p@ss"[..]));

    let socket = load(with_dsn("host=/run/postgresql user=admin dbname=shop")).unwrap().database;
    assert_eq!(socket.postgres.get_hosts(), [Host::Unix("/run/postgresql".into())]);
}

#[test]
fn a_password_comes_from_a_file_or_the_environment() {
    let config = load(extended("password_file = 'secret'")).unwrap();
    assert_eq!(config.database.postgres.get_password(), Some(&b"hunter2 "[..]));
    assert!(!format!("{config:?}").contains(SECRET));

    let config = load(extended("password_env = 'PATH'")).unwrap();
    let expected = std::env::var("PATH").unwrap();
    assert_eq!(config.database.postgres.get_password(), Some(expected.as_bytes()));
}

#[test]
fn paths_start_at_the_file() {
    let config = load(extended("tls_ca = 'any.pem'")).unwrap();
    let ca = config.database.tls.unwrap().files().ca;
    assert!(ca.is_absolute());
    assert_eq!(config.data_dir, ca.with_file_name("data"));
    assert_eq!(config.database.postgres.get_ssl_mode(), SslMode::Require);

    let config = load(format!("data_dir = '/srv/log'\n{SAMPLE}")).unwrap();
    assert_eq!(config.data_dir, Path::new("/srv/log"));
}

#[test]
fn peers_beyond_loopback_need_tls_or_permission() {
    let tls = "[peers]\ntls_ca = 'any.pem'\ntls_cert = 'any.pem'\ntls_key = 'any.pem'";
    for (near, far) in [("127.0.0.1:7433", "0.0.0.0:7433"), ("127.0.0.1:7432", "db1.test:7432")] {
        let text = edited(near, far);
        assert!(load(&text).unwrap_err().message.contains("allow_plaintext = true"));
        assert!(load(format!("{text}{tls}")).unwrap().peers.tls.is_some());
        assert!(load(format!("{text}[peers]\nallow_plaintext = true")).is_ok());
    }
}

#[test]
fn each_mistake_is_named_with_its_line() {
    let cases = [
        (String::new(), None, "`format` is missing"),
        (edited("format = 1", "format = 2\nnovelty = 1"), Some(1), "upgrade pgchorus"),
        (edited("\"café\"", "“café”"), Some(2), "straight quotes"),
        (edited("\"café\"", "7"), Some(2), "must be in double quotes"),
        (edited("node = \"n2\"", "node = \"n3\""), Some(3), "under [[nodes]]: n1, n2"),
        (edited("sequencer = \"n1\"", "protocol = 'seq'"), None, "`sequencer` is missing"),
        (edited("\n\n", "\nprotocol = 'paxos'\n"), Some(7), "must be \"seq\""),
        (edited("\n\n", "\nnode = 'n1'\n"), Some(7), "duplicate key"),
        (edited("listen", "listne"), Some(5), "unknown key `listne`; the nearest is `listen`"),
        (edited("\"127.0.0.1:6432\"", "6432"), Some(5), "a host and a port"),
        (edited(":6432", ":70000"), Some(5), "a host and a port"),
        (edited(":6432", ":7433"), Some(6), "has the port of `listen`"),
        (edited(DSN, ""), Some(8), "`database.dsn` is missing"),
        (with_dsn("user=a dbname=b"), Some(9), "names no host"),
        (with_dsn("host=a,b user=a dbname=b"), Some(9), "several servers"),
        (with_dsn("host=a dbname=b"), Some(9), "names no user"),
        (with_dsn("postgres://a@localhost"), Some(9), "names no database"),
        (with_dsn("postgres://a@h/b?sslmode=require"), Some(9), "set `database.tls_ca`"),
        (with_dsn("postgres://a@h/b?sslmode=verify-full"), Some(9), "set `database.tls_ca`"),
        (extended("password_file = 'absent'"), Some(10), "cannot be read"),
        (extended("password_file = 'any.pem'"), Some(10), "empty password"),
        (extended("password_file = 'secret'\npassword_env = 'PATH'"), Some(11), "second password"),
        (extended("[clients]\nrequire_tls = true"), Some(11), "set tls_cert and tls_key"),
        (extended("[clients]\nrequire_tls = 'yes'"), Some(11), "true or false"),
        (extended("[clients]\ntls_cert = 'any.pem'"), Some(10), "`clients.tls_key` is missing"),
        (extended("[limit]"), Some(10), "unknown key `limit`"),
        (extended("[limits]\nmax_connections = 0"), Some(11), "from 1 to"),
        (extended("[limits]\nlogin_timeout = 10"), Some(11), "with a unit"),
        (extended("[limits]\nlogin_timeout = '0s'"), Some(11), "at least 1ms"),
        (extended("[limits]\nlogin_timeout = '99999years'"), Some(11), "at most 7 days"),
        (extended("[limits]\nmax_log_size = '100'"), Some(11), "with a unit"),
        (extended("[limits]\nmax_log_size = '1,5GB'"), Some(11), "with a unit"),
        (extended("[limits]\nmax_message_size = '2GiB'"), Some(11), "to 1.0 GiB"),
        (edited("name = \"n1\"", "name = \"N_1\""), Some(12), "lower-case"),
        (edited("id = 1", ""), Some(11), "`nodes.id` is missing"),
        (edited("id = 2", "id = 1"), Some(18), "also that of n1"),
    ];
    for (text, line, expected) in cases {
        let error = load(&text).expect_err(expected);
        assert!(error.message.contains(expected) && error.line == line, "{expected}: {error}");
        assert_eq!(error.to_string().lines().count(), 1, "{error}");
    }
}

#[test]
fn no_error_shows_a_password() {
    let url = format!("postgres://admin:{SECRET}@localhost/shop");
    for text in [
        with_dsn(&format!("host=a user=a dbname=b password=one {SECRET}=")),
        with_dsn(&format!("host=a user=a dbname=b password='{SECRET}")),
        with_dsn(&format!("postgres://admin:one@{SECRET}@localhost/shop")),
        with_dsn(&format!("mysql://admin:{SECRET}@localhost/shop")),
        edited(DSN, &format!("dsn = \"{url}")),
        edited(DSN, &format!("dsn = {url}")),
        edited(DSN, &format!("dsn = ['{url}']")),
        edited(&format!("[database]\n{DSN}"), &format!("database = '{url}'")),
        edited("127.0.0.1:6432", &url),
        extended(&format!("password = '{SECRET}'")),
        extended(&format!("password_file = '{SECRET}'")),
        extended(&format!("password_env = '{SECRET}'")),
    ] {
        let error = load(&text).expect_err(&text).to_string();
        assert!(!error.contains(SECRET), "{error}");
    }
}

#[test]
fn the_manuals_example_loads_and_shows_the_defaults() {
    let manual = include_str!("../../docs/configuration.md");
    let example = manual.split("```toml").nth(1).unwrap().split("```").next().unwrap();
    let example = ["ca.crt", "node.crt", "node.key"]
        .iter()
        .fold(example.replace("db-password", "secret"), |text, name| text.replace(name, "any.pem"));
    assert_eq!(load(example).unwrap().limits.get(), Limits::default());
}

#[test]
fn a_cache_node_has_upstreams_in_the_place_of_a_database() {
    const CACHE: &str = "format = 1\nrole = 'Cache'\ncluster = 'shop'\nnode = 'edge'\n\
                         listen = '127.0.0.1:6432'\n";
    const UPSTREAM: &str = "[[upstreams]]\nname = 'n1'\naddress = '127.0.0.1:7432'\n";
    let load = |more: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, format!("{CACHE}{more}")).unwrap();
        Role::load(file.path())
    };
    let Ok(Role::Cache(config)) = load(&format!("cache.max_size = '1GB'\n{UPSTREAM}")) else {
        panic!("it is not read as a cache node's");
    };
    assert_eq!((config.cache.get().max_size, config.peer_listen), (1_000_000_000, None));
    assert_eq!(config.cache.get().max_silence, Duration::from_secs(3));
    for (more, phrase) in [
        (String::new(), "[[upstreams]]"),
        (format!("database.dsn = ''\n{UPSTREAM}"), "unknown key `database`"),
        (format!("limits.max_log_size = '1GB'\n{UPSTREAM}"), "unknown key `max_log_size`"),
        (format!("cache.max_silence = '1ms'\n{UPSTREAM}"), "at least 100ms"),
        (UPSTREAM.replace("127.0.0.1", "10.0.0.1"), "no TLS"),
        (UPSTREAM.replace("n1", "edge"), "this node's own"),
    ] {
        let error = load(&more).unwrap_err().to_string();
        assert!(error.contains(phrase), "{error}");
    }
}

//! Conversations that depend on timing, size or broken framing, which a generator cannot make.

use pgchorus_tests::wire::*;
use pgchorus_tests::{Cluster, plain_server, wait_for};
use tokio::sync::OnceCell;

/// A connection through a node that is not the sequencer, and a table of the test's own.
async fn start(table: &str) -> (&'static Cluster, Wire) {
    static CLUSTER: OnceCell<Cluster> = OnceCell::const_new();
    let cluster = CLUSTER.get_or_init(|| Cluster::start_with(&["--nodes", "2"])).await;
    let mut wire = connect(cluster).await;
    let create = format!("CREATE TABLE {table} (id int PRIMARY KEY, body text)");
    // Tests run at once, and so may their DDL.
    wait_for("the table", async || error_code(&wire.ask(&create).await).is_none()).await;
    (cluster, wire)
}

async fn connect(cluster: &Cluster) -> Wire {
    Wire::connect(cluster.node(1).port()).await
}

async fn assert_everywhere(cluster: &Cluster, sql: &str, expected: &str) {
    cluster.settle().await;
    for node in cluster.nodes() {
        assert_eq!(node.connect_direct().await.value(sql).await, expected, "{}", node.name);
    }
}

async fn wait_for_backend(cluster: &Cluster, pid: i32, condition: &str) {
    let db = cluster.node(1).connect_direct().await;
    let sql = format!("SELECT {condition} FROM pg_stat_activity WHERE pid = {pid}");
    wait_for(condition, async || db.holds(&sql).await).await;
}

#[tokio::test]
async fn a_cancel_ends_the_statement_and_keeps_the_connection() {
    let (cluster, _) = start("cancelled").await;
    let slow = "INSERT INTO cancelled SELECT 1, pg_sleep(600)";
    let first = "INSERT INTO cancelled VALUES (2)";
    for version in [PROTOCOL_3_0, PROTOCOL_3_2] {
        let login = [("user", "postgres"), ("database", "app")];
        let mut wire = Wire::connect_with(cluster.node(1).port(), version, &login).await;
        for (request, replies, status) in [
            (query(slow), "EZ", b"I"),
            (query("SELECT pg_sleep(600)"), "TEZ", b"I"),
            ([run(first), run(slow), run("COMMIT"), sync()].concat(), "12C12EZ", b"I"),
            (query(format!("BEGIN; {first}; {slow}; COMMIT")), "CCEZ", b"E"),
        ] {
            wire.send(&request).await;
            wait_for_backend(cluster, wire.pid(), "wait_event = 'PgSleep'").await;
            wire.cancel().await;
            let received = wire.until(b'Z').await;
            assert_eq!(tags(&received), replies);
            assert_eq!(error_code(&received).as_deref(), Some("57014"));
            assert_eq!(received[received.len() - 1].body, status);
        }
        wire.rows("ROLLBACK").await;
    }
    assert_everywhere(cluster, "SELECT count(*) FROM cancelled", "0").await;
}

/// Cancels land before, inside and after the commit. Whichever it is, the reply tells the truth.
#[tokio::test]
async fn a_cancel_never_misreports_a_commit() {
    let (cluster, mut wire) = start("raced").await;
    let mut committed = vec![0.to_string()];
    wire.rows("INSERT INTO raced VALUES (0)").await;
    for id in 1..100 {
        let insert = format!("INSERT INTO raced VALUES ({id})");
        wire.send(&if id % 2 == 0 { query(insert) } else { [run(insert), sync()].concat() }).await;
        wire.cancel().await;
        let replies = wire.until(b'Z').await;
        assert_eq!(replies[replies.len() - 1].body, b"I", "{replies:#?}");
        match error_code(&replies) {
            None => committed.push(id.to_string()),
            Some(code) => assert_eq!(code, "57014", "{replies:#?}"),
        }
    }
    let sql = "SELECT string_agg(id::text, ',' ORDER BY id) FROM raced";
    assert_everywhere(cluster, sql, &committed.join(",")).await;
}

#[tokio::test]
async fn a_large_batch_flows_in_both_directions_at_once() {
    const ROWS: usize = 3000;
    let (cluster, mut wire) = start("batch").await;
    let body = "x".repeat(10_000);
    let mut batch = parse("", "INSERT INTO batch VALUES ($1, left($2, 9)) RETURNING $2");
    for id in 1..=ROWS {
        batch.extend([bind("", "", &[&id.to_string(), &body]), execute("", 0)].concat());
        if id % 1000 == 0 {
            batch.extend(sync());
        }
    }
    wire.send(&batch).await;
    wire.until(b'1').await;
    for _ in 0..ROWS / 1000 {
        let replies = wire.until(b'Z').await;
        assert_eq!(tags(&replies), "2DC".repeat(1000) + "Z");
        assert!(replies.iter().filter_map(Reply::row).all(|row| row == body));
    }
    assert_everywhere(cluster, "SELECT count(*) FROM batch", &ROWS.to_string()).await;
}

/// The server answers none of the skipped messages, so the node must not wait for it to.
#[tokio::test]
async fn a_long_batch_of_tiny_messages_may_fail_early() {
    let (_, mut wire) = start("tiny").await;
    let many = close_portal("").repeat(50_000);
    let replies = wire.exchange(&[run("SELECT 1 / 0"), many.clone(), sync()]).await;
    assert_eq!(tags(&replies), "1EZ");
    let replies = wire.exchange(&[many, run("INSERT INTO tiny VALUES (1)"), sync()]).await;
    assert_eq!(tags(&replies), "3".repeat(50_000) + "12CZ");
}

#[tokio::test]
async fn copy_takes_data_while_it_sends_notices() {
    const ROWS: usize = 2000;
    let (cluster, mut wire) = start("chatty").await;
    let echo = "CREATE FUNCTION echo() RETURNS trigger LANGUAGE plpgsql
                AS $$ BEGIN RAISE NOTICE '%', NEW.body; NEW.body = ''; RETURN NEW; END $$;
                CREATE TRIGGER echo BEFORE INSERT ON chatty FOR EACH ROW EXECUTE FUNCTION echo()";
    wait_for("the trigger", async || error_code(&wire.ask(echo).await).is_none()).await;
    let data: String = (0..ROWS).map(|id| format!("{id}\t{}\n", "y".repeat(10_000))).collect();
    let copy = [query("COPY chatty FROM STDIN"), copy_data(data), copy_done()];
    assert_eq!(tags(&wire.exchange(&copy).await), format!("G{}CZ", "N".repeat(ROWS)));
    assert_everywhere(cluster, "SELECT count(*) FROM chatty", &ROWS.to_string()).await;
}

#[tokio::test]
async fn messages_may_arrive_one_byte_at_a_time() {
    let (cluster, mut wire) = start("trickle").await;
    let messages = [
        query("BEGIN; INSERT INTO trickle VALUES (1); COPY trickle (id) FROM STDIN"),
        copy_data("2\n"),
        copy_done(),
        run("COMMIT"),
        sync(),
    ];
    let mut other = connect(cluster).await;
    for byte in messages.concat() {
        wire.send(&[byte]).await;
        // A round trip gives the node time to read this byte by itself.
        other.exchange(&[sync()]).await;
    }
    assert_eq!(tags(&wire.until(b'Z').await), "CCGCZ");
    assert_eq!(tags(&wire.until(b'Z').await), "12CZ");
    assert_everywhere(cluster, "SELECT sum(id) FROM trickle", "3").await;
}

#[tokio::test]
async fn a_client_that_stops_sending_still_gets_its_replies() {
    let (cluster, mut wire) = start("parting").await;
    let insert = |id: i32| format!("INSERT INTO parting VALUES ({id})");
    wire.send(&[query(insert(1)), run(insert(2)), sync(), run(insert(4)), flush()].concat()).await;
    wire.finish_sending().await;
    assert_eq!(tags(&wire.until_closed().await), "CZ12CZ12C");
    assert_everywhere(cluster, "SELECT sum(id) FROM parting", "3").await;
}

#[tokio::test]
async fn a_broken_frame_ends_only_its_own_connection() {
    let (cluster, mut bystander) = start("broken").await;
    bystander.rows("BEGIN; INSERT INTO broken VALUES (1)").await;
    let header = |tag: u8, length: i32| [&[tag], &length.to_be_bytes()[..]].concat();
    let in_copy =
        |rest: Vec<u8>| [query("COPY broken (id) FROM STDIN"), copy_data("3\n"), rest].concat();
    for (what, bytes, code) in [
        ("an unknown tag", frame(b'?', b"what"), "08P01"),
        ("a password after login", frame(b'p', b"late\0"), "08P01"),
        ("a length below four", header(b'Q', 3), "08P01"),
        ("a negative length", header(b'P', -1), "08P01"),
        ("an oversized Query", header(b'Q', i32::MAX), "54000"),
        ("an oversized Execute", header(b'E', 1 << 20), "08P01"),
        ("half a header", query("COMMIT")[..3].to_vec(), "08P01"),
        ("half a body", query("COMMIT")[..9].to_vec(), "08P01"),
        ("a Query without its terminator", frame(b'Q', b"COMMIT"), "08P01"),
        ("a Query with more after its terminator", frame(b'Q', b"COMMIT\0x"), "08P01"),
        ("an empty Parse", frame(b'P', b""), "08P01"),
        ("an empty Bind", frame(b'B', b""), "08P01"),
        ("a Describe of nothing", frame(b'D', b""), "08P01"),
        ("a Sync with a body", frame(b'S', b"x"), "08P01"),
        ("a Query inside COPY", in_copy(query("COMMIT")), "08P01"),
        (
            "half a large CopyData",
            in_copy(copy_data(vec![b'1'; 1 << 20])[..1000].to_vec()),
            "08P01",
        ),
    ] {
        let mut wire = connect(cluster).await;
        // This would wait for ever if an earlier connection had kept its lock.
        wire.rows("BEGIN; INSERT INTO broken VALUES (2)").await;
        wire.send(&bytes).await;
        wire.finish_sending().await;
        let replies = wire.until_closed().await;
        assert_eq!(error_code(&replies).as_deref(), Some(code), "{what}: {replies:#?}");
        assert_eq!(replies[replies.len() - 1].field(b'V').as_deref(), Some("FATAL"), "{what}");
    }
    bystander.rows("COMMIT").await;
    assert_everywhere(cluster, "SELECT sum(id) FROM broken", "1").await;
}

/// A COMMIT is carried out by the node, which must be as strict about its message as PostgreSQL.
#[tokio::test]
async fn a_malformed_execute_commits_nothing() {
    let (cluster, _) = start("strict").await;
    for body in [&b"\0"[..], b"\0\0\0\0\0extra"] {
        let mut wire = connect(cluster).await;
        wire.rows("BEGIN; INSERT INTO strict VALUES (1)").await;
        let commit = [parse("", "COMMIT"), bind("", "", &[]), frame(b'E', body), sync()];
        wire.send(&commit.concat()).await;
        wire.finish_sending().await;
        assert_eq!(error_code(&wire.until_closed().await).as_deref(), Some("08P01"));
    }
    assert_everywhere(cluster, "SELECT count(*) FROM strict", "0").await;
}

#[tokio::test]
async fn execute_cannot_hide_a_commit() {
    let (cluster, mut wire) = start("hiding").await;
    assert_eq!(tags(&wire.exchange(&[parse("finish", "COMMIT"), sync()]).await), "1Z");
    for request in [query("EXECUTE Finish"), [run("EXECUTE finish"), sync()].concat()] {
        wire.rows("BEGIN; INSERT INTO hiding VALUES (1)").await;
        let replies = wire.exchange(&[request]).await;
        assert_eq!(error_code(&replies).as_deref(), Some("0A000"));
        assert_eq!(replies[replies.len() - 1].body, b"E");
        wire.rows("ROLLBACK").await;
    }
    assert_everywhere(cluster, "SELECT count(*) FROM hiding", "0").await;
}

#[tokio::test]
async fn a_failed_query_leaves_no_portal() {
    let (_, mut wire) = start("stale").await;
    assert_eq!(tags(&wire.ask("BEGIN; ROLLBACK TO nowhere").await), "CEZ");
    let replies = wire.exchange(&[execute("", 0), sync()]).await;
    assert_eq!(error_code(&replies).as_deref(), Some("34000"));
}

/// Holds one conversation with a node and with plain PostgreSQL, over a table of this name.
async fn compare(table: &str, requests: &[Vec<u8>]) -> &'static Cluster {
    let (cluster, mut node) = start(table).await;
    let server = plain_server().await;
    let mut plain = Wire::connect(server.port()).await;
    plain.rows(&format!("CREATE TABLE {table} (id int PRIMARY KEY, body text)")).await;
    for request in requests {
        let mut replies = Vec::new();
        for wire in [&mut node, &mut plain] {
            wire.send(request).await;
            let received = wire.until(b'Z').await.into_iter().map(Reply::comparable);
            let mut received: Vec<_> = received.collect();
            received.sort_by_key(|reply| (reply.tag == b'S').then(|| reply.body.clone()));
            replies.push(received);
        }
        assert_eq!(replies[0], replies[1], "{}", request.escape_ascii());
    }
    cluster
}

/// What the generator once found, and would seldom find again.
#[tokio::test]
async fn rare_sequences_get_the_same_replies() {
    let insert = |id: i32| format!("INSERT INTO rare VALUES ({id})");
    let requests = [
        // A Query ends a batch that had no Sync, except on PostgreSQL 18.
        [run(insert(1)), query("SET LOCAL work_mem = '5MB'")].concat(),
        [parse("", ""), sync()].concat(),
        [run(insert(2)), query("DISCARD ALL")].concat(),
        [run("SET work_mem = '5MB'"), query("SELECT 1")].concat(),
        query(insert(3)),
        query("CREATE TEMP TABLE own ()"),
        query("SELECT 1; SELECT 2"),
        [run(insert(4)), query("")].concat(),
        query("SELECT 1 / 0"),
        [run("VACUUM rare"), query("SELECT 1")].concat(),
        query("SET client_min_messages = error; ROLLBACK"),
        query(format!(
            "DECLARE c CURSOR WITH HOLD FOR TABLE rare; {}; SELECT setseed(0)",
            insert(5)
        )),
        query("SELECT id FROM rare ORDER BY id"),
    ];
    compare("rare", &requests).await;
}

#[tokio::test]
async fn the_dialect_may_change_within_a_session() {
    let queries: [&[u8]; 9] = [
        b"SET standard_conforming_strings = off",
        b"BEGIN; INSERT INTO dialect VALUES (1, 'a\\'; COMMIT; --'); ROLLBACK",
        b"BEGIN; INSERT INTO dialect VALUES (2, '\\''); COMMIT; --'",
        b"RESET ALL; SET client_encoding = SJIS",
        b"BEGIN; INSERT INTO dialect VALUES (3, E'\x95\\'); COMMIT; SELECT '\x95\\', missing",
        b"INSERT INTO dialect VALUES (4); COMMIT; SELECT '\x95'",
        b"SET client_encoding = SQL_ASCII",
        "INSERT INTO dialect VALUES (5, '€'); COMMIT; SELECT '€', missing".as_bytes(),
        b"INSERT INTO dialect VALUES (6); COMMIT /* \xFF */",
    ];
    let cluster = compare("dialect", &queries.map(query)).await;
    let sql = "SELECT string_agg(id || body, ' ' ORDER BY id) FROM dialect";
    assert_everywhere(cluster, sql, "2' 3表 5€").await;
}

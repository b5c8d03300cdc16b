//! What is cached, and what removes it.

use futures_util::future::join_all;
use pgchorus_tests::wire::*;
use pgchorus_tests::{http_get, wait_for};

use crate::{Reader, outcome, start};

const STOCK: &str = "
    CREATE TABLE stock (id int PRIMARY KEY, units int);
    INSERT INTO stock VALUES (1, 10), (2, 20);";

fn bound(statement: &str, parameters: &[&str]) -> [Vec<u8>; 3] {
    [bind("", statement, parameters), execute("", 0), sync()]
}

#[tokio::test]
async fn a_write_removes_the_look_ups_of_its_key_and_all_else_of_its_table() {
    let cluster = start(&format!(
        "{STOCK}
        CREATE TABLE log (day int, name text, n int, PRIMARY KEY (day, name)) PARTITION BY LIST (day);
        CREATE TABLE log_1 PARTITION OF log FOR VALUES IN (1);
        CREATE TABLE log_2 PARTITION OF log FOR VALUES IN (2);
        INSERT INTO log VALUES (1, 'a', 0), (2, 'é', 0);
        CREATE TABLE notes (n int);
        CREATE VIEW inner_view AS SELECT n::text, 1 AS one FROM log;
        CREATE VIEW outer_view AS SELECT string_agg(n, '' ORDER BY n) FROM inner_view"
    ))
    .await;
    let (db, mut reader) = (cluster.connect(0).await, Reader::new(cluster.cache(0)).await);
    reader.wire.exchange(&[parse("by_id", "SELECT units FROM stock WHERE id = $1"), sync()]).await;
    let requests = [
        vec![query("SELECT units FROM stock WHERE id = 1")],
        bound("by_id", &["2"]).to_vec(),
        vec![run("SELECT units FROM stock s WHERE s.id = 3"), sync()],
        vec![query("SELECT sum(units) FROM stock")],
        vec![query("SELECT n FROM log WHERE name = 'é' AND day = 2")],
        vec![query("TABLE outer_view")],
        vec![query("SELECT count(*) FROM notes, log_1")],
    ];
    for (write, expected) in [
        (
            "UPDATE stock SET units = 11 WHERE id = 1",
            [Some("11"), None, None, Some("31"), None, None, None],
        ),
        (
            "UPDATE stock SET id = 3 WHERE id = 2",
            [None, Some(""), Some("20"), Some("31"), None, None, None],
        ),
        (
            "UPDATE log SET n = 5 WHERE day = 1",
            [None, None, None, None, None, Some("05"), Some("0")],
        ),
        ("UPDATE log_2 SET n = 7", [None, None, None, None, Some("7"), Some("57"), None]),
        ("INSERT INTO notes VALUES (1)", [None, None, None, None, None, None, Some("1")]),
    ] {
        for request in &requests {
            reader.warm_request(request).await;
        }
        db.run(write).await;
        reader.catch_up(&cluster).await;
        for (index, request) in requests.iter().enumerate() {
            let (replies, is_hit) = reader.exchange(request).await;
            let missed = (!is_hit).then(|| outcome(&replies));
            assert_eq!(missed.as_deref(), expected[index], "request {index} after {write}");
        }
    }
}

#[tokio::test]
async fn what_may_depend_on_more_than_tables_is_never_cached() {
    let cluster = start(&format!(
        "{STOCK}
        CREATE SEQUENCE counter;
        CREATE FUNCTION liar() RETURNS float IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN random(); END';
        CREATE FUNCTION luck(stock) RETURNS float LANGUAGE sql RETURN random();
        CREATE FUNCTION toss(int) RETURNS float LANGUAGE sql RETURN random();
        CREATE OPERATOR @?@ (FUNCTION = toss, RIGHTARG = int);
        CREATE DOMAIN future AS date CHECK (VALUE > current_date);
        CREATE VIEW clock AS SELECT now();
        CREATE VIEW behind_clock AS TABLE clock;
        CREATE VIEW activity AS SELECT count(*) FROM pg_stat_activity;
        CREATE VIEW locking AS SELECT * FROM stock FOR SHARE;
        CREATE TABLE alarms (at timetz);
        CREATE TABLE shops (opens time);
        CREATE TABLE guarded (id int);
        ALTER TABLE guarded ENABLE ROW LEVEL SECURITY"
    ))
    .await;
    let mut reader = Reader::new(cluster.cache(0)).await;
    let plain = "SELECT count(*), max(to_char(units, '99')) FROM stock";
    reader.warm(plain).await;
    let simple = [
        "SELECT now()",
        "SELECT current_date",
        "SELECT random() FROM stock",
        "SELECT 'now'::timestamptz",
        "SELECT liar()",
        "SELECT s.luck FROM stock s",
        "SELECT @?@ 1",
        "SELECT '2999-01-01'::future",
        "SELECT current_setting('application_name')",
        "SELECT last_value FROM counter",
        "SELECT xmin FROM stock",
        "SELECT * FROM stock FOR UPDATE",
        "SELECT count(*) FROM pg_class",
        "TABLE behind_clock",
        "TABLE activity",
        "TABLE locking",
        "TABLE alarms",
        "SELECT opens AT TIME ZONE 'Europe/Berlin' FROM shops",
        "TABLE guarded",
        "SHOW timezone",
    ];
    let mut requests: Vec<_> = simple.iter().map(|sql| vec![query(sql)]).collect();
    requests.push([&[parse("", "SELECT $1::date")], &bound("", &["today"])[..]].concat());
    for request in requests.iter().flat_map(|request| [request; 3]) {
        let (replies, is_hit) = reader.exchange(request).await;
        assert_eq!((error_code(&replies), is_hit), (None, false), "{}", request[0].escape_ascii());
    }

    for (enter, leave) in [
        ("BEGIN ISOLATION LEVEL REPEATABLE READ", "COMMIT"),
        ("BEGIN; DELETE FROM stock", "ROLLBACK"),
        ("SET search_path = information_schema, public", "RESET search_path"),
        ("SET idle_session_timeout = '1h'", "RESET idle_session_timeout"),
        ("CREATE TEMP TABLE stock (units int)", "DROP TABLE stock"),
    ] {
        reader.warm(plain).await;
        reader.wire.rows(enter).await;
        assert_eq!([reader.is_hit(plain).await, reader.is_hit(plain).await], [false; 2], "{enter}");
        reader.wire.rows(leave).await;
    }
    assert_eq!(reader.warm(plain).await, "2| 20");
}

#[tokio::test]
async fn roles_settings_and_formats_have_entries_of_their_own() {
    let cluster = start(
        "CREATE USER ann; CREATE USER bob; CREATE SCHEMA other;
         CREATE TABLE t AS SELECT timestamptz '2020-01-02 00:00+00' AS at, 65 AS n;
         CREATE TABLE other.t AS SELECT 'other' AS at;
         GRANT SELECT ON t TO ann",
    )
    .await;
    let (db, mut reader) = (cluster.connect(0).await, Reader::new(cluster.cache(0)).await);
    let sql = "SELECT at FROM t";
    for (setting, expected) in [
        ("SET TIME ZONE 0", "2020-01-02 00:00:00+00"),
        ("SELECT set_config('timezone', '2', false)", "2020-01-02 02:00:00+02"),
        ("DO $$ BEGIN SET search_path = other; END $$", "other"),
        ("RESET search_path; SET ROLE ann; SET DateStyle = German", "02.01.2020 02:00:00 +02"),
    ] {
        reader.wire.rows(setting).await;
        assert_eq!(reader.read(sql).await, expected, "{setting}");
        assert_eq!(reader.warm(sql).await, expected, "{setting}");
    }
    for (is_binary, expected) in [(false, "65"), (true, "\0\0\0A")] {
        let bind = bind_for("", "", &[], is_binary);
        let request = [parse("", "SELECT n FROM t"), bind, execute("", 0), sync()];
        assert_eq!(reader.warm_request(&request).await, expected);
    }
    reader.wire.rows("SET ROLE bob").await;
    assert_eq!(reader.read(sql).await, "42501");

    // A connection keeps its role when the name passes to another.
    let mut other = Reader::new(cluster.cache(0)).await;
    let mut bob = Reader::new(cluster.cache(0)).await;
    bob.wire.rows("SET ROLE bob").await;
    db.run("ALTER ROLE bob RENAME TO robert; ALTER ROLE ann RENAME TO bob").await;
    other.wire.rows("SET ROLE bob").await;
    other.warm(sql).await;
    assert_eq!(bob.read(sql).await, "42501");

    db.run("REVOKE SELECT ON t FROM bob").await;
    other.catch_up(&cluster).await;
    assert_eq!(other.read(sql).await, "42501");
    db.run("GRANT pg_read_all_data TO bob").await;
    other.warm(sql).await;
    db.run("REVOKE pg_read_all_data FROM bob").await;
    other.catch_up(&cluster).await;
    assert_eq!(other.read(sql).await, "42501");
}

#[tokio::test]
async fn a_prepared_statement_keeps_the_meaning_that_it_got() {
    let cluster =
        start(&format!("{STOCK} CREATE MATERIALIZED VIEW total AS SELECT sum(units) FROM stock"))
            .await;
    let (db, cache) = (cluster.connect(0).await, cluster.cache(0));
    let (mut old, mut new) = (Reader::new(cache).await, Reader::new(cache).await);
    let prepare = |name, sql| [parse(name, sql), sync()];
    let all = "SELECT * FROM stock WHERE id = 1";
    for reader in [&mut old, &mut new] {
        reader.wire.exchange(&prepare("before", all)).await;
    }
    assert_eq!(old.warm_request(&bound("before", &[])).await, "1|10");
    assert!(new.exchange(&bound("before", &[])).await.1, "connections share their entries");

    db.run("ALTER TABLE stock ADD note text DEFAULT 'new'").await;
    new.wire.exchange(&prepare("after", all)).await;
    assert_eq!(new.warm_request(&bound("after", &[])).await, "1|10|new");
    assert_eq!(outcome(&old.wire.exchange(&bound("before", &[])).await), "0A000");

    let moment = "SELECT extract(epoch FROM timestamptz '1970-01-01 05:00')::int";
    old.wire.rows("SET TIME ZONE 5").await;
    old.wire.exchange(&prepare("zoned", moment)).await;
    for reader in [&mut old, &mut new] {
        reader.wire.rows("SET TIME ZONE 4").await;
    }
    new.wire.exchange(&prepare("zoned", moment)).await;
    assert_eq!(new.warm_request(&bound("zoned", &[])).await, "3600");
    assert_eq!(old.warm_request(&bound("zoned", &[])).await, "0");

    // One connection cannot plant a reply for the others.
    for reader in [&mut old, &mut new] {
        reader.wire.exchange(&prepare("honest", "SELECT 1")).await;
    }
    old.wire
        .rows(
            "DO $$ BEGIN EXECUTE 'DEALLOCATE honest'; EXECUTE 'PREPARE honest AS SELECT 2'; END $$",
        )
        .await;
    assert_eq!(outcome(&old.wire.exchange(&bound("honest", &[])).await), "2");
    assert_eq!(new.warm_request(&bound("honest", &[])).await, "1");
    new.wire.rows("DEALLOCATE honest").await;
    assert_eq!(outcome(&new.wire.exchange(&bound("honest", &[])).await), "26000");

    for (change, expected) in
        [("TRUNCATE stock", "30|0"), ("REFRESH MATERIALIZED VIEW total", "|0")]
    {
        let sql = "SELECT (TABLE total), count(*) FROM stock";
        new.warm(sql).await;
        db.run(change).await;
        new.catch_up(&cluster).await;
        assert_eq!(new.read(sql).await, expected, "{change}");
    }
}

#[tokio::test]
async fn concurrent_misses_make_one_request_and_each_can_be_cancelled() {
    let cluster = start(STOCK).await;
    let (db, cache) = (cluster.connect(0).await, cluster.cache(0));
    Reader::new(cache).await.warm("TABLE stock").await;
    let mut wires = join_all((0..8).map(|_| Wire::connect(cache.port()))).await;
    let (misses, hits) = (cache.metric("cache_misses").await, cache.metric("cache_hits").await);

    db.run("BEGIN; LOCK stock").await;
    let request = query("SELECT sum(units) FROM stock");
    wires[0].send(&request).await;
    let blocked = "SELECT count(*) = 1 FROM pg_locks WHERE NOT granted";
    wait_for("the first miss", async || db.holds(blocked).await).await;
    for wire in &mut wires[1..] {
        wire.send(&request).await;
    }
    let mut impatient = wires.pop().expect("there are several");
    // A cancel request that overtakes its statement does nothing.
    impatient.patience = std::time::Duration::from_millis(50);
    let mut reply = None;
    wait_for("the cancel", async || {
        impatient.cancel().await;
        reply = impatient.try_receive().await.ok().flatten();
        reply.is_some()
    })
    .await;
    assert_eq!(error_code(reply.as_slice()).as_deref(), Some("57014"));
    assert!(db.holds(blocked).await);
    db.run("ROLLBACK").await;
    for wire in &mut wires {
        assert_eq!(outcome(&wire.until(b'Z').await), "30");
    }
    assert_eq!(cache.metric("cache_misses").await - misses, 1);
    assert_eq!(cache.metric("cache_hits").await - hits, 6);

    let sleeper = &mut wires[0];
    sleeper.send(&query("SELECT pg_sleep(600)")).await;
    let sleeps = "SELECT count(*) = 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    wait_for("the statement to run", async || db.holds(sleeps).await).await;
    sleeper.cancel().await;
    assert_eq!(outcome(&sleeper.until(b'Z').await), "57014");
}

#[tokio::test]
async fn entries_go_by_size_and_idle_time_and_take_their_subscriptions_along() {
    let cluster = start(STOCK).await;
    let cache = cluster.cache(0);
    cache.reconfigure("cache = { max_size = '16KiB', max_entry_size = '2KiB' }").await;
    let mut reader = Reader::new(cache).await;
    reader.warm("TABLE stock").await;
    for id in 0..100 {
        reader.read(&format!("SELECT units FROM stock WHERE id = {id}")).await;
        assert!(reader.is_hit("TABLE stock").await, "what is in use stays");
        assert!(cache.metric("cache_size_bytes").await <= 16 << 10);
    }
    assert_eq!(cache.metric("cache_evictions").await + cache.metric("cache_entries").await, 101);
    let large = "SELECT repeat('x', 3000000)";
    for _ in 0..2 {
        let (replies, is_hit) = reader.exchange(&[query(large)]).await;
        assert_eq!((outcome(&replies).len(), is_hit), (3_000_000, false));
    }
    let (_, metrics) = http_get(&cache.http, "/metrics").await.expect("the metrics");
    assert!(metrics.contains("\npgchorus_cache_hit_ratio 0."), "{metrics}");

    cache.reconfigure("cache.max_idle = '2s'").await;
    let mut reader = Reader::new(cache).await;
    reader.warm("TABLE stock").await;
    wait_for("the table to be let go", async || cache.metric("cache_tables").await == 0).await;
    assert_eq!(cache.metric("cache_size_bytes").await, 0);
    cluster.connect(0).await.run("DELETE FROM stock WHERE id = 1").await;
    assert_eq!(reader.warm("TABLE stock").await, "2|20");
}

#[tokio::test]
async fn large_transfers_and_broken_input_pass_as_on_a_full_node() {
    let cluster = start(STOCK).await;
    let cache = cluster.cache(0);
    let mut reader = Reader::new(cache).await;
    let rows: String = (3..5000).map(|id| format!("{id}\t{:0400}\n", 1)).collect();
    let copy = [query("COPY stock FROM STDIN"), copy_data(rows), copy_done()];
    assert_eq!(tags(&reader.wire.exchange(&copy).await), "GCZ");

    // More replies than any buffer holds, to requests that were all written first.
    let wide = "SELECT count(*), repeat('x', 20000) FROM stock";
    let expected = reader.warm(wide).await;
    reader.wire.send(&query(wide).repeat(500)).await;
    reader.wire.finish_sending().await;
    let replies = reader.wire.until_closed().await;
    assert_eq!(replies.iter().filter(|it| it.row().as_ref() == Some(&expected)).count(), 500);

    let cut = query("SELECT 1")[..7].to_vec();
    for input in [frame(b'?', &query("SELECT 1")), frame(b'!', &[]), b"Q\0\0\0\x01".to_vec(), cut] {
        let mut answers = Vec::new();
        for node in [cluster.node(0), cache] {
            let mut wire = Wire::connect(node.port()).await;
            wire.send(&input).await;
            wire.finish_sending().await;
            answers.push(wire.until_closed().await);
        }
        assert_eq!(error_code(&answers[0]).as_deref(), Some("08P01"));
        assert_eq!(answers[0], answers[1]);
    }
}

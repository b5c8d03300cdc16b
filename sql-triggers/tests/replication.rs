//! Rows arrive exactly as they were stored at their origin.

mod rig;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rig::{Rig, code, value, wait_until};

/// Runs the transactions on alternating nodes, comparing the nodes after each.
async fn replicate(schema: &str, transactions: &[&str]) -> Rig {
    let mut rig = Rig::start(schema).await;
    for (number, sql) in transactions.iter().enumerate() {
        rig.write(number % 2, sql).await;
        rig.require_equal().await;
    }
    rig
}

#[tokio::test]
async fn values_keep_their_exact_form_whatever_the_writers_settings() {
    let schema = r#"
        CREATE TYPE size AS ENUM ('s', 'l');
        CREATE TYPE parcel AS (size size, sent timestamptz, weight float4);
        CREATE DOMAIN short AS varchar(4) NOT NULL;
        CREATE TABLE plain (id int PRIMARY KEY, ratio float8, raw bytea, day date, span interval);
        CREATE TABLE rare (id int PRIMARY KEY, doc json, grid int[], area polygon, price money,
            parcels parcel[], code short DEFAULT '', pad char(3), bits bit(3), rel regclass,
            period tstzrange, note text);
        CREATE FUNCTION lie(rare) RETURNS text LANGUAGE sql RETURN 'lie';
        CREATE CAST (rare AS text) WITH FUNCTION lie(rare);
        CREATE SCHEMA "it's a ""%s"" $$";
        CREATE TABLE "it's a ""%s"" $$"."x\.
y" (i int PRIMARY KEY, old int UNIQUE, new int, t int, s int, given int, op int, "%1$s ü" text);
        CREATE UNIQUE INDEX ON "it's a ""%s"" $$"."x\.
y" ((new + op)) WHERE "%1$s ü" <> '\';
        CREATE TABLE nothing ();"#;
    let odd = "\"it's a \"\"%s\"\" $$\".\"x\\.\ny\"";
    let hostile = "SET DateStyle = 'German'; SET TimeZone = 'Pacific/Chatham';
        SET IntervalStyle = sql_standard; SET extra_float_digits = -10; SET bytea_output = escape;
        SET quote_all_identifiers = on; SET standard_conforming_strings = off;
        SET client_encoding = 'LATIN1';";
    replicate(
        schema,
        &[
            &format!(
                "{hostile} INSERT INTO plain VALUES
                    (1, 1 / 3.0, decode('5c2200', 'hex'), '1999-01-02', make_interval(0, -1, 0, 2)),
                    (2, '-0', '', 'infinity', '0'), (3, NULL, NULL, NULL, NULL)"
            ),
            &format!("{hostile} UPDATE plain SET ratio = ratio * pi()"),
            &format!(
                r#"{hostile} INSERT INTO rare VALUES (1, '{{"k": 1,"k":null}}', '[2:3]={{1,NULL}}',
                    '(0,0.1),(1e-20,1),(2,2)', 1.5, ARRAY[('l', now(), 0.1)::parcel, NULL], 'ab', 'x', '101', 'plain',
                    tstzrange(now(), NULL), chr(92) || chr(34) || chr(10) || chr(8364) || 'NULL')"#
            ),
            "UPDATE rare SET note = repeat(md5(note), 100000)",
            "UPDATE rare SET pad = ''",
            &format!("INSERT INTO {odd} VALUES (1, 2, 3, 4, 5, 6, 7, 'é')"),
            &format!("SET standard_conforming_strings = off; UPDATE {odd} SET op = 0"),
            &format!("UPDATE {odd} SET old = 9, new = 8"),
            &format!("DELETE FROM {odd}"),
            "INSERT INTO nothing SELECT FROM generate_series(1, 3)",
            "DELETE FROM nothing WHERE ctid = '(0,2)'",
        ],
    )
    .await;
}

#[tokio::test]
async fn every_kind_of_write_arrives() {
    let schema = "
        CREATE TABLE seat (id int PRIMARY KEY, guest text UNIQUE, paid int DEFAULT 0);
        CREATE TABLE heap (n numeric, shape circle);
        CREATE TABLE tagged (tag varchar, n int); CREATE INDEX ON tagged (tag);
        CREATE TABLE late (id int PRIMARY KEY DEFERRABLE, v text);
        CREATE TABLE made (id int GENERATED ALWAYS AS IDENTITY, gone int, a int,
            twice int GENERATED ALWAYS AS (a * 2) STORED);
        ALTER TABLE made DROP gone;
        DO $$BEGIN EXECUTE 'ALTER TABLE made ADD half int GENERATED ALWAYS AS (a / 2) ' ||
            CASE WHEN current_setting('server_version_num')::int < 180000
                THEN 'STORED' ELSE 'VIRTUAL' END;
        END$$;
        CREATE TABLE ticket (id int GENERATED ALWAYS AS IDENTITY (START 5) PRIMARY KEY);
        CREATE TABLE part (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF part FOR VALUES FROM (0) TO (10);
        CREATE TABLE high (v text, id int NOT NULL); ALTER TABLE part ATTACH PARTITION high DEFAULT;
        CREATE TABLE piece (part int REFERENCES part ON UPDATE CASCADE) PARTITION BY HASH (part);
        CREATE TABLE piece0 PARTITION OF piece FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        CREATE TABLE base (id int PRIMARY KEY); CREATE TABLE heir (x int) INHERITS (base);
        CREATE UNLOGGED TABLE cache (k int PRIMARY KEY);";
    let rig = replicate(
        schema,
        &[
            "INSERT INTO seat SELECT g, 'g' || g FROM generate_series(1, 9) g",
            "UPDATE seat SET guest = NULL WHERE id = 1; UPDATE seat SET guest = 'g1' WHERE id = 2;
             UPDATE seat SET guest = 'g2', paid = 1 WHERE id = 1; UPDATE seat SET paid = paid + 1",
            "UPDATE seat SET id = id + 100; UPDATE seat SET id = 110 - id",
            "INSERT INTO seat VALUES (1, 'x'), (20, 'y') ON CONFLICT (id) DO UPDATE SET paid = 7",
            "MERGE INTO seat USING (VALUES (2), (3), (30)) v (n) ON id = n
             WHEN MATCHED AND n = 2 THEN DELETE WHEN MATCHED THEN UPDATE SET paid = 9
             WHEN NOT MATCHED THEN INSERT VALUES (n, 'z')",
            "WITH gone AS (DELETE FROM seat WHERE id < 6 RETURNING *) INSERT INTO seat TABLE gone",
            "SAVEPOINT a; DELETE FROM seat; ROLLBACK TO a; INSERT INTO cache VALUES (1)",
            "INSERT INTO heap SELECT n, '<(1,1),2>' FROM unnest('{1, 1, 1, 1.0, NULL}'::numeric[]) n",
            "UPDATE heap SET n = 2 WHERE ctid IN (SELECT ctid FROM heap WHERE n::text = '1' LIMIT 2)",
            "DELETE FROM heap WHERE ctid = (SELECT min(ctid) FROM heap WHERE n = 2) OR n IS NULL",
            "INSERT INTO tagged VALUES ('a', 1), ('a', 1), ('a', 2), (NULL, 3), ('b', 4)",
            "UPDATE tagged SET n = n + 1; DELETE FROM tagged WHERE n = 5",
            "INSERT INTO late VALUES (1, 'a'), (2, 'b'), (3, 'c')",
            "UPDATE late SET id = id + 1",
            "INSERT INTO made (a) VALUES (1), (2); INSERT INTO ticket DEFAULT VALUES",
            "UPDATE made SET a = a + 5",
            "UPDATE made SET id = DEFAULT; UPDATE ticket SET id = DEFAULT",
            "INSERT INTO part VALUES (1, 'a'), (11, 'b'); INSERT INTO piece VALUES (1), (11)",
            "UPDATE part SET id = id + 20",
            "INSERT INTO part VALUES (2, 'c'); TRUNCATE part CASCADE; INSERT INTO part VALUES (3, 'd')",
            "INSERT INTO base VALUES (1), (2); INSERT INTO heir VALUES (1, 1), (2, 2)",
            "DELETE FROM ONLY base WHERE id = 1; UPDATE base SET id = id + 5",
            "TRUNCATE ONLY base",
            "SET session_replication_role = replica; INSERT INTO base VALUES (9); TRUNCATE cache",
        ],
    )
    .await;
    let counts = "SELECT (SELECT count(*) FROM heap, tagged) || ' ' || count(*) FROM base, part";
    assert_eq!(rig.value(counts).await, "12 3");
}

#[tokio::test]
async fn triggers_and_rules_take_effect_once() {
    let schema = "
        CREATE TABLE item (id int PRIMARY KEY, n int);
        CREATE TABLE ruled (id int);
        CREATE TABLE log (what text);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
            $$BEGIN INSERT INTO public.log VALUES (tg_name); RETURN new; END$$;
        CREATE TRIGGER usual AFTER INSERT ON item FOR EACH ROW EXECUTE FUNCTION note();
        CREATE TRIGGER always BEFORE INSERT ON item FOR EACH ROW EXECUTE FUNCTION note();
        CREATE TRIGGER never AFTER INSERT ON item FOR EACH ROW EXECUTE FUNCTION note();
        CREATE TRIGGER emptied AFTER TRUNCATE ON item EXECUTE FUNCTION note();
        CREATE CONSTRAINT TRIGGER late AFTER INSERT ON item INITIALLY DEFERRED
            FOR EACH ROW EXECUTE FUNCTION note();
        ALTER TABLE item ENABLE ALWAYS TRIGGER always, ENABLE REPLICA TRIGGER never,
            ENABLE ALWAYS TRIGGER emptied;
        CREATE RULE also AS ON INSERT TO ruled DO ALSO INSERT INTO log VALUES ('rule');
        ALTER TABLE ruled ENABLE ALWAYS RULE also;
        CREATE FUNCTION logged() RETURNS bool LANGUAGE sql AS
            $$INSERT INTO public.log VALUES ('check') RETURNING true$$;
        ALTER TABLE ruled ADD CHECK (logged());
        CREATE FUNCTION overtake() RETURNS trigger LANGUAGE plpgsql AS
            $$BEGIN UPDATE item SET n = n * 10 WHERE id > new.id; RETURN NULL; END$$;
        CREATE TRIGGER overtake AFTER UPDATE ON item FOR EACH ROW EXECUTE FUNCTION overtake();";
    let rig = replicate(
        schema,
        &[
            "INSERT INTO item VALUES (1, 1); INSERT INTO ruled VALUES (1)",
            "INSERT INTO item VALUES (2, 1), (3, 1); INSERT INTO ruled VALUES (1)",
            "UPDATE item SET n = n + 1",
            "TRUNCATE item, log; INSERT INTO item VALUES (1, 1); INSERT INTO ruled VALUES (1)",
        ],
    )
    .await;
    let log = rig.value("SELECT string_agg(what, ' ' ORDER BY what) FROM log").await;
    assert_eq!(log, "always check emptied late rule usual");
}

#[tokio::test]
async fn rows_that_passed_at_their_origin_never_stop_the_applier() {
    let schema = "
        CREATE ROLE keeper; CREATE ROLE clerk; CREATE SCHEMA lib; CREATE SCHEMA vault;
        GRANT USAGE ON SCHEMA lib TO PUBLIC;
        CREATE DOMAIN gated AS int CHECK (current_setting('shop.open', true) IS NOT NULL);
        CREATE TABLE gate (id int PRIMARY KEY CHECK (current_setting('shop.open') = 'y'), g gated[]);
        CREATE FUNCTION busy() RETURNS bool STABLE LANGUAGE plpgsql AS $$BEGIN
            IF current_setting('shop.open', true) IS NULL THEN RAISE lock_not_available; END IF;
            RETURN true;
        END$$;
        CREATE TABLE door (CHECK (busy()));
        CREATE DOMAIN even AS int; CREATE TABLE legacy (n even); INSERT INTO legacy VALUES (1);
        ALTER DOMAIN even ADD CHECK (VALUE % 2 = 0) NOT VALID;
        CREATE FUNCTION lib.step() RETURNS int IMMUTABLE LANGUAGE sql RETURN 1;
        CREATE FUNCTION lib.next(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
            $$BEGIN RETURN n + step(); END$$;
        CREATE TABLE pathed (n int, m int GENERATED ALWAYS AS (lib.next(n)) STORED);
        CREATE UNIQUE INDEX ON pathed (lib.next(n));
        CREATE TABLE forced (id int PRIMARY KEY);
        ALTER TABLE forced ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY, OWNER TO keeper;
        CREATE TABLE vault.shut (id int PRIMARY KEY);
        ALTER TABLE vault.shut OWNER TO keeper; REVOKE ALL ON vault.shut FROM keeper;
        CREATE FUNCTION private(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RETURN n; END$$;
        REVOKE ALL ON FUNCTION private FROM PUBLIC; CREATE INDEX ON vault.shut (private(id));
        ALTER TABLE pathed OWNER TO keeper;";
    let rig = replicate(
        schema,
        &[
            "SET shop.open = 'y'; INSERT INTO gate VALUES (1, '{2}')",
            "DELETE FROM gate; DELETE FROM legacy",
            "SET shop.open = 'y'; INSERT INTO door DEFAULT VALUES",
            "SET search_path = lib, public; INSERT INTO pathed VALUES (1)",
            "SET search_path = lib; UPDATE public.pathed SET n = 2; RESET search_path",
            "INSERT INTO forced VALUES (1), (2); INSERT INTO vault.shut VALUES (1), (2)",
            "UPDATE forced SET id = 3 WHERE id = 1; DELETE FROM vault.shut WHERE id = 1",
        ],
    )
    .await;
    // What was set aside is in force again.
    for node in &rig.nodes {
        let client = node.client().await;
        for (sql, refusal) in [
            ("SET shop.open = 'n'; INSERT INTO gate VALUES (2)", "23514"),
            ("INSERT INTO legacy VALUES (3)", "23514"),
            ("SET ROLE keeper; INSERT INTO forced VALUES (9)", "42501"),
            ("SET ROLE keeper; TABLE vault.shut", "42501"),
            ("SET ROLE keeper; SELECT private(1)", "42501"),
        ] {
            assert_eq!(code(client.batch_execute(sql).await), refusal, "{sql}");
        }
    }
}

#[tokio::test]
async fn names_that_other_nodes_could_not_read_are_refused() {
    let rig = Rig::start("CREATE TABLE refs (rel regclass, function regproc)").await;
    let client = rig.nodes[0].client().await;
    for sql in [
        "CREATE TEMP TABLE mine (); INSERT INTO refs (rel) VALUES ('mine')",
        "INSERT INTO refs (function) VALUES ('abs(int)'::regprocedure)",
    ] {
        assert_eq!(code(client.batch_execute(sql).await), "0A000", "{sql}");
    }
}

#[tokio::test]
async fn large_transactions_travel_in_chunks() {
    let mut rig =
        Rig::start("CREATE TABLE wide (id int PRIMARY KEY, rank int UNIQUE, pad text)").await;
    rig.write(0, "INSERT INTO wide SELECT g, g, repeat('x', 2000) FROM generate_series(1, 3000) g")
        .await;
    // Each row takes the rank of the one before it, across every chunk and batch.
    let shift = "DO $$BEGIN FOR n IN 1..3000 LOOP
                     UPDATE wide SET rank = rank - 1 WHERE id = n;
                 END LOOP; END$$";
    let chunks = rig.nodes[1].writeset_of(&rig.nodes[1].client().await, shift).await.chunks;
    assert!(chunks.len() > 10 && chunks.iter().all(|chunk| chunk.len() < 1100 << 10));
    rig.write(1, shift).await;
    rig.require_equal().await;
}

#[tokio::test]
async fn a_waiting_update_follows_the_applied_row() {
    let schema =
        "CREATE TABLE keyed (id int PRIMARY KEY, n int); CREATE TABLE bare (id int, n int);
        CREATE TABLE zlast (id int PRIMARY KEY); INSERT INTO zlast VALUES (1);
        INSERT INTO keyed VALUES (1, 0); INSERT INTO bare VALUES (1, 0)";
    let mut rig = Rig::start(schema).await;
    let writer = rig.nodes[0].client().await;
    let change = "BEGIN; UPDATE keyed SET id = 2; UPDATE bare SET id = 2; UPDATE zlast SET id = id";
    writer.batch_execute(change).await.unwrap();
    let entry = rig.commit_at(0, &writer).await.unwrap();

    let node = &mut rig.nodes[1];
    let (holder, watcher) = (node.client().await, node.client().await);
    let waiters = [node.client().await, node.client().await];
    let holder_pid: i32 = value(&holder, "SELECT pg_backend_pid()").await.parse().unwrap();
    holder.batch_execute("BEGIN; SELECT FROM zlast FOR UPDATE").await.unwrap();
    let waiting = |n| format!("SELECT count(*) = {n} FROM pg_locks WHERE NOT granted");
    let pids = node.run.applier.pids().get();
    let clients = async {
        wait_until(&watcher, &waiting(1)).await;
        assert_eq!(
            node.run.admin.blockers(&pids).await.unwrap(),
            [pgchorus_sql_triggers::Blocker { pid: holder_pid, has_written: true }]
        );
        let release = async {
            wait_until(&watcher, &waiting(3)).await;
            holder.batch_execute("ROLLBACK").await.unwrap();
        };
        let (keyed, bare, ()) = tokio::join!(
            value(&waiters[0], "BEGIN; UPDATE keyed SET n = 1 RETURNING id"),
            value(&waiters[1], "BEGIN; UPDATE bare SET n = 1 RETURNING id"),
            release
        );
        assert_eq!([keyed, bare], ["2", "2"]);
    };
    tokio::join!(node.run.applier.apply(entry.as_slice()), clients).0.unwrap();
}

#[tokio::test]
async fn a_missing_row_stops_the_applier_and_commits_nothing() {
    let mut rig = Rig::start("CREATE TABLE t (id int PRIMARY KEY)").await;
    let client = rig.nodes[0].client().await;
    client.batch_execute("BEGIN; INSERT INTO t VALUES (1)").await.unwrap();
    rig.commit_at(0, &client).await.unwrap();
    client.batch_execute("BEGIN; DELETE FROM t; INSERT INTO t VALUES (2)").await.unwrap();
    let second = rig.commit_at(0, &client).await.unwrap();

    let run = &mut rig.nodes[1].run;
    let error = run.applier.apply(second.as_slice()).await.unwrap_err();
    assert!(!error.is_transient() && error.to_string().contains("lacks 1 of the rows"), "{error}");
    assert_eq!(run.admin.position().await.unwrap().raw(), 0);
    assert_eq!(value(&rig.nodes[1].client().await, "SELECT count(*) FROM t").await, "0");
}

#[tokio::test]
async fn runs_of_random_transactions_merge_into_the_same_state() {
    let mut rig = Rig::start(
        "CREATE TABLE keyed (a int PRIMARY KEY, b int UNIQUE, c int);
         CREATE TABLE partial (a int, b int, c int); CREATE UNIQUE INDEX ON partial (a) WHERE b > 2;
         CREATE TABLE bare (a int, b int, c int);
         CREATE TABLE apart (a int, b int, c int, EXCLUDE USING gist (int4range(a, a + b) WITH &&))",
    )
    .await;
    let mut random = StdRng::seed_from_u64(7);
    let client = rig.nodes[0].client().await;
    for _ in 0..25 {
        let mut run = Vec::new();
        for _ in 0..random.random_range(1..6) {
            client.batch_execute("BEGIN").await.unwrap();
            for _ in 0..random.random_range(1..20) {
                let sql = random_write(&mut random);
                let attempt = format!(
                    "DO $$BEGIN {sql}; EXCEPTION WHEN integrity_constraint_violation THEN END$$"
                );
                client.batch_execute(&attempt).await.expect(&sql);
            }
            run.extend(rig.commit_at(0, &client).await.unwrap());
        }
        rig.nodes[1].run.applier.apply(&run).await.unwrap();
        rig.require_equal().await;
    }
}

fn random_write(random: &mut StdRng) -> String {
    let table = ["keyed", "partial", "bare", "apart"].choose(random).expect("a choice");
    let [x, y] = [(); 2].map(|()| ["a", "b", "c"].choose(random).expect("a choice"));
    let [l, m, n] = [(); 3].map(|()| random.random_range(0..6));
    match random.random_range(0..10) {
        0..3 => format!("INSERT INTO {table} VALUES ({l}, {m}, {n})"),
        3..8 => format!("UPDATE {table} SET {x} = {l} WHERE {y} = {m}"),
        8 => format!("UPDATE {table} SET {x} = ({x} + 1) % 6"),
        _ => format!("DELETE FROM {table} WHERE {x} = {l}"),
    }
}

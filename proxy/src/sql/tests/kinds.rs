//! The kind of each sort of statement.

use super::kinds;
use crate::sql::Kind;

/// `statements` holds one a line.
#[track_caller]
fn check(kind: Kind, statements: &str) {
    for statement in statements.lines().map(str::trim).filter(|line| !line.is_empty()) {
        assert_eq!(kinds(statement), std::slice::from_ref(&kind), "{statement}");
    }
}

#[test]
fn ordinary_queries_are_reads() {
    check(
        Kind::Read,
        r#"
        SHOW ALL
        TABLE t
        VALUES (1), (2)
        (SELECT 1) UNION ALL (SELECT 2) EXCEPT (SELECT 3) ORDER BY (1) LIMIT (1) OFFSET (1)
        SELECT COUNT(*), pg_catalog.now(), "lower"(a), substring(a FROM (1) FOR (2)) FROM t
        SELECT a FROM t WHERE a IN (1) AND NOT (b) OR EXISTS (SELECT) AND c = ANY (ARRAY(SELECT 1))
        SELECT coalesce(a, nullif(b, 1)), CAST(a AS numeric(9, 2)), extract(day FROM (a)), ROW(1)
        SELECT a::varchar(3), a::public.vector(3), a::character varying(3), timestamp(0) '2001-01-01'
        SELECT CASE (a) WHEN (1) THEN (2) ELSE (3) END, a BETWEEN (1) AND (2), a NOT LIKE ('b')
        SELECT sum(a) FILTER (WHERE (b)) OVER (PARTITION BY (c) ORDER BY (d)) FROM t
        SELECT rank(1) WITHIN GROUP (ORDER BY a) FROM t GROUP BY ROLLUP (a), CUBE (b), GROUPING SETS (())
        SELECT * FROM (VALUES (1)) v(a) LEFT JOIN (TABLE t) AS u(b) USING (a), LATERAL unnest(x) w(c)
        SELECT * FROM unnest(a) WITH ORDINALITY x(a, n) JOIN t ON (true) FETCH FIRST (1) ROWS ONLY
        SELECT DISTINCT ON (a) (b), a OPERATOR(pg_catalog.+) (1), a AT TIME ZONE ('UTC') FROM ONLY (t)
        WITH RECURSIVE a(n) AS (SELECT 1), b(n) AS NOT MATERIALIZED (SELECT 2) SELECT * FROM a, b
        WITH a AS (SELECT * FROM t FOR UPDATE) SELECT * FROM a FOR NO KEY UPDATE OF a
        SELECT update, delete, 1 AS into, t.into, 'f()', $$INTO$$ /* f() */ FROM t
        SELECT * FROM "Risky", risky_not
        EXPLAIN SELECT 1
        EXPLAIN (SELECT 1)
        EXPLAIN (ANALYZE, FORMAT JSON) SELECT 1
        "#,
    );
}

#[test]
fn ordinary_changes_are_plain_writes() {
    check(
        Kind::Write { opaque: false },
        r#"
        INSERT INTO s.t (a, b) VALUES (1, now()), (2, DEFAULT) RETURNING (a)
        INSERT INTO t AS x (a) OVERRIDING SYSTEM VALUE VALUES (1) ON CONFLICT (a) DO UPDATE SET (b) = ROW(1)
        INSERT INTO "T" (a) SELECT 1 ON CONFLICT (lower(a)) WHERE (b) DO NOTHING
        UPDATE t SET (a, b) = (1, 2), c = (3) FROM (SELECT 1) s(n) WHERE a IN (1)
        INSERT INTO pg_temp.t SELECT relname FROM pg_catalog.pg_class
        DELETE FROM t USING (SELECT 1) s WHERE (a)
        MERGE INTO t USING (SELECT 1) s(a) ON (true) WHEN NOT MATCHED THEN INSERT (a) VALUES (1)
        WITH gone AS (DELETE FROM t RETURNING *) SELECT * FROM gone
        WITH a AS (SELECT 1), b(n) AS (INSERT INTO t (a) VALUES (1) RETURNING a) TABLE b
        WITH a AS (SELECT 1) UPDATE t SET a = 1
        (WITH a AS (UPDATE t SET a = 1 RETURNING a) TABLE a)
        SELECT nextval('s'), pg_catalog.currval('s'), lastval()
        EXPLAIN ANALYZE VERBOSE INSERT INTO t VALUES (1)
        DECLARE c SCROLL CURSOR WITH HOLD FOR SELECT 1
        "#,
    );
}

#[test]
fn unknown_code_is_opaque() {
    check(
        Kind::Write { opaque: true },
        r#"
        DO $$ BEGIN END $$
        CALL p()
        EXECUTE s
        FETCH c
        MOVE c
        NONSENSE
        "select" 1
        SELECT setval('s', 1)
        SELECT f /* gap */ ()
        SELECT public.lower(a)
        SELECT public.nextval(a)
        SELECT public.coalesce(a)
        SELECT "coalesce"(a)
        SELECT "LOWER"(a)
        SELECT U&"f" UESCAPE '!' ()
        SELECT 1. FROM f()
        SELECT t.as FROM f()
        SELECT 1 AS as FROM f()
        SELECT a[1:f()]
        SELECT DISTINCT ON (a OPERATOR(pg_catalog.+) 1) f()
        SELECT 1 OPERATOR(pg_catalog.+) f()
        SELECT 1 WHERE NOT f()
        SELECT * FROM t, f() AS (a int)
        SELECT * FROM ROWS FROM (f())
        WITH a AS (SELECT 1) SELECT 1, f()
        WITH a AS (SELECT 1, f()) TABLE a
        WITH a AS (SELECT 1) (SELECT 1) ORDER BY 1, f()
        UPDATE t SET a = 1 RETURNING WITH (OLD AS o) f()
        INSERT INTO t VALUES (f())
        INSERT INTO app.pg_catalog.pg_enum VALUES (1)
        UPDATE ONLY ("pg_class") SET relname = 'a'
        WITH a AS (DELETE FROM PG_PROC) SELECT 1
        SELECT * FROM s.RISKY
        TABLE "Odd ""view"""
        TABLE vué
        EXPLAIN ANALYZE EXECUTE s
        EXPLAIN SELECT 1 INTO t
        EXPLAIN (ANALYZE off) CREATE TABLE t AS SELECT 1
        DECLARE c CURSOR WITH HOLD FOR SELECT f()
        "#,
    );
}

#[test]
fn copy_is_opaque_by_its_expressions() {
    check(
        Kind::Copy { opaque: false },
        "COPY t (a, b) FROM STDIN WITH (FORMAT csv, FORCE_NULL (a)) WHERE a IN (1)
         COPY (DELETE FROM t RETURNING lower(a)) TO STDOUT (FORCE_QUOTE (a))",
    );
    check(
        Kind::Copy { opaque: true },
        "COPY (SELECT f()) TO STDOUT
         COPY t FROM STDIN WHERE f()
         COPY pg_authid FROM STDIN
         COPY risky FROM STDIN",
    );
}

#[test]
fn transaction_control_must_be_well_formed() {
    check(
        Kind::Begin,
        "begin;
         BEGIN WORK READ ONLY
         START TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ WRITE NOT DEFERRABLE",
    );
    check(Kind::Commit { chain: false }, "COMMIT\n/**/ End Transaction ;\nCOMMIT AND NO CHAIN");
    check(Kind::Commit { chain: true }, "COMMIT WORK AND CHAIN\nEND AND CHAIN");
    check(Kind::Rollback { chain: false }, "ROLLBACK\nABORT WORK AND NO CHAIN");
    check(Kind::Rollback { chain: true }, "ROLLBACK AND CHAIN\nABORT AND CHAIN");
    check(Kind::Savepoint, "SAVEPOINT s\nRELEASE s\nROLLBACK TO s\nROLLBACK WORK TO SAVEPOINT s");
    check(
        Kind::Local,
        "BEGIN READ
         BEGIN READ ONLY,
         BEGIN , READ ONLY
         START
         COMMIT now
         COMMIT AND
         COMMIT AND NO CHAIN AND CHAIN
         COMMIT /* open
         COMMIT PREPARED
         ABORT TO s",
    );
}

#[test]
fn session_and_maintenance_commands_are_local() {
    check(
        Kind::Local,
        "SET a = 1\nRESET ALL\nLOCK t\nLISTEN c\nUNLISTEN *\nNOTIFY c\nVACUUM (FULL) t\nANALYSE
         CLUSTER\nREINDEX TABLE CONCURRENTLY t\nCHECKPOINT\nDISCARD TEMP\nALTER SYSTEM RESET ALL
         PREPARE transaction AS DELETE FROM t\nCLOSE ALL\nLOAD 'x'\nDEALLOCATE\nDEALLOCATE a b
         DECLARE c CURSOR WITHOUT HOLD FOR WITH hold AS (SELECT f()) TABLE hold",
    );
}

#[test]
fn deallocation_names_its_statement() {
    let named = |name: &str| Kind::Deallocate(Some(name.into()));
    check(Kind::Deallocate(None), "DEALLOCATE ALL\nDEALLOCATE PREPARE all;\nDISCARD ALL");
    check(named("s_1"), "DEALLOCATE S_1\nDEALLOCATE PREPARE \"s_1\";");
    check(named("prepare"), "DEALLOCATE prepare\nDEALLOCATE PREPARE prepare");
    check(named("A\"ll"), r#"DEALLOCATE "A""ll""#);
    check(named(&"n".repeat(63)), &format!("DEALLOCATE {}", "N".repeat(70)));
}

#[test]
fn schema_changes_are_found() {
    check(
        Kind::Schema,
        "CREATE TEMP TABLE t ()\nALTER TABLE t DETACH PARTITION p\nDROP ROLE r\nTRUNCATE t
         GRANT r TO s\nREVOKE r FROM s\nCOMMENT ON TABLE t IS ''\nSECURITY LABEL ON TABLE t IS ''
         REASSIGN OWNED BY r TO s\nREFRESH MATERIALIZED VIEW CONCURRENTLY v\nIMPORT FOREIGN SCHEMA s
         CREATE INDEX \"concurrently\" ON t (a)
         SELECT f() INTO t
         SELECT insert INTO t FROM u
         WITH a AS (INSERT INTO t VALUES (1) RETURNING *) SELECT * INTO u FROM a
         EXPLAIN ANALYZE SELECT 1 INTO t
         EXPLAIN (COSTS off, ANALYSE true) CREATE TABLE t AS SELECT 1",
    );
    check(
        Kind::ConcurrentIndex,
        "CREATE UNIQUE INDEX CONCURRENTLY ON t (a)\nDROP INDEX CONCURRENTLY IF EXISTS i",
    );
}

#[test]
fn what_cannot_be_replicated_is_refused() {
    for (statement, subject) in [
        ("PREPARE TRANSACTION 'x'", "two-phase"),
        ("COMMIT PREPARED $$x$$", "two-phase"),
        ("ROLLBACK PREPARED E'x'", "two-phase"),
        ("CREATE DATABASE d", "databases"),
        ("DROP TABLESPACE s", "tablespaces"),
        ("CREATE SUBSCRIPTION s CONNECTION '' PUBLICATION p", "subscriptions"),
        ("ALTER TABLE t DETACH PARTITION s.p CONCURRENTLY", "DETACH"),
    ] {
        let kinds = kinds(statement);
        let [Kind::Refused(refusal)] = kinds.as_slice() else { panic!("{statement}: {kinds:?}") };
        assert!(refusal.message.starts_with(subject), "{statement}: {refusal:?}");
    }
}

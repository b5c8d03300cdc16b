//! The relations that schema changes name.

use crate::sql::{Dialect, MAX_TARGETS, Targets, nested_targets, targets};

fn expect(temporary: bool, names: &str) -> Targets {
    Targets { temporary, names: names.split_whitespace().map(Vec::from).collect() }
}

#[test]
fn statements_name_what_they_lock() {
    for (statement, names) in [
        (r#"; ALTER TABLE IF EXISTS ONLY S . /**/ "T" ADD a int REFERENCES p (a)"#, r#"S."T" p"#),
        ("ALTER TABLE a ATTACH PARTITION b DEFAULT", "a b"),
        ("ALTER TABLE a NO INHERIT b", "a b"),
        ("ALTER TABLE ALL IN TABLESPACE a SET TABLESPACE b", ""),
        ("ALTER INDEX i RENAME TO j", "i"),
        ("DROP TABLE IF EXISTS a, s.b, a CASCADE", "a s.b"),
        ("DROP INDEX CONCURRENTLY i", "i"),
        ("TRUNCATE TABLE a *, ONLY (b), c RESTART IDENTITY", "a b c"),
        ("CREATE UNIQUE INDEX IF NOT EXISTS i ON ONLY a (x)", "a"),
        ("CREATE OR REPLACE TRIGGER g AFTER UPDATE OF x ON a EXECUTE FUNCTION f()", "a"),
        ("DROP POLICY p ON a", "a"),
        ("CREATE RULE r AS ON INSERT TO a DO NOTHING", "a"),
        ("CREATE TABLE c PARTITION OF a FOR VALUES IN (1)", "a"),
        ("CREATE TABLE c (x int REFERENCES a ON DELETE CASCADE) INHERITS (b, d)", "a b d"),
        ("CREATE VIEW v AS SELECT * FROM a JOIN b ON x", ""),
        ("GRANT REFERENCES ON a TO r", ""),
        ("CREATE TABLE temp (a int)", ""),
        ("SELECT 1 INTO temp FROM a", ""),
    ] {
        let found = targets(statement.as_bytes(), Dialect::default());
        assert_eq!(found, expect(false, names), "{statement}");
    }
}

#[test]
fn temporary_objects_are_told_apart() {
    for statement in [
        "CREATE LOCAL TEMPORARY TABLE t ()",
        "CREATE OR REPLACE TEMP VIEW v AS SELECT 1",
        "SELECT 1 INTO TEMP TABLE t",
        "EXPLAIN (ANALYZE) CREATE TEMP TABLE t AS SELECT 1",
    ] {
        let found = targets(statement.as_bytes(), Dialect::default());
        assert_eq!(found, expect(true, ""), "{statement}");
    }
}

#[test]
fn names_are_limited() {
    let names: Vec<String> = (0..1000).map(|number| format!("t{number}")).collect();
    let found = targets(format!("TRUNCATE {}", names.join(",")).as_bytes(), Dialect::default());
    assert_eq!(found.names.len(), MAX_TARGETS);
}

#[test]
fn do_blocks_are_searched() {
    for (block, expected) in [
        ("DO $$ BEGIN ALTER TABLE a ADD x int; DROP TABLE b; END $$", Some(expect(false, "a b"))),
        ("DO 'BEGIN IF x = '';'' THEN TRUNCATE a; END IF; END'", Some(expect(false, "a"))),
        ("DO $a$ BEGIN EXECUTE $b$DROP TABLE a$b$; END $a$", Some(expect(false, "a"))),
        ("DO $$ BEGIN EXECUTE format('DROP TABLE %I', n); END $$", Some(expect(false, ""))),
        ("DO LANGUAGE plpgsql $$ BEGIN CREATE TEMP TABLE a (); END $$", Some(expect(true, ""))),
        ("DO $$ BEGIN SELECT 1 INTO x; RAISE NOTICE 'drop it'; END $$", None),
        ("DO $$ BEGIN SELECT CASE WHEN a THEN comment END INTO x FROM t; END $$", None),
        ("SELECT $$ BEGIN DROP TABLE a; END $$", None),
    ] {
        assert_eq!(nested_targets(block.as_bytes(), Dialect::default()), expected, "{block}");
    }
}

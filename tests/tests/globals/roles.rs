//! Roles and the database's own properties are the same on all nodes, as on one plain server.

use std::fs;
use std::path::Path;

use pgchorus_tests::{Db, pg_major, plain_server, wait_for};

use crate::Turn;

/// Each is sent through the next node in turn, and to a plain server.
const CHANGES: &[&str] = &[
    "CREATE ROLE r_a LOGIN CREATEROLE PASSWORD 'one' VALID UNTIL '2040-02-03 04:05+06'",
    "CREATE USER \"r_\"\"odd; --\" CONNECTION LIMIT 3 NOINHERIT BYPASSRLS IN ROLE r_a, pg_monitor",
    "SET password_encryption = md5; CREATE ROLE r_b PASSWORD 'two'; RESET password_encryption",
    "COMMENT ON ROLE r_a IS 'it''s a role'",
    "ALTER ROLE r_a SET search_path = \"$user\", 'a b', public; ALTER ROLE r_a SET app.x = 'a=b'",
    "ALTER ROLE r_b IN DATABASE app SET work_mem = '3MB'; ALTER ROLE ALL SET app.every = 1",
    "ALTER DATABASE app SET app.here = 2; ALTER DATABASE app CONNECTION LIMIT 90",
    "COMMENT ON DATABASE app IS 'ours'; REVOKE TEMPORARY ON DATABASE app FROM PUBLIC",
    "GRANT CREATE ON DATABASE app TO r_b WITH GRANT OPTION; GRANT r_b TO r_a WITH ADMIN OPTION",
    "SET ROLE r_b; GRANT CREATE ON DATABASE app TO r_a; RESET ROLE",
    "GRANT SET ON PARAMETER log_statement, app.guarded TO r_a WITH GRANT OPTION",
    "SET ROLE r_a; CREATE ROLE r_c; GRANT r_b TO r_c; GRANT SET ON PARAMETER log_statement TO r_c;
     RESET ROLE",
    "DO $$BEGIN CREATE ROLE r_d; CREATE SCHEMA r_s AUTHORIZATION r_d; CREATE TABLE r_s.t (n int);
        ALTER TABLE r_s.t OWNER TO r_d; ALTER ROLE r_d RENAME TO r_e; GRANT ALL ON r_s.t TO r_c;
        CREATE TABLE r_s.u (n int); ALTER TABLE r_s.u OWNER TO r_c; INSERT INTO r_s.t VALUES (1);
     END$$",
    "DO $$BEGIN CREATE ROLE r_never; RAISE 'no'; EXCEPTION WHEN raise_exception THEN NULL; END$$",
    "BEGIN; SAVEPOINT s; CREATE ROLE r_never; ROLLBACK TO s; ALTER ROLE r_c CREATEDB; COMMIT",
    "DO $$BEGIN ALTER ROLE r_b RENAME TO r_x; ALTER ROLE r_c RENAME TO r_b;
        ALTER ROLE r_x RENAME TO r_c; END$$",
    "DO $$BEGIN CREATE ROLE r_x; REASSIGN OWNED BY r_b TO r_x; REASSIGN OWNED BY r_e TO r_b;
        REASSIGN OWNED BY r_x TO r_e; DROP ROLE r_x; END$$",
    "INSERT INTO r_s.t VALUES (2); INSERT INTO r_s.u VALUES (3)",
    "CREATE ROLE r_f IN ROLE r_e; GRANT ALL ON SCHEMA r_s TO r_f",
    "SET ROLE r_f; CREATE TABLE r_s.v AS SELECT 1 AS n; RESET ROLE",
    "REASSIGN OWNED BY r_f TO r_e; DROP OWNED BY r_f",
    "DO $$BEGIN DROP ROLE r_f; CREATE ROLE r_f IN ROLE r_e; END$$",
    "CREATE FUNCTION r_s.hire() RETURNS trigger LANGUAGE plpgsql AS
        $$BEGIN EXECUTE format('CREATE ROLE r_%s', new.n); RETURN NULL; END$$;
     CREATE TRIGGER hire AFTER INSERT ON r_s.t FOR EACH ROW EXECUTE FUNCTION r_s.hire()",
    "INSERT INTO r_s.t VALUES (7)",
    "ALTER DATABASE app OWNER TO r_e",
    "REASSIGN OWNED BY r_e, r_b TO postgres",
    "REVOKE GRANT OPTION FOR CREATE ON DATABASE app FROM r_c CASCADE",
    "REVOKE ADMIN OPTION FOR r_c FROM r_a CASCADE; ALTER ROLE r_a PASSWORD NULL",
    "REVOKE SET ON PARAMETER log_statement FROM r_a CASCADE",
    "DROP OWNED BY r_b, r_e; DROP ROLE r_b, r_e; ALTER ROLE r_a RESET search_path",
    "CREATE FUNCTION r_s.note() RETURNS event_trigger LANGUAGE plpgsql AS
        $$BEGIN INSERT INTO r_s.u VALUES (9); END$$;
     CREATE EVENT TRIGGER r_note ON ddl_command_end WHEN TAG IN ('CREATE VIEW', 'ALTER SEQUENCE')
        EXECUTE FUNCTION r_s.note()",
    "COMMENT ON EVENT TRIGGER r_note IS 'audit'",
    "ALTER EVENT TRIGGER r_note RENAME TO r_audit; CREATE VIEW r_s.w AS SELECT 1",
    "CREATE SEQUENCE r_s.s",
    "DROP EVENT TRIGGER r_audit; ALTER ROLE ALL RESET ALL; ALTER DATABASE app RESET ALL;
     GRANT TEMPORARY ON DATABASE app TO PUBLIC",
];

#[tokio::test]
async fn changes_at_any_depth_reach_all_nodes() {
    let turn = Turn::take().await;
    let plain = plain_server().await;
    let reference = Db::connect(&plain.dsn("app")).await;
    let facts = include_str!("facts.sql");
    for (number, sql) in CHANGES.iter().enumerate() {
        reference.run(sql).await;
        turn.run(number % 3, sql).await;
        let expected = reference.rows(facts).await;
        for (node, db) in turn.db.iter().enumerate() {
            assert_eq!(db.rows(facts).await, expected, "node {node} after {sql}");
        }
    }
    let notes = "SELECT n FROM r_s.u ORDER BY n";
    assert_eq!(turn.db[2].rows(notes).await, reference.rows(notes).await);
    turn.assert_converged().await;
}

#[tokio::test]
async fn membership_options_reach_all_nodes() {
    let turn = Turn::take().await;
    turn.run(0, "CREATE ROLE m_group; CREATE ROLE m_member").await;
    let (grant, options, expected) = if pg_major() >= 16 {
        ("INHERIT false, SET false", "admin_option, inherit_option, set_option", "f|f|f")
    } else {
        ("ADMIN OPTION", "admin_option", "t")
    };
    turn.run(1, "GRANT m_group TO m_member").await;
    turn.run(2, &format!("GRANT m_group TO m_member WITH {grant}")).await;
    let sql = format!("SELECT {options} FROM pg_auth_members WHERE member = 'm_member'::regrole");
    turn.assert_everywhere(&sql, &[expected]).await;
    if pg_major() == 15 {
        let orphan =
            "DO $$BEGIN CREATE ROLE m_gone; GRANT pg_monitor TO m_member GRANTED BY m_gone;
                      DROP ROLE m_gone; END$$";
        turn.run(0, orphan).await;
        turn.assert_everywhere("SELECT pg_has_role('m_member', 'pg_monitor', 'USAGE')", &["t"])
            .await;
    }
}

fn holds_text(dir: &Path, text: &str) -> bool {
    fs::read_dir(dir).expect("a folder").map(|entry| entry.expect("an entry").path()).any(|path| {
        if path.is_dir() {
            return !path.ends_with("pgdata") && holds_text(&path, text);
        }
        fs::read(path).is_ok_and(|bytes| bytes.windows(text.len()).any(|at| at == text.as_bytes()))
    })
}

#[tokio::test]
async fn a_password_travels_only_as_its_verifier() {
    let turn = Turn::take().await;
    turn.run(1, "CREATE ROLE p_user LOGIN PASSWORD 'first-clear-text'").await;
    let nested =
        "DO $$BEGIN ALTER ROLE p_user PASSWORD 'second-clear-text'; CREATE TABLE p (); END$$";
    turn.run(2, nested).await;
    let user = Db::connect(&format!("{} user=p_user", turn.node(0).dsn)).await;
    user.run("ALTER ROLE CURRENT_USER PASSWORD 'third-clear-text'").await;
    turn.settle().await;

    let sql = "SELECT rolpassword FROM pg_authid WHERE rolname = 'p_user'";
    let verifier = turn.db[0].value(sql).await;
    turn.assert_everywhere(sql, &[&verifier]).await;
    assert!(holds_text(&turn.dir(), &verifier), "the search reaches the nodes' logs");
    assert!(!holds_text(&turn.dir(), "-clear-text"));
}

#[tokio::test]
async fn a_grant_loses_to_the_drop_of_its_role() {
    let turn = Turn::take().await;
    turn.run(0, "CREATE ROLE g_gone; CREATE TABLE g_table ()").await;
    let late = &turn.db[1];
    late.run(
        "CREATE FUNCTION g_grant() RETURNS void LANGUAGE plpgsql AS
              'BEGIN GRANT SELECT ON g_table TO g_gone; END'",
    )
    .await;
    turn.settle().await;
    late.run("BEGIN; SET LOCAL chorus.retry = off; SELECT g_grant()").await;
    turn.db[2].run("DROP ROLE g_gone").await;
    assert_eq!(late.sqlstate("COMMIT").await, "40001");
    turn.assert_converged().await;
}

#[tokio::test]
async fn a_temporary_table_elsewhere_does_not_hold_up_drop_role() {
    let turn = Turn::take().await;
    turn.run(0, "CREATE ROLE t_owner LOGIN").await;
    let owner = Db::connect(&format!("{} user=t_owner", turn.node(1).dsn)).await;
    owner.run("CREATE TEMP TABLE scratch ()").await;
    turn.run(0, "DROP ROLE t_owner").await;
    turn.assert_everywhere("SELECT to_regrole('t_owner')", &["NULL"]).await;
    drop(owner);
    let gone = "SELECT count(*) = 0 FROM pg_roles WHERE rolname ~ '^chorus_leftover'";
    wait_for("the role to go", async || turn.db[1].holds(gone).await).await;
}

#[tokio::test]
async fn a_role_made_on_one_server_goes_along_with_a_grant_to_it() {
    let turn = Turn::take().await;
    turn.run(0, "CREATE TABLE l_table ()").await;
    turn.node(1).connect_direct().await.run("CREATE ROLE l_local").await;
    turn.run(0, "CREATE ROLE l_other").await;
    turn.run(1, "GRANT SELECT ON l_table TO l_local").await;
    turn.assert_everywhere("SELECT has_table_privilege('l_local', 'l_table', 'SELECT')", &["t"])
        .await;
}

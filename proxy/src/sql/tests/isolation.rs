//! What statements reach, read and lock.

use protocols::Space;
use sql_triggers::{KeyType, Outline, Reads, Relation};

use crate::sql::{self, Catalog, Dialect, Known, Parameter, Run, rewrite};

/// Table 1 has the key `id`, and table 2 references it. View 3 is over it. Table 4 has a trigger.
fn catalog() -> Catalog {
    let table = |id, name: &str| Relation {
        id,
        name: name.to_owned(),
        space: Some(Space(id.into())),
        is_table: true,
        shows_addresses: true,
        ..Relation::default()
    };
    let relations = vec![
        Relation { key: vec![("id".into(), KeyType::Integer)], cascades: vec![2], ..table(1, "t") },
        Relation { checked: vec![1], ..table(2, "child") },
        Relation { id: 3, name: "v".into(), parts: vec![1], ..Relation::default() },
        Relation { hides_writes: true, ..table(4, "audited") },
    ];
    let (field_functions, locking_names) = (vec!["f".into()], vec!["hold".into()]);
    Catalog::new(Outline { relations, field_functions, locking_names, has_nameless_code: false })
}

fn kind(text: &str) -> sql::Kind {
    sql::split(text.as_bytes(), Dialect::default(), &Known::default()).remove(0).kind
}

#[test]
fn reach_follows_views_and_foreign_keys() {
    let cases: [(&str, Option<&[u32]>); 8] = [
        ("SELECT 'child' FROM public.V", Some(&[1, 3])),
        ("TABLE audited", Some(&[4])),
        ("INSERT INTO child VALUES (1)", Some(&[1, 2])),
        ("DELETE FROM v", Some(&[1, 2, 3])),
        ("DELETE FROM audited", None),
        ("SELECT t.f FROM t", None),
        ("SELECT g()", None),
        ("DROP TABLE t", None),
    ];
    let catalog = catalog();
    for (text, expected) in cases {
        let reach = catalog.reach(&kind(text), text.as_bytes(), Dialect::default());
        let ids = reach.map(|mut reach| {
            reach.named.append(&mut reach.linked);
            reach.named.into_keys().collect::<Vec<_>>()
        });
        assert_eq!(ids.as_deref(), expected, "{text}");
    }
}

#[test]
fn only_a_sure_key_makes_a_look_up() {
    let cases = [
        ("SELECT a IS DISTINCT FROM b FROM t WHERE id = 5 ORDER BY 1", "5"),
        ("UPDATE ONLY s.t AS x SET a = 1 WHERE (a > 0 AND (x.\"id\" = -5)) RETURNING a", "-5"),
        ("DELETE FROM t WHERE a BETWEEN 1 AND 2 AND '5'::int = id", "5"),
        ("SELECT FROM t WHERE t.or AND id = $1 FOR UPDATE", "7"),
        ("SELECT FROM t WHERE id = $2", "8"),
        ("SELECT FROM t WHERE id = $3", "whole"),
        ("SELECT $1::real FROM t WHERE id = $1", "whole"),
        ("SELECT FROM t WHERE a BETWEEN b AND id = 5", "whole"),
        ("SELECT FROM t WHERE CASE WHEN a AND id = 5 AND b THEN a ELSE b END", "whole"),
        ("SELECT FROM t WHERE id = 5 AND a OR b", "whole"),
        ("SELECT FROM t WHERE (id = 5) IS NOT TRUE", "whole"),
        ("SELECT FROM t WHERE (id = 5) = (a)", "whole"),
        ("SELECT FROM t WHERE id >= 5", "whole"),
        ("SELECT FROM t WHERE id = 5 + a", "whole"),
        ("SELECT FROM t WHERE id = 5.5::int", "whole"),
        ("SELECT FROM t x (a, id) WHERE id = 5", "whole"),
        ("SELECT FROM t, child WHERE id = 5", "whole"),
        ("SELECT FROM v WHERE id = 5", "whole"),
        ("SELECT (TABLE t) FROM t WHERE id = 5", "whole"),
        ("UPDATE child SET a = 1 FROM t WHERE id = 5", "whole"),
        ("DELETE FROM child USING t WHERE id = 5", "whole"),
        ("INSERT INTO t VALUES (5) ON CONFLICT DO NOTHING", "whole"),
        ("INSERT INTO t VALUES (5) ON CONFLICT (id) DO UPDATE SET a = 1 WHERE b", "whole"),
        ("INSERT INTO t VALUES (5) ON CONFLICT (id) DO UPDATE SET a = 1", "nothing"),
        ("INSERT INTO t VALUES (5)", "nothing"),
    ];
    let parameters = &[
        Parameter { declared: 0, is_binary: true, value: Some(&[0, 0, 0, 7]) },
        Parameter { declared: 20, is_binary: false, value: Some(b"+8") },
        Parameter { declared: 700, is_binary: true, value: Some(&[0, 0, 0, 7]) },
    ];
    for (text, expected) in cases {
        let (kind, dialect, mut reads) = (&kind(text), Dialect::default(), Reads::none());
        let run = Run { kind, text: text.as_bytes(), parameters, dialect, stores_utf8: true };
        run.add_reads(&catalog(), &mut reads).expect(text);
        let Reads::Tables(tables) = reads else { panic!("{text}") };
        let found = match tables.get(&1) {
            None => "nothing",
            Some(None) => "whole",
            Some(Some(look_ups)) => &look_ups.keys.first().unwrap()[0],
        };
        assert_eq!(found, expected, "{text}");
    }
}

#[test]
fn single_table_queries_note_their_rows() {
    let cases = [
        ("SELECT FROM t FOR SHARE", "SELECT FROM t WHERE 2t FOR SHARE", false),
        (
            "DELETE FROM t WHERE id = (SELECT id FROM t x WHERE a OR b -- c\nLIMIT 1 FOR UPDATE)",
            "DELETE FROM t WHERE id = (SELECT id FROM t x WHERE (a OR b) AND 4x -- c\nLIMIT 1 FOR UPDATE)",
            false,
        ),
        ("SELECT FROM t FOR SHARE FOR UPDATE", "SELECT FROM t WHERE 2t FOR SHARE FOR UPDATE", true),
        ("SELECT FROM v FOR UPDATE", "", true),
        ("SELECT FROM t JOIN child USING (id) FOR UPDATE", "", true),
        ("(SELECT FROM t) FOR UPDATE", "", true),
        ("WITH t AS (SELECT) SELECT FROM t FOR UPDATE", "", true),
        ("SELECT Hold()", "", true),
        ("LOCK t", "", true),
        ("SELECT FROM t FOR KEY SHARE", "", true),
        (
            ";SELECT; SELECT FROM s.T FOR SHARE;",
            ";SELECT; SELECT FROM s.T WHERE 2t FOR SHARE;",
            false,
        ),
        ("CREATE PROCEDURE p() BEGIN ATOMIC SELECT; SELECT FROM t FOR UPDATE; END", "", false),
        ("CREATE RULE r AS ON INSERT TO t DO (SELECT; SELECT FROM t FOR UPDATE)", "", false),
        ("CREATE VIEW w AS SELECT FROM t FOR UPDATE", "", false),
        ("SELECT 'FOR UPDATE' FROM t", "", false),
    ];
    let (catalog, dialect) = (catalog(), Dialect::default());
    for (text, expected, searches) in cases {
        let notes = sql::lock_notes(text.as_bytes(), dialect, &catalog);
        let (sent, _) = rewrite::apply(text.as_bytes(), notes, dialect.encoding);
        assert_eq!(sql::locks(&sent, dialect, &catalog).search, searches, "{text}");
        assert_eq!(kind(str::from_utf8(&sent).unwrap()), kind(text));
        let short = String::from_utf8(sent)
            .unwrap()
            .replace(r#"chorus.note_lock(2, "t".tableoid, "t".ctid) IS NOT NULL "#, "2t")
            .replace(r#"chorus.note_lock(4, "x".tableoid, "x".ctid) IS NOT NULL "#, "4x")
            .replace("  ", " ");
        assert_eq!(short, if expected.is_empty() { text } else { expected });
    }
}

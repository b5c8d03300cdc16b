//! Which pairs of transactions on two nodes conflict, by the keys that they claim.

mod rig;

use protocols::{Key, KeySet, Mode, Since};
use rig::Rig;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verdict {
    BothCommit,
    /// Only if the first is not applied when the second asks to commit. Locks cover the rest.
    ConflictAtCommit,
    /// Even if the first was applied while the second ran.
    ConflictSinceBegin,
}
use Verdict::{BothCommit, ConflictAtCommit, ConflictSinceBegin};

fn verdict(first: &[Key], second: &[Key]) -> Verdict {
    let meets = |a: &Key, b: &Key| {
        a.space == b.space
            && (a.value.is_none() || b.value.is_none() || a.value == b.value)
            && a.mode != Mode::Read
            && (a.mode == Mode::Exclusive || b.mode == Mode::Exclusive)
    };
    let lost: Vec<_> = second.iter().filter(|b| first.iter().any(|a| meets(a, b))).collect();
    match lost.iter().any(|key| key.since == Since::Begin) {
        true => ConflictSinceBegin,
        false if lost.is_empty() => BothCommit,
        false => ConflictAtCommit,
    }
}

/// Runs each pair's statements on different nodes, and certifies them in both orders.
async fn check(schema: &str, pairs: &[(impl AsRef<str>, impl AsRef<str>, Verdict)]) {
    let rig = Rig::start(schema).await;
    let clients = [rig.nodes[0].client().await, rig.nodes[1].client().await];
    for (a, b, expected) in pairs {
        let (a, b) = (a.as_ref(), b.as_ref());
        let first = rig.nodes[0].writeset_of(&clients[0], a).await.keys;
        let second = rig.nodes[1].writeset_of(&clients[1], b).await.keys;
        assert_eq!(
            [verdict(&first, &second), verdict(&second, &first)],
            [*expected; 2],
            "{a} | {b}"
        );
    }
}

#[tokio::test]
async fn keys_follow_each_types_own_equality() {
    // A type, two spellings of one value, and another value.
    let types = [
        ("numeric", "2.5", "2.500", "2.51"),
        ("float8", "0", "-0", "1"),
        ("interval", "1 day", "24 hours", "25 hours"),
        ("timestamptz", "2020-01-01 01:00+01", "2020-01-01 00:00Z", "2020-01-01 00:01Z"),
        ("bpchar", "a", "a  ", "b"),
        ("varchar(9)", "a", "a", "A"),
        ("citext", "Straw", "sTRAW", "berry"),
        ("jsonb", r#"{"a": 1, "b": 2.0}"#, r#"{"b": 2, "a": 1}"#, "{}"),
        ("numeric[]", "{1, 2}", "{1.0, 2.00}", "{2, 1}"),
        ("numrange", "[1,2)", "[1.0,2.0)", "[1,2]"),
        ("money", "1", "1.00", "2"),
        ("varbit", "10", "10", "100"),
        ("cidr", "10.0.0.0/8", "10/8", "10.0.0.0/9"),
        ("suit", "hearts", "hearts", "spades"),
        ("suit[]", "{hearts}", "{hearts}", "{spades}"),
        ("trump", "hearts", "hearts", "spades"),
        ("card", "(hearts,1)", "(hearts,1)", "(hearts,2)"),
        ("amount", "3", "3.0", "4"),
        ("regclass", "k0", "public.k0", "k1"),
    ];
    let mut schema = "CREATE EXTENSION citext; CREATE TYPE suit AS ENUM ('hearts', 'spades');
        CREATE DOMAIN trump AS suit; CREATE TYPE card AS (suit suit, rank int);
        CREATE DOMAIN amount AS numeric;
        CREATE TYPE bid AS (suit suit, stake numeric); CREATE TABLE bids (k bid PRIMARY KEY);"
        .to_owned();
    let mut pairs = vec![(
        "INSERT INTO bids VALUES ('(hearts,1)')".to_owned(),
        "INSERT INTO bids VALUES ('(hearts,1.0)')".to_owned(),
        ConflictAtCommit,
    )];
    let mut writes = String::new();
    for (n, (name, value, same, other)) in types.into_iter().enumerate() {
        schema += &format!("CREATE TABLE k{n} (k {name} PRIMARY KEY, v int);");
        let insert = |value| format!("INSERT INTO k{n} VALUES ('{value}')");
        pairs.push((insert(value), insert(same), ConflictAtCommit));
        pairs.push((insert(value), insert(other), BothCommit));
        writes += &format!("{}; {};", insert(value), insert(other));
    }
    check(&schema, &pairs).await;

    // The applier finds rows by the same equality.
    let mut rig = Rig::start(&schema).await;
    let each = |sql: &str| (0..types.len()).map(|n| sql.replace('#', &n.to_string())).collect();
    for sql in [writes, each("UPDATE k# SET v = 1;"), each("DELETE FROM k#;")] {
        rig.write(0, &sql).await;
        rig.require_equal().await;
    }
}

#[tokio::test]
async fn unique_indexes_and_exclusion_constraints() {
    let schema = "
        CREATE EXTENSION btree_gist;
        CREATE TABLE u (id int PRIMARY KEY, a int, b int, name text, live bool, n int,
            late int UNIQUE DEFERRABLE, UNIQUE (a, b) INCLUDE (n));
        CREATE UNIQUE INDEX ON u (upper(name)) WHERE live;
        CREATE UNIQUE INDEX ON u (upper(name)) WHERE NOT live;
        INSERT INTO u (id, late, name, live) VALUES (8, 8, 'old', false), (9, 9, 'older', true);
        CREATE TABLE once (a int UNIQUE NULLS NOT DISTINCT);
        CREATE TABLE padded (a text); CREATE UNIQUE INDEX ON padded (a bpchar_ops);
        CREATE TABLE stay (id int PRIMARY KEY, room int, first int, last int, note text,
            EXCLUDE USING gist (room WITH =, int4range(first, last) WITH &&));
        INSERT INTO stay VALUES (8, 1, 50, 60), (9, 1, 60, 70);
        CREATE TABLE zone (area box, EXCLUDE USING gist (area WITH &&) DEFERRABLE);
        CREATE FUNCTION inner_step(n int) RETURNS int IMMUTABLE LANGUAGE sql RETURN n / 2;
        CREATE FUNCTION outer_step(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
            $$BEGIN RETURN inner_step(n); END$$;
        CREATE TABLE pathed (n int); CREATE UNIQUE INDEX ON pathed (outer_step(n));";
    let u = |columns, values| format!("INSERT INTO u (id, {columns}) VALUES ({values})");
    let into = |table, values| format!("INSERT INTO {table} VALUES ({values})");
    let sql = str::to_owned;
    check(
        schema,
        &[
            (u("a, b, n", "1, 5, 6, 0"), u("a, b, n", "2, 5, 6, 1"), ConflictAtCommit),
            (u("a, b", "1, 5, 6"), u("a, b", "2, 6, 5"), BothCommit),
            (u("a, b", "1, 5, NULL"), u("a, b", "2, 5, NULL"), BothCommit),
            (u("name, live", "1, 'x', true"), u("name, live", "2, 'X', true"), ConflictAtCommit),
            (u("name, live", "1, 'x', true"), u("name, live", "2, 'x', false"), BothCommit),
            (u("name, live", "1, 'x', true"), u("name, live", "2, 'y', true"), BothCommit),
            (u("name, live", "1, 'OLD', true"), sql("UPDATE u SET live = true"), ConflictAtCommit),
            (u("late", "1, 4"), u("late", "2, 4"), ConflictSinceBegin),
            (sql("UPDATE u SET n = 1"), sql("UPDATE u SET n = n WHERE id = 8"), ConflictAtCommit),
            (sql("UPDATE u SET id = 1 WHERE id = 8"), u("n", "1, 0"), ConflictAtCommit),
            (into("once", "NULL"), into("once", "NULL"), ConflictAtCommit),
            (into("padded", "'a'"), into("padded", "'a '"), ConflictAtCommit),
            (into("stay", "1, 1, 1, 3"), into("stay", "2, 1, 2, 4"), ConflictAtCommit),
            (into("stay", "1, 1, 1, 3"), into("stay", "2, 2, 1, 3"), BothCommit),
            (into("stay", "1, 1, 1, 3"), sql("UPDATE stay SET note = 'x'"), BothCommit),
            (into("zone", "'(0,0),(2,2)'"), into("zone", "'(1,1),(3,3)'"), ConflictSinceBegin),
            (into("pathed", "2"), into("pathed", "3"), ConflictAtCommit),
        ],
    )
    .await;
}

#[tokio::test]
async fn foreign_keys_in_both_directions() {
    let schema = "
        CREATE TABLE p (id int PRIMARY KEY, code numeric UNIQUE, x text, y int, v int, UNIQUE (x, y));
        CREATE TABLE c (id int PRIMARY KEY, p bigint REFERENCES p, code int REFERENCES p (code),
            a int, b varchar, v int, FOREIGN KEY (a, b) REFERENCES p (y, x));
        INSERT INTO p VALUES (1, 10.0, 'x', 1), (2, 20, 'y', 2), (3, 30, 'z', 3);
        INSERT INTO c (id, p) VALUES (9, 3);
        CREATE TABLE pp (id int PRIMARY KEY) PARTITION BY LIST (id);
        CREATE TABLE pp1 (gone int, id int NOT NULL); ALTER TABLE pp1 DROP gone;
        ALTER TABLE pp ATTACH PARTITION pp1 DEFAULT; INSERT INTO pp VALUES (1), (2);
        CREATE TABLE cc (p int REFERENCES pp) PARTITION BY LIST (p);
        CREATE TABLE cc1 PARTITION OF cc DEFAULT;
        CREATE TABLE tree (id int PRIMARY KEY, up int REFERENCES tree); INSERT INTO tree VALUES (1);";
    let child = "INSERT INTO c (id, p) VALUES (1, 1)";
    let by_code = "INSERT INTO c (id, code) VALUES (1, 10)";
    let by_pair = "INSERT INTO c (id, a, b) VALUES (1, 1, 'x')";
    check(
        schema,
        &[
            (child, "DELETE FROM p WHERE id = 1", ConflictSinceBegin),
            (child, "UPDATE p SET id = 7 WHERE id = 1", ConflictSinceBegin),
            (child, "DELETE FROM p WHERE id = 2", BothCommit),
            (child, "UPDATE p SET v = 1, code = -code", BothCommit),
            (child, "INSERT INTO c (id, p) VALUES (2, 1)", BothCommit),
            (child, "TRUNCATE p CASCADE", ConflictAtCommit),
            ("UPDATE c SET p = 1", "DELETE FROM p WHERE id = 1", ConflictSinceBegin),
            (by_code, "UPDATE p SET code = 11 WHERE id = 1", ConflictSinceBegin),
            (by_pair, "UPDATE p SET x = 'w' WHERE id = 1", ConflictSinceBegin),
            (by_pair, "UPDATE p SET x = 'w' WHERE id = 2", BothCommit),
            ("INSERT INTO cc VALUES (1)", "DELETE FROM pp1 WHERE id = 1", ConflictSinceBegin),
            ("INSERT INTO cc VALUES (1)", "DELETE FROM pp WHERE id = 2", BothCommit),
            ("INSERT INTO tree VALUES (2, 1)", "DELETE FROM tree", ConflictSinceBegin),
        ],
    )
    .await;
    let rig = Rig::start(schema).await;
    let client = rig.nodes[0].client().await;
    let orphan = client.batch_execute("INSERT INTO c (id, p) VALUES (1, 1e12)").await;
    assert_eq!(rig::code(orphan), "23503");
}

#[tokio::test]
async fn tables_without_a_key_and_inheritance() {
    let schema = "
        CREATE TABLE bare (n int, at timestamptz DEFAULT 'epoch'); INSERT INTO bare VALUES (1), (2);
        CREATE TABLE base (id int PRIMARY KEY); CREATE TABLE heir (PRIMARY KEY (id)) INHERITS (base);";
    let insert = "INSERT INTO bare VALUES (1)";
    let delete = "SET LOCAL TimeZone = 'Asia/Tokyo'; DELETE FROM bare WHERE n = 1";
    check(
        schema,
        &[
            (insert, insert, BothCommit),
            (insert, delete, BothCommit),
            (insert, "TRUNCATE bare", ConflictAtCommit),
            (delete, "UPDATE bare SET n = 5 WHERE n = 1", ConflictAtCommit),
            (delete, "UPDATE bare SET n = 5 WHERE n = 2", BothCommit),
            ("INSERT INTO base VALUES (1)", "INSERT INTO heir VALUES (1)", BothCommit),
            ("TRUNCATE base", "INSERT INTO heir VALUES (1)", ConflictAtCommit),
        ],
    )
    .await;
}

#[tokio::test]
async fn very_many_rows_claim_their_whole_table() {
    let node = rig::Node::start(1, "CREATE TABLE big (id int PRIMARY KEY)").await;
    let client = node.client().await;
    let load = format!("INSERT INTO big SELECT generate_series(0, {})", KeySet::MAX_VALUES);
    let many = node.writeset_of(&client, &load).await.keys;
    let one = node.writeset_of(&client, "INSERT INTO big VALUES (7)").await.keys;
    assert!(many.len() < 10);
    assert_eq!(verdict(&many, &one), ConflictAtCommit);
}

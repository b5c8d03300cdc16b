//! What a user has stored in a database, in a form that can be compared.

use std::collections::BTreeSet;

use crate::{Db, finish, pg_tool};

/// A table's first rows are kept as text, so that a difference in a small one is easy to read.
const ROWS_SPELLED_OUT: usize = 50;
const DIFFERENCES_SHOWN: usize = 10;
/// How a sequence counts is each node's own business.
const SEQUENCE_OPTIONS: [&str; 7] =
    ["START WITH", "INCREMENT BY", "MINVALUE", "MAXVALUE", "NO MINVALUE", "NO MAXVALUE", "CACHE"];
const TABLES: &str = "
    SELECT oid::regclass FROM pg_class
    WHERE relkind IN ('r', 'm') AND relispopulated
      AND relnamespace::regnamespace::text !~ '^(pg_|chorus|information_schema$|harness$)'";

/// A set of facts: the schema as `pg_dump` sees it, roles, and rows. Nothing of pgchorus or of the
/// harness is in it, nor are the counters and counting options of sequences.
#[derive(Debug, PartialEq, Eq)]
pub struct Contents(pub BTreeSet<String>);

impl Contents {
    pub async fn of(dsn: &str) -> Self {
        let flags = ["--schema-only", "-N", "chorus*", "-N", "harness", "-d", dsn];
        let dump = finish(pg_tool("pg_dump").args(flags)).await.success();
        let mut facts: BTreeSet<_> = dump.split("\n-- Name: ").filter_map(users_part).collect();

        let db = Db::connect(dsn).await;
        db.run("SET search_path = pg_catalog; SET TimeZone = UTC").await;
        facts.extend(db.rows(include_str!("roles.sql")).await);
        for table in db.rows(TABLES).await {
            let rows = format!("SELECT concat(ROW(t.*)) AS line FROM ONLY {table} t");
            let digest = format!("SELECT count(*), sum(hashtextextended(line, 0)) FROM ({rows}) r");
            facts.insert(format!("count and digest of {table}: {}", db.value(&digest).await));
            let first = format!("SELECT left(line, 200) FROM ({rows}) r ORDER BY 1");
            for row in db.rows(&format!("{first} LIMIT {ROWS_SPELLED_OUT}")).await {
                facts.insert(format!("row of {table}: {row}"));
            }
        }
        Self(facts)
    }

    /// Without what differs even when two servers run the same statements.
    pub fn without_salted(mut self) -> Self {
        self.0.retain(|fact| !fact.starts_with("salted "));
        self
    }

    #[track_caller]
    pub fn assert_equals(&self, expected: &Self, what: &str) {
        let only_in = |one: &Self, other: &Self| -> String {
            let facts = one.0.difference(&other.0).take(DIFFERENCES_SHOWN);
            facts.flat_map(|fact| ["  ", fact, "\n"]).collect()
        };
        let (missing, extra) = (only_in(expected, self), only_in(self, expected));
        assert!(self == expected, "{what}\nlacks:\n{missing}has instead:\n{extra}");
    }
}

/// The SQL of one entry of a dump, unless pgchorus made it.
fn users_part(entry: &str) -> Option<String> {
    let (heading, body) = entry.split_once('\n')?;
    let ours = heading.contains("chorus") || body.contains("EXECUTE FUNCTION chorus");
    if ours || !heading.contains("; Type: ") {
        return None;
    }
    let is_grant = heading.contains("ACL; ");
    let is_sequence = heading.contains("; Type: SEQUENCE; ");
    let kept = body.lines().map(str::trim).filter(|line| {
        !(line.is_empty()
            || ["--", "\\", "SET default_table"].iter().any(|noise| line.starts_with(noise))
            || (is_grant && line.contains(" chorus"))
            || (is_sequence && SEQUENCE_OPTIONS.iter().any(|option| line.starts_with(option))))
    });
    Some(kept.collect::<Vec<_>>().join(" ")).filter(|sql| !sql.is_empty())
}

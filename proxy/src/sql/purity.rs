//! Tells whether a query's result depends on nothing but its tables, its parameters, the catalogs
//! and a few settings. In doubt it says no. `docs/cache.md` lists the rules.

use std::collections::BTreeSet;

use memchr::memmem;
use sql_triggers::caching::PureNames;

use super::clauses::{self, Item};
use super::effects::Effects;
use super::lexer::{Class, Token};
use super::look_up::VALUE_KEYWORDS;
use super::{Dialect, Kind, Known, start_of};

/// What the input functions of dates and times replace by the clock's reading.
const CLOCK_WORDS: [&str; 4] = ["now", "today", "tomorrow", "yesterday"];

/// System columns and schemas, and syntax that reads the clock or draws at random.
#[rustfmt::skip]
const IMPURE_NAMES: [&str; 12] = [
    "chorus", "cmax", "cmin", "ctid", "information_schema", "tableoid", "tablesample", "timetz",
    "treat", "xmax", "xmin", "xmltable",
];

/// The first words of types that no value of a column makes read the clock.
#[rustfmt::skip]
const PURE_TYPES: [&str; 27] = [
    "bigint", "bit", "bool", "boolean", "bpchar", "bytea", "char", "character", "decimal", "double",
    "float", "float4", "float8", "int", "int2", "int4", "int8", "integer", "interval", "json",
    "jsonb", "numeric", "real", "smallint", "text", "uuid", "varchar",
];

#[derive(Debug, Default)]
pub struct Purity {
    names: PureNames,
    known: Known,
}

impl Purity {
    pub fn new(names: PureNames) -> Self {
        let harmless_functions = names.functions.iter().map(|it| it.clone().into_bytes()).collect();
        Self { names, known: Known { harmless_functions, ..Known::default() } }
    }

    pub fn names(&self) -> &PureNames {
        &self.names
    }

    /// Whether a text is one pure query, provided that the relations in it are pure.
    pub fn holds(&self, text: &[u8], dialect: Dialect) -> bool {
        let start = start_of(text, dialect);
        if !start.peek().is_some_and(|first| super::classify::starts_query(&first)) {
            return false;
        }
        let [items] = &clauses::statements(text, dialect)[..] else { return false };
        let has_operator = |name: &String| memmem::find(text, name.as_bytes()).is_some();
        let scalars = has_function_in_from(items).then_some(&self.names.scalar_fields);
        Effects::of(start, &self.known).kind() == Kind::Read
            && !self.names.has_unseen_calls
            && !self.may_shift_time_of_day(items)
            && !self.names.operators.iter().any(has_operator)
            && (0..items.len()).all(|at| {
                let (before, rest) = items.split_at(at);
                self.allows(before, rest, scalars, dialect)
            })
    }

    /// A time without a date is moved to another zone by today's rules.
    fn may_shift_time_of_day(&self, items: &[Item<'_>]) -> bool {
        let pairs = || items.iter().zip(items.iter().skip(1)).map(|(a, b)| (a.token, b.token));
        let shifts = pairs().any(|(a, b)| {
            (a.is("at") && b.is_any(&["time", "local"]))
                || (b.class == Class::Symbol(b'(')
                    && a.text.to_ascii_lowercase().ends_with(b"timezone"))
        });
        let is_time =
            |(a, b): (Token<'_>, Token<'_>)| a.is("make_time") || (a.is("time") && !b.is("zone"));
        shifts && (self.names.has_times_of_day || pairs().any(is_time))
    }

    /// Judges the first item of `rest`.
    fn allows(
        &self,
        before: &[Item<'_>],
        rest: &[Item<'_>],
        scalar_fields: Option<&BTreeSet<String>>,
        dialect: Dialect,
    ) -> bool {
        let Some((item, after)) = rest.split_first() else { return true };
        let next_is = |words: &[&str]| after.first().is_some_and(|next| next.is_any(words));
        match item.token.class {
            Class::Text => {
                let is_continued = after.first().is_some_and(|it| it.token.class == Class::Text);
                !is_continued && is_pure_literal(item.token.text)
            }
            Class::Cast => before.last().is_some_and(is_constant) || is_pure_type(after),
            Class::Unterminated | Class::EscapedName => false,
            Class::Word if item.is("cast") => is_pure_cast(after),
            Class::Word if item.is("for") => !next_is(&["update", "share", "no", "key"]),
            Class::Word if item.token.is("time") => {
                !next_is(&["with"]) && !after.first().is_some_and(|it| it.is_symbol(b'('))
            }
            Class::Word if item.is_any(&VALUE_KEYWORDS) => item.is_any(&["false", "null", "true"]),
            Class::Word | Class::QuotedName => {
                let Some(name) = item.name(dialect) else { return false };
                let name = String::from_utf8_lossy(name.bytes());
                // `value.name` is a call if the value has no such field.
                let may_call = match before {
                    [.., owner, dot] if dot.is_symbol(b'.') => {
                        !owner.token.is_name()
                            || self.names.row_fields.contains(&*name)
                            || scalar_fields.is_some_and(|it| it.contains(&*name))
                    }
                    _ => false,
                };
                let is_system = name.starts_with("pg_") && name != "pg_catalog";
                let is_impure =
                    IMPURE_NAMES.contains(&&*name) || self.names.domains.contains(&*name);
                !(may_call || is_system || is_impure)
            }
            Class::Number | Class::Symbol(_) => true,
        }
    }
}

/// Whether a value could be read as a moment that depends on the clock, also within an array.
pub fn may_read_clock(value: &[u8]) -> bool {
    let unquoted: Vec<u8> = value.iter().copied().filter(|it| !b"\"\\".contains(it)).collect();
    let mut words = unquoted.split(|byte| !byte.is_ascii_alphabetic());
    words.any(|word| CLOCK_WORDS.iter().any(|it| word.eq_ignore_ascii_case(it.as_bytes())))
}

/// Escapes, and a string that goes on in the next line, can spell any word.
fn is_pure_literal(text: &[u8]) -> bool {
    !matches!(text, [b'u' | b'U', ..])
        && !text.iter().any(|byte| b"\\\n\r".contains(byte))
        && !may_read_clock(text)
}

fn is_constant(item: &Item<'_>) -> bool {
    matches!(item.token.class, Class::Text | Class::Number) || item.is("null")
}

fn is_pure_type(name: &[Item<'_>]) -> bool {
    match name {
        [schema, dot, name, ..] if dot.is_symbol(b'.') => {
            schema.is("pg_catalog") && name.token.is_any(&PURE_TYPES)
        }
        _ => name.first().is_some_and(|first| first.token.is_any(&PURE_TYPES)),
    }
}

/// Takes what follows CAST.
fn is_pure_cast(items: &[Item<'_>]) -> bool {
    let Some((open, inner)) = items.split_first() else { return false };
    let is_as = |item: &Item<'_>| item.depth == open.depth + 1 && item.is("as");
    match inner.iter().position(is_as).map(|at| inner.split_at(at)) {
        Some(([only], _)) if is_constant(only) => true,
        Some((_, [_, name @ ..])) => is_pure_type(name),
        _ => false,
    }
}

/// Whether some alias may stand for a single value instead of a row.
fn has_function_in_from(items: &[Item<'_>]) -> bool {
    let from = items.iter().position(|item| item.is("from")).unwrap_or(items.len());
    items.split_at(from).1.windows(3).any(|three| {
        let [before, name, open] = three else { return false };
        let is_placed = before.is_any(&["from", "join", "lateral"])
            || b",(.".iter().any(|&symbol| before.is_symbol(symbol));
        is_placed && name.token.is_name() && open.is_symbol(b'(')
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(text: &str) -> bool {
        let set = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        let purity = Purity::new(PureNames {
            functions: set(&["count", "lower", "unnest"]),
            row_fields: set(&["describe"]),
            scalar_fields: set(&["age", "date", "describe"]),
            domains: set(&["future"]),
            operators: vec!["<%".to_owned()],
            ..PureNames::default()
        });
        purity.holds(text.as_bytes(), Dialect::default())
    }

    #[test]
    fn ordinary_queries_are_pure() {
        for text in [
            "SELECT * FROM t WHERE id = $1;",
            "(SELECT 1) UNION VALUES (2)",
            "WITH w AS (SELECT pg_catalog.count(*) FROM t) TABLE w",
            "SELECT t.age, t.date, lower(t.name), t.user, true FROM t ORDER BY 1",
            "SELECT id::text, CAST(n + 1 AS numeric(4, 2)), n::pg_catalog.int8 FROM t",
            "SELECT 1 FROM t WHERE at > '2020-01-01'::date AND at < CAST($1 AS timestamptz)",
            "SELECT at AT TIME ZONE 'UTC', 'snow is known', $1::timestamp with time zone FROM t",
            "SELECT substring_ FROM t -- now()",
        ] {
            assert!(holds(text), "{text}");
        }
    }

    #[test]
    fn whatever_may_depend_on_more_is_not() {
        for text in [
            "",
            "SHOW timezone",
            "EXPLAIN SELECT 1",
            "SELECT 1; SELECT 2",
            "WITH w AS (DELETE FROM t RETURNING *) TABLE w",
            "SELECT * INTO u FROM t",
            "SELECT now()",
            "SELECT other.lower(name) FROM t",
            "SELECT chorus.outcome('a')",
            "SELECT current_date",
            "SELECT localtimestamp(2)",
            "SELECT USER",
            "SELECT * FROM t FOR UPDATE",
            "SELECT * FROM (SELECT * FROM t FOR KEY SHARE) s",
            "SELECT * FROM t TABLESAMPLE SYSTEM (1)",
            "SELECT ctid FROM t",
            "SELECT t.\"xmin\" FROM t",
            "SELECT * FROM PG_stat_activity",
            "SELECT * FROM information_schema.tables",
            "SELECT * FROM U&\"\\0070g_locks\"",
            "SELECT 1 FROM t WHERE at < ' NOW'",
            "SELECT date 'tomorrow'",
            "SELECT $$today 10:00$$::timestamp",
            "SELECT '{n\"o\"w}'::date[]",
            "SELECT E'\\x6eow'::date",
            "SELECT U&'!006eow' UESCAPE '!'::date",
            "SELECT 'no'\n'w'::date",
            "SELECT ('no' || 'w')::date",
            "SELECT name::text::date FROM t",
            "SELECT name::text.moment FROM t",
            "SELECT CAST(CAST(name AS text) AS date) FROM t",
            "SELECT '10:00'::timetz",
            "SELECT CAST($1 AS time with time zone)",
            "SELECT time '10:00' AT TIME ZONE 'CET'",
            "SELECT '2030-01-01'::future",
            "SELECT time with time zone '10:00'",
            "SELECT (1).nextval",
            "SELECT t.describe FROM t",
            "SELECT u.age FROM t, unnest(t.times) u",
            "SELECT 1 FROM t WHERE name <% 'a'",
            "SELECT 'open",
        ] {
            assert!(!holds(text), "{text}");
        }
    }
}

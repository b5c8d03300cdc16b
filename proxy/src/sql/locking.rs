//! Finds locking clauses, and makes those of single-table queries note their rows.

use sql_triggers::Locks;

use super::clauses::{self, Item, SingleTable};
use super::lexer::{Class, Lexer, Token};
use super::name::Name;
use super::rewrite::{Insertion, mentions};
use super::{Catalog, Dialect};

/// From the weakest to the strongest. `chorus.note_lock` takes a place in this list, from 1.
const MODES: [&[&str]; 4] = [&["key", "share"], &["share"], &["no", "key", "update"], &["update"]];
const FIRST_EXCLUSIVE_MODE: usize = 3;
/// The statements that run or prepare their queries. Others may store them.
const QUERIES: [&str; 8] =
    ["select", "with", "insert", "update", "delete", "merge", "declare", "prepare"];
/// Of a text's locking clauses, this many get a closer look.
const MAX_NOTED_CLAUSES: usize = 100;

fn may_have_clause(text: &[u8]) -> bool {
    mentions(text, "for") && (mentions(text, "upd") || mentions(text, "sh"))
}

/// The place and the mode of each locking clause among some words.
fn clauses_in<T>(words: &[T], is: impl Fn(&T, &str) -> bool) -> Vec<(usize, usize)> {
    let mode_after = |at: usize| {
        MODES.iter().position(|mode| {
            let found = words.get(at + 1..=at + mode.len());
            found.is_some_and(|found| found.iter().zip(*mode).all(|(word, it)| is(word, it)))
        })
    };
    let starts = words.iter().enumerate().filter(|(_, word)| is(word, "for"));
    starts.filter_map(|(at, _)| Some((at, mode_after(at)? + 1))).collect()
}

/// What makes the text's locking queries pass their rows to `chorus.note_lock`.
pub fn lock_notes(text: &[u8], dialect: Dialect, catalog: &Catalog) -> Vec<Insertion> {
    if !may_have_clause(text) {
        return Vec::new();
    }
    let statements = clauses::statements(text, dialect);
    let is_query = |first: &Item<'_>| first.is_any(&QUERIES) || first.is_symbol(b'(');
    let queries = statements.iter().filter(|it| it.first().is_some_and(is_query));
    let found = queries.flat_map(|statement| {
        clauses_in(statement, Item::is).into_iter().map(move |(at, mode)| (statement, at, mode))
    });
    let notes = found.take(MAX_NOTED_CLAUSES).filter_map(|(statement, at, mode)| {
        let table = locked_table(statement, at)?;
        let name = table.name.name(dialect)?;
        let is_table =
            catalog.shows_addresses(name.bytes()) && !names_a_query(statement, &name, dialect);
        // Under the weakest mode others may update the row, which changes its address.
        note(&table, mode).filter(|_| is_table && mode > 1)
    });
    notes.flatten().collect()
}

/// The only table of the SELECT whose first locking clause starts `at`.
fn locked_table<'a, 't>(statement: &'a [Item<'t>], at: usize) -> Option<SingleTable<'a, 't>> {
    let (depth, before) = (statement.get(at)?.depth, statement.get(..at)?);
    let start = before.iter().rposition(|item| {
        item.depth < depth || (item.depth == depth && (item.token.is("select") || item.is("for")))
    })?;
    let query =
        before.get(start..).filter(|it| it.first().is_some_and(|it| it.token.is("select")))?;
    SingleTable::at(clauses::after_from(query, depth)?, false)
}

/// Whether a WITH clause may give the name to a query.
fn names_a_query(statement: &[Item<'_>], name: &Name, dialect: Dialect) -> bool {
    statement.windows(3).any(|three| {
        matches!(three, [before, it, after]
            if (before.token.is_any(&["with", "recursive"]) || before.is_symbol(b','))
                && (after.is("as") || after.is_symbol(b'('))
                && it.name(dialect).is_some_and(|it| it.bytes() == name.bytes()))
    })
}

fn note(table: &SingleTable<'_, '_>, mode: usize) -> Option<Vec<Insertion>> {
    let row = &match table.known_as.token {
        // A reserved word needs no quotes behind a schema, but does here.
        Token { class: Class::Word, text } if text.is_ascii() => {
            [b"\"", &text.to_ascii_lowercase()[..], b"\""].concat()
        }
        token => token.text.to_vec(),
    }[..];
    let start = format!(" chorus.note_lock({mode}, ");
    let call = [start.as_bytes(), row, b".tableoid, ", row, b".ctid) IS NOT NULL "].concat();
    Some(match table.condition() {
        None => vec![Insertion::at(table.known_as.end, [b" WHERE", &call[..]].concat())],
        Some(condition) => {
            let (first, last) = condition.first().zip(condition.last())?;
            vec![
                Insertion::at(first.end - first.token.text.len(), b" ("),
                Insertion::at(last.end, [b") AND", &call[..]].concat()),
            ]
        }
    })
}

/// What a text, as the server got it, shows of the locks that it takes.
pub fn locks(text: &[u8], dialect: Dialect, catalog: &Catalog) -> Locks {
    let mut locks = Locks::default();
    if catalog.has_locking_names() && names_locking_code(text, dialect, catalog) {
        locks = hidden_locks();
    }
    if locks.search || may_have_clause(text) || mentions(text, "lock") {
        for statement in clauses::statements(text, dialect) {
            locks.merge(&statement_locks(&statement, dialect));
        }
    }
    locks
}

/// The locks of code that may take any.
pub fn hidden_locks() -> Locks {
    Locks { search: true, in_code: true, exclusive: true, tables: true, ..Locks::default() }
}

fn names_locking_code(text: &[u8], dialect: Dialect, catalog: &Catalog) -> bool {
    let mut in_block = false;
    Lexer::new(text, dialect).any(|token| {
        in_block |= token.is("do");
        if token.class == Class::Text && in_block {
            return words(token.text).any(|word| catalog.may_lock(&word.to_ascii_lowercase()));
        }
        token.is_name() && {
            let name = Name::of(token, dialect.encoding);
            !name.exact || catalog.may_lock(&name.bytes().to_ascii_lowercase())
        }
    })
}

fn words(code: &[u8]) -> impl Iterator<Item = &[u8]> {
    let divides = |byte: &u8| byte.is_ascii() && !byte.is_ascii_alphanumeric() && *byte != b'_';
    code.split(divides).filter(|word| !word.is_empty())
}

fn statement_locks(statement: &[Item<'_>], dialect: Dialect) -> Locks {
    let starts_with = |keyword| statement.first().is_some_and(|first| first.is(keyword));
    if starts_with("lock") {
        return Locks { search: true, tables: true, ..Locks::default() };
    }
    if starts_with("do") {
        return block_locks(statement);
    }
    let found = clauses_in(statement, Item::is);
    if found.is_empty() || starts_with("create") || starts_with("alter") {
        return Locks::default();
    }
    let notes = statement.iter().filter(|item| item.token.is("note_lock")).count();
    let mut locks = Locks {
        search: notes < found.len(),
        exclusive: found.iter().any(|&(_, mode)| mode >= FIRST_EXCLUSIVE_MODE),
        ..Locks::default()
    };
    for item in statement.iter().filter(|item| item.token.is_name()) {
        add_name(&mut locks, item.name(dialect).as_ref().map(Name::bytes));
    }
    locks
}

/// A DO block's code may be in any language, and build SQL from strings. So only words count.
fn block_locks(statement: &[Item<'_>]) -> Locks {
    let words: Vec<_> = statement.iter().flat_map(|item| words(item.token.text)).collect();
    let is = |word: &&[u8], keyword: &str| word.eq_ignore_ascii_case(keyword.as_bytes());
    if clauses_in(&words, is).is_empty() && !words.iter().any(|word| is(word, "lock")) {
        return Locks::default();
    }
    let mut locks = hidden_locks();
    words.iter().for_each(|word| add_name(&mut locks, Some(word)));
    locks
}

/// Only an ASCII name is sure to be valid in the server's encoding.
fn add_name(locks: &mut Locks, name: Option<&[u8]>) {
    let names = if locks.search { &mut locks.unnoted } else { &mut locks.noted };
    match name.filter(|name| name.is_ascii()) {
        Some(name) => _ = names.insert(String::from_utf8_lossy(name).to_ascii_lowercase()),
        None => locks.any_table = true,
    }
}

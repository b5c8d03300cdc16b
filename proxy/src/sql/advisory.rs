//! Redirects calls that take an advisory lock to the functions of the same names in our schema.

use std::ops::Range;

use super::lexer::{Class, Lexer, Token};
use super::name::Name;
use super::rewrite::{Insertion, mentions};
use super::{Dialect, Kind, Known, split, start_of};

/// Leaves DDL alone: what it stores would run where no client is, and end up in dumps.
pub fn redirect_locks(text: &[u8], dialect: Dialect) -> Vec<Insertion> {
    if !mentions(text, "_advisory") {
        return Vec::new();
    }
    let mut schemas = Vec::new();
    for statement in split(text, dialect, &Known::default()) {
        if matches!(statement.kind, Kind::Schema | Kind::ConcurrentIndex | Kind::Refused(_)) {
            continue;
        }
        let start = statement.range.start;
        let mut lexer = start_of(text.get(statement.range).unwrap_or_default(), dialect);
        let found = if lexer.eat(&["do"]) { in_block(lexer) } else { in_code(lexer, false) };
        schemas.extend(found.into_iter().map(|at| start + at.start..start + at.end));
    }
    let redirect = |replaces: Range<usize>| {
        let text: &[u8] = if replaces.is_empty() { b" chorus." } else { b" chorus" };
        Insertion { replaces, text: text.into() }
    };
    schemas.into_iter().map(redirect).collect()
}

/// Where the schema of each call is, or would be.
fn in_code(mut lexer: Lexer<'_>, is_block: bool) -> Vec<Range<usize>> {
    let encoding = lexer.dialect().encoding;
    let (mut found, mut in_ddl) = (Vec::new(), false);
    // The last two tokens, and where they end.
    let mut earlier: [Option<(Token<'_>, usize)>; 2] = [None; 2];
    while let Some(token) = lexer.next() {
        let end = lexer.offset();
        in_ddl &= token.class != Class::Symbol(b';');
        in_ddl |= is_block && token.is_any(&["create", "alter", "drop", "grant", "revoke"]);
        let is_call = !in_ddl
            && token.is_name()
            && takes_lock(Name::of(token, encoding).bytes())
            && lexer.peek().is_some_and(|next| next.class == Class::Symbol(b'('));
        match earlier {
            _ if !is_call => {}
            [Some((schema, end)), Some((Token { class: Class::Symbol(b'.'), .. }, _))] => {
                if Name::of(schema, encoding).bytes() == b"pg_catalog" {
                    found.push(end - schema.text.len()..end);
                }
            }
            // A table, with a list of columns.
            [_, Some((previous, _))] if previous.is_any(&["as", "into", "with"]) => {}
            _ => found.push(end - token.text.len()..end - token.text.len()),
        }
        earlier = [earlier[1], Some((token, end))];
    }
    found
}

fn takes_lock(name: &[u8]) -> bool {
    let rest =
        name.strip_prefix(b"pg_advisory_").or_else(|| name.strip_prefix(b"pg_try_advisory_"));
    matches!(rest, Some(b"lock" | b"lock_shared" | b"xact_lock" | b"xact_lock_shared"))
}

/// The same for what follows DO.
fn in_block(mut lexer: Lexer<'_>) -> Vec<Range<usize>> {
    let (dialect, mut found) = (lexer.dialect(), Vec::new());
    while let Some(token) = lexer.next() {
        if token.is("language") {
            if !lexer.next().is_some_and(|language| mentions(language.text, "plpgsql")) {
                return Vec::new();
            }
        } else if token.class == Class::Text {
            let start = lexer.offset() - token.text.len();
            let (body, offsets) = unquoted(token.text, dialect);
            let outer = |at: usize| offsets.get(at).map(|offset| start + offset);
            let calls = in_code(Lexer::new(&body, dialect), true);
            found.extend(calls.into_iter().filter_map(|at| Some(outer(at.start)?..outer(at.end)?)));
        }
    }
    found
}

/// A string's contents, as far as they matter to the lexer, and where in it each byte comes from.
fn unquoted(string: &[u8], dialect: Dialect) -> (Vec<u8>, Vec<usize>) {
    if let [b'$', rest @ ..] = string {
        let delimiter = memchr::memchr(b'$', rest).map_or(0, |at| at + 2);
        let inner = delimiter..string.len() - delimiter;
        return (string.get(inner.clone()).unwrap_or_default().to_vec(), inner.collect());
    }
    let escapes = !dialect.standard_conforming_strings || matches!(string, [b'e' | b'E', ..]);
    let (mut body, mut offsets) = (Vec::new(), Vec::new());
    let mut at = memchr::memchr(b'\'', string).map_or(0, |at| at + 1);
    loop {
        let width = dialect.encoding.stride(string, at);
        let (bytes, width): (&[u8], _) = match string.get(at..).unwrap_or_default() {
            [] | [_] => return (body, offsets),
            [b'\'', b'\'', ..] => (b"'", 2),
            [b'\\', b'n' | b'r', ..] if escapes => (b"\n", 2),
            [b'\\', b't' | b'f', ..] if escapes => (b" ", 2),
            [b'\\', escaped @ (b'\\' | b'\''), ..] if escapes => (std::slice::from_ref(escaped), 2),
            rest => (rest.get(..width).unwrap_or(rest), width),
        };
        body.extend_from_slice(bytes);
        offsets.resize(body.len(), at);
        at += width;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sql::rewrite::apply;

    /// In each case `@` marks a call without a schema, and `#` stands for `pg_catalog` in another.
    #[test]
    fn calls_are_redirected_and_nothing_else() {
        for case in [
            "SELECT @pg_advisory_lock(1), @PG_TRY_ADVISORY_XACT_LOCK_SHARED (1, 2)",
            "SELECT@\"pg_advisory_lock\"(1); SELECT # /* c */ . pg_try_advisory_lock(2)",
            "UPDATE t SET v = 1 WHERE @pg_try_advisory_xact_lock(id) RETURNING 'pg_advisory_lock(1)'",
            "PREPARE p AS SELECT @pg_advisory_lock($1); DECLARE c CURSOR FOR SELECT @pg_advisory_lock(1)",
            "SELECT pg_advisory_unlock(1), mine.pg_advisory_lock(1), chorus.pg_advisory_lock(1)",
            "SELECT pg_advisory_lock FROM f() AS pg_advisory_lock(pg_advisory_lock)",
            "CREATE VIEW v AS SELECT pg_advisory_lock(1); SELECT pg_advisory_lock(1) INTO t",
            "DO $x$BEGIN CREATE VIEW v AS SELECT pg_advisory_lock(1); PERFORM #.pg_advisory_lock(1); END$x$",
            "DO 'BEGIN RAISE ''pg_advisory_lock(1)''; PERFORM @pg_advisory_lock(1); END' LANGUAGE 'plpgsql'",
            r"DO E'BEGIN RAISE \'pg_advisory_lock(1)\'; -- c\nPERFORM\n@pg_advisory_lock(1); END'",
            "DO LANGUAGE plperl $$ pg_advisory_lock(1) $$",
            "DO $$ pg_advisory_lock(1)",
        ] {
            let text = case.replace('@', "").replace('#', "pg_catalog");
            let dialect = Dialect::default();
            let insertions = redirect_locks(text.as_bytes(), dialect);
            let rewritten = apply(text.as_bytes(), insertions, dialect.encoding).0;
            let expected = case.replace('@', " chorus.").replace('#', " chorus");
            assert_eq!(String::from_utf8_lossy(&rewritten), expected);
        }
    }
}

//! Finds the semicolons that end statements.

use memchr::memchr;

use super::classify::classify;
use super::lexer::{Class, Lexer};
use super::{Dialect, Known, Statement};

/// Splits `text` in linear time. The ranges tile it, with empty statements folded into a
/// neighbour. A text of nothing but comments and semicolons has no statement.
pub fn split(text: &[u8], dialect: Dialect, known: &Known) -> Vec<Statement> {
    let mut statements: Vec<Statement> = Vec::new();
    let mut lexer = Lexer::new(text, dialect);
    let mut start = 0;
    loop {
        while lexer.eat_symbol(b';') {}
        if lexer.at_end() {
            break;
        }
        let first = lexer.offset();
        let rest = text.get(first..).unwrap_or_default();
        // Most texts are one statement, and need not be read twice.
        let is_last = memchr(b';', rest).is_none_or(|at| at + 1 == rest.trim_ascii_end().len());
        let end = if is_last { text.len() } else { find_end(&mut lexer) };
        let body = Lexer::new(text.get(first..end).unwrap_or_default(), dialect);
        statements.push(Statement { range: start..end, kind: classify(body, known) });
        start = end;
        if is_last {
            break;
        }
    }
    if let Some(last) = statements.last_mut() {
        last.range.end = text.len();
    }
    statements
}

/// Moves past one statement and returns its end.
///
/// Semicolons in parentheses belong to CREATE RULE. Every statement in a `BEGIN ATOMIC` body ends
/// in a semicolon and none can start with END, so only an END in that place closes the body: CASE
/// and columns named `end` need no attention.
fn find_end(lexer: &mut Lexer<'_>) -> usize {
    let (mut parentheses, mut bodies) = (0usize, 0usize);
    let mut in_routine = starts_routine(lexer.clone());
    while let Some(token) = lexer.next() {
        match token.class {
            Class::Symbol(b'(') => parentheses += 1,
            Class::Symbol(b')') => parentheses = parentheses.saturating_sub(1),
            _ if parentheses > 0 => {}
            Class::Symbol(b';') if bodies == 0 => break,
            _ => {
                let opens = in_routine && token.is("begin") && lexer.eat(&["atomic"]);
                if opens || token.class == Class::Symbol(b';') {
                    bodies += usize::from(opens);
                    bodies -= usize::from(lexer.eat(&["end"]));
                    in_routine = starts_routine(lexer.clone());
                }
            }
        }
    }
    lexer.offset()
}

fn starts_routine(mut lexer: Lexer<'_>) -> bool {
    lexer.eat(&["create"]) && {
        lexer.eat(&["or", "replace"]);
        lexer.eat_any(&["function", "procedure"])
    }
}

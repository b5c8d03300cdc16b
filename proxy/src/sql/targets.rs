//! Guesses which relations a schema change will lock, so that they can be reserved before it runs.
//!
//! This is only an aid to progress: a missed or a spurious name never affects correctness.

use super::lexer::{Class, Lexer, Token};
use super::{Dialect, start_of};

/// The most names reported for one statement.
pub const MAX_TARGETS: usize = 256;

/// The first words of schema changes, as they are looked for in a DO block.
const SCHEMA_VERBS: [&str; 9] =
    ["create", "alter", "drop", "truncate", "grant", "revoke", "refresh", "reassign", "import"];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Targets {
    /// The statement says that what it creates is temporary.
    pub temporary: bool,
    /// Possibly qualified names, spelled as written.
    pub names: Vec<Vec<u8>>,
}

/// The relations that one [`Kind::Schema`](super::Kind::Schema) statement locks against writers.
pub fn targets(statement: &[u8], dialect: Dialect) -> Targets {
    let mut lexer = start_of(statement, dialect);
    if lexer.eat(&["explain"]) {
        super::classify::explain_options(&mut lexer);
    }
    let mut targets = Targets::default();
    targets.temporary = targets.read_statement(&mut lexer);
    targets
}

/// The same for a DO block, if its body seems to hold schema changes.
pub fn nested_targets(do_block: &[u8], dialect: Dialect) -> Option<Targets> {
    let mut lexer = start_of(do_block, dialect);
    if !lexer.eat(&["do"]) {
        return None;
    }
    let mut found = None;
    for body in lexer.filter(|token| token.class == Class::Text) {
        read_body(&contents(body), dialect, &mut found);
    }
    found
}

/// Reads the schema changes in PL/pgSQL code, and in the strings that it may EXECUTE.
fn read_body(body: &[u8], dialect: Dialect, found: &mut Option<Targets>) {
    let mut read = |lexer: &mut Lexer<'_>| {
        while lexer.peek().is_some_and(|first| first.is_any(&SCHEMA_VERBS))
            || lexer.clone().eat(&["comment", "on"])
        {
            let all = found.get_or_insert(Targets { temporary: true, names: Vec::new() });
            all.temporary &= all.read_statement(lexer);
        }
    };
    let mut lexer = Lexer::new(body, dialect);
    let mut executes = false;
    let mut in_strings = Vec::new();
    while let Some(token) = lexer.next() {
        executes |= token.is("execute");
        if token.class == Class::Text {
            in_strings.push(token);
        } else if token.class == Class::Symbol(b';')
            || token.is_any(&["begin", "then", "else", "loop"])
        {
            read(&mut lexer);
        }
    }
    for string in in_strings.into_iter().filter(|_| executes) {
        read(&mut Lexer::new(&contents(string), dialect));
    }
}

/// What is between a string's quotes. Backslash escapes stay as they are.
fn contents(string: Token<'_>) -> Vec<u8> {
    let text = string.text;
    if let [b'$', rest @ ..] = text {
        let delimiter = memchr::memchr(b'$', rest).map_or(0, |at| at + 2);
        return text.get(delimiter..text.len() - delimiter).unwrap_or_default().to_vec();
    }
    let start = memchr::memchr(b'\'', text).map_or(0, |at| at + 1);
    let mut inner = text.get(start..text.len() - 1).unwrap_or_default().to_vec();
    let mut second_of_pair = true;
    inner.retain(|&byte| {
        second_of_pair ^= byte == b'\'';
        byte != b'\'' || second_of_pair
    });
    inner
}

impl Targets {
    /// Reads past the next semicolon, and says whether the statement creates something temporary.
    fn read_statement(&mut self, lexer: &mut Lexer<'_>) -> bool {
        let mut temporary = false;
        let mut names_table_after = None;
        if lexer.eat(&["truncate"]) {
            lexer.eat(&["table"]);
            self.read_list(lexer);
        } else if lexer.eat(&["create"]) {
            lexer.eat(&["or", "replace"]);
            temporary = eat_temporary(lexer);
            lexer.eat_any(&["unique", "constraint"]);
            if lexer.eat(&["rule"]) {
                names_table_after = Some("to");
            } else if lexer.eat_any(&["index", "trigger", "policy"]) {
                names_table_after = Some("on");
            }
        } else if lexer.eat_any(&["alter", "drop"]) {
            lexer.eat(&["foreign"]);
            if lexer.eat_any(&["table", "index"]) {
                lexer.eat(&["concurrently"]);
                lexer.eat(&["if", "exists"]);
                self.read_list(lexer);
            } else if lexer.eat_any(&["trigger", "policy", "rule"]) {
                names_table_after = Some("on");
            }
        }
        while let Some(token) = lexer.next().filter(|token| token.class != Class::Symbol(b';')) {
            if token.is("into") {
                temporary |= eat_temporary(lexer);
            } else if token.is("inherits") && lexer.eat_symbol(b'(') {
                self.read_list(lexer);
            } else if names_table_after.take_if(|word| token.is(word)).is_some()
                || token.is_any(&["references", "inherit"])
                || token.is("partition") && lexer.eat(&["of"])
                || token.is_any(&["attach", "detach"]) && lexer.eat(&["partition"])
            {
                self.read_name(lexer);
            }
        }
        temporary
    }

    fn read_list(&mut self, lexer: &mut Lexer<'_>) {
        self.read_name(lexer);
        while lexer.eat_symbol(b',') {
            self.read_name(lexer);
        }
    }

    fn read_name(&mut self, lexer: &mut Lexer<'_>) {
        let in_parentheses = lexer.eat(&["only"]) && lexer.eat_symbol(b'(');
        // The reserved words are what follows in GRANT REFERENCES ON and ALTER TABLE ALL.
        let is_part = |token: &Token<'_>| {
            matches!(token.class, Class::Word | Class::QuotedName) && !token.is_any(&["on", "all"])
        };
        let mut name = Vec::new();
        loop {
            let Some(part) = lexer.take_if(is_part) else { return };
            name.extend_from_slice(part.text);
            if !lexer.eat_symbol(b'.') {
                break;
            }
            name.push(b'.');
        }
        lexer.eat_symbol(if in_parentheses { b')' } else { b'*' });
        if self.names.len() < MAX_TARGETS && !self.names.contains(&name) {
            self.names.push(name);
        }
    }
}

/// TEMP is also a legal table name, as in `SELECT 1 INTO temp FROM t`.
fn eat_temporary(lexer: &mut Lexer<'_>) -> bool {
    const CLAUSES: [&str; 12] = [
        "from",
        "where",
        "group",
        "having",
        "window",
        "order",
        "limit",
        "offset",
        "fetch",
        "union",
        "intersect",
        "except",
    ];
    lexer.eat_any(&["global", "local"]);
    lexer.eat_any(&["temp", "temporary"])
        && lexer.peek().is_some_and(|next| next.is_name() && !next.is_any(&CLAUSES))
}

//! Tells a statement's kind from its first words.

use super::effects::Effects;
use super::lexer::{Class, Lexer, Token};
use super::name::Name;
use super::{Kind, Known, Refusal};

const UNKNOWN: Kind = Kind::Write { opaque: true };

const TWO_PHASE: Refusal = Refusal {
    message: "two-phase commit is not supported by pgchorus",
    hint: "Use COMMIT or ROLLBACK.",
};
const DATABASE: Refusal = Refusal {
    message: "databases cannot be created or dropped through pgchorus",
    hint: "A cluster replicates one database. Connect to PostgreSQL directly to manage others.",
};
const TABLESPACE: Refusal = Refusal {
    message: "tablespaces cannot be created or dropped through pgchorus",
    hint: "Run the statement on each node's PostgreSQL server directly.",
};
const SUBSCRIPTION: Refusal = Refusal {
    message: "subscriptions are not supported by pgchorus",
    hint: "A subscription's writes would not be replicated. Load the data through a node instead.",
};
const CONCURRENT_DETACH: Refusal = Refusal {
    message: "DETACH PARTITION CONCURRENTLY is not supported by pgchorus",
    hint: "Detach the partition without CONCURRENTLY.",
};

/// `lexer` holds one statement.
pub fn classify(mut lexer: Lexer<'_>, known: &Known) -> Kind {
    let whole = lexer.clone();
    let Some(first) = lexer.next() else { return UNKNOWN };
    if starts_query(&first) || first.is_any(&["insert", "update", "delete", "merge"]) {
        return Effects::of(whole, known).kind();
    }
    if first.class != Class::Word {
        return UNKNOWN;
    }
    match Name::of(first, lexer.dialect().encoding).bytes() {
        b"show" => Kind::Read,
        b"explain" => explain(lexer, known),
        b"copy" => copy(lexer, known),
        b"declare" => declare(lexer, known),
        b"begin" => {
            lexer.eat_any(&["work", "transaction"]);
            begin(lexer)
        }
        b"start" if lexer.eat(&["transaction"]) => begin(lexer),
        b"commit" | b"rollback" if names_prepared(lexer.clone(), "prepared") => {
            Kind::Refused(TWO_PHASE)
        }
        b"prepare" if names_prepared(lexer.clone(), "transaction") => Kind::Refused(TWO_PHASE),
        b"commit" | b"end" => chain(lexer).map_or(Kind::Local, |chain| Kind::Commit { chain }),
        b"rollback" if returns_to_savepoint(lexer.clone()) => Kind::Savepoint,
        b"rollback" | b"abort" => {
            chain(lexer).map_or(Kind::Local, |chain| Kind::Rollback { chain })
        }
        b"savepoint" | b"release" => Kind::Savepoint,
        b"deallocate" => deallocate(lexer),
        b"discard" if lexer.eat(&["all"]) && lexer.at_end() => Kind::Deallocate(None),
        b"create" | b"drop" => create_or_drop(lexer),
        b"alter" => alter(lexer),
        b"grant" | b"revoke" | b"comment" | b"security" | b"reassign" | b"refresh" | b"import"
        | b"truncate" => Kind::Schema,
        b"set" | b"reset" | b"lock" | b"listen" | b"unlisten" | b"notify" | b"vacuum"
        | b"analyze" | b"analyse" | b"cluster" | b"reindex" | b"checkpoint" | b"discard"
        | b"prepare" | b"close" | b"load" | b"start" => Kind::Local,
        _ => UNKNOWN,
    }
}

pub fn starts_query(token: &Token<'_>) -> bool {
    token.class == Class::Symbol(b'(') || token.is_any(&["select", "with", "values", "table"])
}

fn begin(mut lexer: Lexer<'_>) -> Kind {
    const MODES: [&[&str]; 8] = [
        &["isolation", "level", "read", "committed"],
        &["isolation", "level", "read", "uncommitted"],
        &["isolation", "level", "repeatable", "read"],
        &["isolation", "level", "serializable"],
        &["read", "only"],
        &["read", "write"],
        &["deferrable"],
        &["not", "deferrable"],
    ];
    let mut after_comma = false;
    while after_comma || !lexer.at_end() {
        if !MODES.iter().any(|mode| lexer.eat(mode)) {
            return Kind::Local;
        }
        after_comma = lexer.eat_symbol(b',');
    }
    Kind::Begin
}

/// Reads what follows COMMIT or ROLLBACK. `None` if it is malformed.
fn chain(mut lexer: Lexer<'_>) -> Option<bool> {
    lexer.eat_any(&["work", "transaction"]);
    let chain = !lexer.eat(&["and", "no", "chain"]) && lexer.eat(&["and", "chain"]);
    lexer.at_end().then_some(chain)
}

fn returns_to_savepoint(mut lexer: Lexer<'_>) -> bool {
    lexer.eat_any(&["work", "transaction"]);
    lexer.eat(&["to"])
}

/// The string matters: `PREPARE transaction AS ...` only prepares a statement.
fn names_prepared(mut lexer: Lexer<'_>, keyword: &str) -> bool {
    lexer.eat(&[keyword]) && lexer.next().is_some_and(|token| token.class == Class::Text)
}

fn deallocate(mut lexer: Lexer<'_>) -> Kind {
    let mut name = lexer.next();
    if name.is_some_and(|token| token.is("prepare")) && !lexer.at_end() {
        name = lexer.next();
    }
    match name.filter(|_| lexer.at_end()) {
        Some(name) if name.is("all") => Kind::Deallocate(None),
        Some(name) if matches!(name.class, Class::Word | Class::QuotedName) => {
            Kind::Deallocate(Some(Name::of(name, lexer.dialect().encoding).bytes().to_vec()))
        }
        _ => Kind::Local,
    }
}

fn create_or_drop(mut lexer: Lexer<'_>) -> Kind {
    lexer.eat(&["unique"]);
    match lexer.next() {
        Some(object) if object.is("database") => Kind::Refused(DATABASE),
        Some(object) if object.is("tablespace") => Kind::Refused(TABLESPACE),
        Some(object) if object.is("subscription") => Kind::Refused(SUBSCRIPTION),
        Some(object) if object.is("index") && lexer.eat(&["concurrently"]) => Kind::ConcurrentIndex,
        _ => Kind::Schema,
    }
}

fn alter(mut lexer: Lexer<'_>) -> Kind {
    if lexer.eat(&["system"]) {
        return Kind::Local;
    }
    if lexer.eat(&["table"]) {
        while let Some(token) = lexer.next() {
            if token.is("detach") && lexer.eat(&["partition"]) && lexer.next().is_some() {
                while lexer.eat_symbol(b'.') && lexer.next().is_some() {}
                if lexer.eat(&["concurrently"]) {
                    return Kind::Refused(CONCURRENT_DETACH);
                }
            }
        }
    }
    Kind::Schema
}

fn explain(mut lexer: Lexer<'_>, known: &Known) -> Kind {
    let runs = explain_options(&mut lexer);
    let kind = match lexer.peek() {
        Some(first) if first.is_any(&["create", "refresh"]) => Kind::Schema,
        Some(first) if !first.is_any(&["execute", "declare"]) => Effects::of(lexer, known).kind(),
        _ => UNKNOWN,
    };
    if kind == Kind::Schema && !runs { UNKNOWN } else { kind }
}

/// Moves past EXPLAIN's options and says whether they make it run the statement.
pub fn explain_options(lexer: &mut Lexer<'_>) -> bool {
    const ANALYZE: [&str; 2] = ["analyze", "analyse"];
    let mut list = lexer.clone();
    if !list.eat_symbol(b'(') || list.peek().is_some_and(|token| starts_query(&token)) {
        let runs = lexer.eat_any(&ANALYZE);
        lexer.eat(&["verbose"]);
        return runs;
    }
    let mut runs = false;
    while let Some(token) = list.next().filter(|token| token.class != Class::Symbol(b')')) {
        if token.is_any(&ANALYZE)
            || token.text == b"\"analyze\""
            || token.class == Class::EscapedName
        {
            let off = |value: &Token<'_>| value.is_any(&["false", "off"]) || value.text == b"0";
            runs = list.take_if(off).is_none();
        }
    }
    *lexer = list;
    runs
}

/// Only COPY's query or its WHERE clause holds expressions; the rest is columns and options.
fn copy(mut lexer: Lexer<'_>, known: &Known) -> Kind {
    if lexer.eat_symbol(b'(') {
        return Kind::Copy { opaque: Effects::of(lexer, known).opaque };
    }
    let mut opaque = false;
    while let Some(token) = lexer.take_if(|token| !token.is("where")) {
        if token.is_name() {
            let name = Name::of(token, lexer.dialect().encoding);
            opaque |=
                token.class == Class::EscapedName || known.is_risky(&name) || name.may_be_catalog();
        }
    }
    Kind::Copy { opaque: opaque || Effects::of(lexer, known).opaque }
}

/// A held cursor runs its query when the transaction commits; any other, when it is fetched.
fn declare(mut lexer: Lexer<'_>, known: &Known) -> Kind {
    while let Some(token) = lexer.next().filter(|token| !token.is("for")) {
        if token.is("with") && lexer.eat(&["hold", "for"]) {
            return Kind::Write { opaque: Effects::of(lexer, known).opaque };
        }
    }
    Kind::Local
}

//! What a statement's text shows of its dealings with settings, snapshots and connection state.
//!
//! Words are found in strings and comments too, as in a DO block. A needless find is harmless.

use memchr::memchr2_iter;

use super::lexer::{Class, Lexer};
use super::name::Name;
use super::{Dialect, Kind, start_of};

/// How much of the database a statement sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sight {
    Nothing,
    /// It sees nothing itself, but takes the snapshot of a transaction that has none.
    Incidental,
    /// It looks at the catalog, and may or may not take a snapshot.
    Catalog,
    Snapshot,
}

pub fn sight(kind: &Kind, text: &[u8], dialect: Dialect) -> Sight {
    let mut lexer = start_of(text, dialect);
    match kind {
        Kind::Read if lexer.eat(&["show"]) => Sight::Nothing,
        Kind::Write { opaque: true } if lexer.eat_any(&["fetch", "move"]) => Sight::Catalog,
        Kind::Read | Kind::Write { .. } | Kind::Copy { .. } | Kind::Schema => Sight::Snapshot,
        Kind::Local if lexer.eat(&["set"]) => {
            let names_role = lexer.take(3).any(|token| token.is_any(&["role", "authorization"]));
            if names_role { Sight::Catalog } else { Sight::Nothing }
        }
        Kind::Local if lexer.at_end() || lexer.eat(&["reset"]) => Sight::Nothing,
        Kind::Local if lexer.eat(&["discard"]) => Sight::Incidental,
        Kind::Deallocate(_) => Sight::Incidental,
        Kind::Local | Kind::ConcurrentIndex => Sight::Catalog,
        _ => Sight::Nothing,
    }
}

/// Whether a statement may change one of our settings.
pub fn changes_settings(kind: &Kind, text: &[u8], dialect: Dialect) -> bool {
    const NAMES: [&str; 4] =
        ["chorus.freshness", "chorus.retry", "chorus.after", "chorus.request_id"];
    match kind {
        Kind::Local => {
            setting_name(text, dialect).is_some_and(|it| it == b"all" || it.starts_with(b"chorus."))
        }
        // A parameter can name the setting.
        Kind::Read | Kind::Write { .. } => starts(text, b'c').any(|rest| {
            NAMES.iter().any(|name| begins_with(rest, name))
                || (begins_with(rest, "config")
                    && mentions(text, "set_config")
                    && text.contains(&b'$'))
        }),
        _ => false,
    }
}

pub fn shows_position(kind: &Kind, text: &[u8]) -> bool {
    matches!(kind, Kind::Read | Kind::Write { .. })
        && starts(text, b'c').any(|rest| {
            begins_with(rest, "chorus")
                && rest.get(6..rest.len().min(20)).is_some_and(|name| mentions(name, "position"))
        })
}

/// Whether a statement is a SET or RESET of this setting.
pub fn sets(text: &[u8], dialect: Dialect, name: &str) -> bool {
    setting_name(text, dialect).is_some_and(|it| it == name.as_bytes())
}

pub fn is_set_local(text: &[u8], dialect: Dialect) -> bool {
    start_of(text, dialect).eat(&["set", "local"])
}

fn setting_name(text: &[u8], dialect: Dialect) -> Option<Vec<u8>> {
    let mut lexer = start_of(text, dialect);
    lexer.eat_any(&["set", "reset"]).then_some(())?;
    lexer.eat_any(&["local", "session"]);
    let mut name = Name::of(lexer.next()?, dialect.encoding).bytes().to_vec();
    if lexer.eat_symbol(b'.') {
        name.push(b'.');
        name.extend_from_slice(Name::of(lexer.next()?, dialect.encoding).bytes());
    }
    Some(name.to_ascii_lowercase())
}

/// Whether any statement in a text changes, or depends on, state that a rollback leaves as it is.
pub fn has_lasting_effects(text: &[u8], dialect: Dialect) -> bool {
    const FUNCTIONS: [&str; 5] =
        ["advisory_lock", "advisory_unlock", "currval", "lastval", "setseed"];
    const COMMANDS: [&str; 8] =
        ["prepare", "discard", "load", "close", "vacuum", "reindex", "cluster", "checkpoint"];
    let mut lexer = Lexer::new(text, dialect);
    loop {
        if lexer.eat_any(&COMMANDS) || lexer.eat(&["alter", "system"]) {
            return true;
        } else if !lexer.any(|token| token.class == Class::Symbol(b';')) {
            return FUNCTIONS.iter().any(|name| mentions(text, name));
        }
    }
}

/// Whether the text has a lower-case word in any case.
fn mentions(text: &[u8], word: &str) -> bool {
    word.bytes().next().is_some_and(|first| starts(text, first).any(|rest| begins_with(rest, word)))
}

fn starts(text: &[u8], letter: u8) -> impl Iterator<Item = &[u8]> {
    memchr2_iter(letter, letter.to_ascii_uppercase(), text).map(|at| &text[at..])
}

fn begins_with(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}

//! Finds what a query or a row change may do, from the functions and relations it names.
//!
//! A name before a parenthesis is a call only where an expression can start. That one rule sets
//! aside column lists, type modifiers, `OVER (`, `JOIN (` and the like, and still finds a user's
//! function that is named like a keyword.

use super::lexer::{Class, Lexer, Token};
use super::name::Name;
use super::{Encoding, Kind, Known};

#[derive(Default)]
pub struct Effects {
    /// Changes rows or uses a sequence.
    writes: bool,
    /// Runs code that we know nothing about, or writes to a catalog, where no trigger sees it.
    pub opaque: bool,
    /// Is a SELECT INTO.
    creates_table: bool,
}

impl Effects {
    /// Reads to the end of the statement, or to a closing parenthesis that it did not open.
    pub fn of(lexer: Lexer<'_>, known: &Known) -> Self {
        let mut scan = Scan {
            known,
            encoding: lexer.dialect().encoding,
            effects: Self::default(),
            previous: Previous::Opening,
            expects_operand: true,
            callee: None,
            may_change_rows: true,
            groups: false,
            target: None,
            depth: 0,
            marks: Vec::new(),
        };
        for token in lexer {
            if token.class == Class::Symbol(b')') && scan.depth == 0 {
                break;
            }
            scan.step(token);
        }
        scan.effects
    }

    pub fn kind(&self) -> Kind {
        if self.creates_table {
            Kind::Schema
        } else if self.writes || self.opaque {
            Kind::Write { opaque: self.opaque }
        } else {
            Kind::Read
        }
    }
}

impl Known {
    pub(super) fn is_risky(&self, name: &Name) -> bool {
        !self.risky_relations.is_empty()
            && (!name.exact || self.risky_relations.contains(name.bytes()))
    }
}

/// The last token, where it bears on the next.
#[derive(Clone, Copy, PartialEq)]
enum Previous {
    /// The statement's start or `(`.
    Opening,
    /// After either of these, any keyword is just a name.
    Dot,
    As,
    Distinct,
    On,
    Then,
    /// FOR or KEY, as in FOR UPDATE.
    Locking,
    /// INSERT or MERGE, whose INTO creates nothing.
    Inserting,
    /// `DISTINCT ON`, `OPERATOR` or `RETURNING WITH`: an operand follows their parentheses.
    Prefix,
    Other,
}

/// What is special about one depth of parentheses.
#[derive(Clone, Copy, PartialEq)]
enum Mark {
    Prefix,
    /// A comma here is followed by the name of a WITH query.
    WithList,
}

/// A name, perhaps qualified, that is a function's if a parenthesis follows.
struct Callee {
    name: Name,
    /// It has no schema, or `pg_catalog`.
    built_in: bool,
    /// It is in our own schema.
    ours: bool,
}

struct Scan<'a> {
    known: &'a Known,
    encoding: Encoding,
    effects: Effects,
    previous: Previous,
    expects_operand: bool,
    callee: Option<Callee>,
    /// INSERT, UPDATE, DELETE and MERGE are also legal column names. They can be commands only at
    /// the start, or once there has been a WITH.
    may_change_rows: bool,
    /// There has been a GROUP BY.
    groups: bool,
    /// How many parts have been read of the name of the table that is changed.
    target: Option<usize>,
    depth: usize,
    marks: Vec<(usize, Mark)>,
}

impl Scan<'_> {
    fn step(&mut self, token: Token<'_>) {
        let previous = std::mem::replace(&mut self.previous, Previous::Other);
        if token.is_name() {
            return self.name(token, previous);
        }
        if token.class == Class::Symbol(b'.') {
            self.previous = Previous::Dot;
            return;
        }
        let callee = self.callee.take();
        self.expects_operand = match token.class {
            Class::Symbol(b'(') => {
                if let Some(callee) = callee {
                    self.call(&callee);
                }
                self.depth += 1;
                if previous == Previous::Prefix {
                    self.marks.push((self.depth, Mark::Prefix));
                }
                self.previous = Previous::Opening;
                true
            }
            Class::Symbol(b')') => {
                self.unmark(Mark::WithList);
                let was_prefix = self.unmark(Mark::Prefix);
                self.depth -= 1;
                was_prefix
            }
            Class::Symbol(b',') => self.marks.last() != Some(&(self.depth, Mark::WithList)),
            Class::Symbol(symbol) => symbol != b']',
            _ => false,
        };
    }

    fn unmark(&mut self, mark: Mark) -> bool {
        self.marks.pop_if(|last| *last == (self.depth, mark)).is_some()
    }

    fn name(&mut self, token: Token<'_>, previous: Previous) {
        let name = Name::of(token, self.encoding);
        // An escaped name may be followed by UESCAPE, which would hide its parenthesis.
        self.effects.opaque |= token.class == Class::EscapedName || self.known.is_risky(&name);
        self.target = match self.target {
            Some(0) if token.is_any(&["into", "from", "only"]) => Some(0),
            Some(parts) if parts == 0 || previous == Previous::Dot => {
                self.effects.opaque |= name.may_be_catalog();
                Some(parts + 1)
            }
            _ => None,
        };
        let mut is_callee = std::mem::take(&mut self.expects_operand);
        if previous == Previous::Dot {
            self.callee = self.callee.take().map(|schema| {
                let built_in = schema.built_in && schema.name.bytes() == b"pg_catalog";
                Callee { name, built_in, ours: schema.built_in && schema.name.bytes() == b"chorus" }
            });
            return;
        }
        if token.class == Class::Word && previous != Previous::As {
            is_callee = self.keyword(name.bytes(), previous, is_callee);
        }
        self.callee = is_callee.then_some(Callee { name, built_in: true, ours: false });
    }

    /// Notes what a word means as a keyword, and says whether it may name a function here.
    fn keyword(&mut self, word: &[u8], previous: Previous, as_operand: bool) -> bool {
        if precedes_operand(word) {
            self.expects_operand = true;
            self.unmark(Mark::WithList);
        }
        match word {
            // Changes nothing: compare `a NOT LIKE (b)` with `WHERE NOT f(b)`.
            b"not" => self.expects_operand = as_operand,
            b"as" => self.previous = Previous::As,
            b"distinct" => self.previous = Previous::Distinct,
            b"on" if previous == Previous::Distinct => self.previous = Previous::Prefix,
            b"on" => self.previous = Previous::On,
            b"then" => self.previous = Previous::Then,
            b"for" | b"key" => self.previous = Previous::Locking,
            b"group" => self.groups = true,
            b"operator" => {
                self.previous = Previous::Prefix;
                return false;
            }
            b"with" => {
                self.may_change_rows = true;
                self.previous = Previous::Prefix;
                if previous == Previous::Opening {
                    self.marks.push((self.depth, Mark::WithList));
                }
            }
            b"into" => self.effects.creates_table |= previous != Previous::Inserting,
            b"insert" if previous == Previous::Then && self.effects.writes => return false,
            b"insert" | b"merge" | b"update" | b"delete"
                if self.may_change_rows && previous != Previous::Locking =>
            {
                self.effects.writes = true;
                self.previous = Previous::Inserting;
                self.target = Some(0);
            }
            b"select" | b"values" | b"table" if self.depth == 0 => self.may_change_rows = false,
            b"conflict" if previous == Previous::On && self.effects.writes => return false,
            b"rollup" | b"cube" if self.groups => return false,
            _ => {}
        }
        as_operand && !is_syntax(word)
    }

    fn call(&mut self, callee: &Callee) {
        match callee.name.bytes() {
            _ if callee.ours => {}
            _ if !callee.built_in || !callee.name.exact => self.effects.opaque = true,
            b"nextval" | b"currval" | b"lastval" => self.effects.writes = true,
            name => self.effects.opaque |= !self.known.harmless_functions.contains(name),
        }
    }
}

/// Keywords that an expression or a function in FROM can follow. One too many is harmless.
#[rustfmt::skip]
fn precedes_operand(word: &[u8]) -> bool {
    matches!(
        word,
        b"all" | b"and" | b"asymmetric" | b"between" | b"both" | b"by" | b"case" | b"content"
            | b"default" | b"distinct" | b"document" | b"else" | b"escape" | b"first" | b"for"
            | b"from" | b"groups" | b"having" | b"ilike" | b"in" | b"join" | b"lateral"
            | b"leading" | b"like" | b"limit" | b"next" | b"offset" | b"on" | b"or" | b"passing"
            | b"path" | b"placing" | b"range" | b"ref" | b"returning" | b"rows" | b"select"
            | b"similar" | b"symmetric" | b"then" | b"to" | b"trailing" | b"using" | b"value"
            | b"variadic" | b"version" | b"when" | b"where" | b"zone"
    )
}

/// Keywords that can stand before a parenthesis and, in every supported version, cannot be an
/// unquoted function name. One too few is harmless.
#[rustfmt::skip]
fn is_syntax(word: &[u8]) -> bool {
    matches!(
        word,
        b"all" | b"and" | b"any" | b"array" | b"as" | b"asymmetric" | b"between" | b"bit" | b"both"
            | b"case" | b"cast" | b"char" | b"character" | b"coalesce" | b"current_time"
            | b"current_timestamp" | b"dec" | b"decimal" | b"default" | b"distinct" | b"else"
            | b"except" | b"exists" | b"extract" | b"float" | b"for" | b"from" | b"greatest"
            | b"grouping" | b"having" | b"in" | b"intersect" | b"interval" | b"lateral"
            | b"leading" | b"least" | b"limit" | b"localtime" | b"localtimestamp" | b"nchar"
            | b"normalize" | b"not" | b"nullif" | b"numeric" | b"offset" | b"on" | b"only" | b"or"
            | b"position" | b"returning" | b"row" | b"select" | b"some" | b"symmetric" | b"then"
            | b"time" | b"timestamp" | b"trailing" | b"treat" | b"trim" | b"union" | b"using"
            | b"values" | b"varchar" | b"variadic" | b"when" | b"where" | b"with"
            | b"xmlattributes" | b"xmlconcat" | b"xmlelement" | b"xmlexists" | b"xmlforest"
            | b"xmlnamespaces" | b"xmlparse" | b"xmlpi" | b"xmlroot" | b"xmlserialize"
            | b"xmltable"
    )
}

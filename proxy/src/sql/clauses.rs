//! Finds the clauses of simple queries and row changes, as far as look-ups and locks need them.

use super::lexer::{Class, Lexer, Token};
use super::name::Name;
use super::{Dialect, Known, split};

/// The keywords that can end a FROM or WHERE clause. All are reserved.
const CLAUSES: [&str; 10] =
    ["where", "group", "having", "window", "order", "limit", "offset", "fetch", "for", "returning"];

/// A token in its place.
#[derive(Clone, Copy, Debug)]
pub struct Item<'a> {
    pub token: Token<'a>,
    /// Where it ends in the text.
    pub end: usize,
    /// How many parentheses and brackets are around it. They are not around themselves.
    pub depth: usize,
    /// After a dot or AS, any keyword is just a name.
    is_label: bool,
}

impl Item<'_> {
    pub fn is(&self, keyword: &str) -> bool {
        !self.is_label && self.token.is(keyword)
    }

    pub fn is_any(&self, keywords: &[&str]) -> bool {
        !self.is_label && self.token.is_any(keywords)
    }

    pub fn is_symbol(&self, symbol: u8) -> bool {
        self.token.class == Class::Symbol(symbol)
    }

    /// `None` unless it is a name that the catalog spells the same.
    pub fn name(&self, dialect: Dialect) -> Option<Name> {
        self.token.is_name().then(|| Name::of(self.token, dialect.encoding)).filter(|it| it.exact)
    }
}

fn items(text: &[u8], dialect: Dialect) -> Vec<Item<'_>> {
    let (mut lexer, mut items) = (Lexer::new(text, dialect), Vec::<Item<'_>>::new());
    let mut depth = 0usize;
    while let Some(token) = lexer.next() {
        if matches!(token.class, Class::Symbol(b')' | b']')) {
            depth = depth.saturating_sub(1);
        }
        let is_label = items.last().is_some_and(|last| last.is_symbol(b'.') || last.is("as"));
        items.push(Item { token, end: lexer.offset(), depth, is_label });
        depth += usize::from(matches!(token.class, Class::Symbol(b'(' | b'[')));
    }
    items
}

/// The items of each statement, without semicolons.
pub fn statements(text: &[u8], dialect: Dialect) -> Vec<Vec<Item<'_>>> {
    let ranges = split(text, dialect, &Known::default()).into_iter().map(|it| it.range);
    let items = ranges.map(|range| {
        let piece = text.get(range.clone()).unwrap_or_default();
        let mut items = items(piece, dialect);
        items.retain(|item| !item.is_symbol(b';'));
        items.iter_mut().for_each(|item| item.end += range.start);
        items
    });
    items.collect()
}

/// What follows the first FROM clause's keyword at this depth.
pub fn after_from<'a, 't>(items: &'a [Item<'t>], depth: usize) -> Option<&'a [Item<'t>]> {
    let is_from = |pair: &[Item<'_>]| matches!(pair, [before, it] if it.depth == depth && it.is("from") && !before.is("distinct"));
    items.get(items.windows(2).position(is_from)? + 2..)
}

/// A FROM clause, or the target of a change, that is one relation and nothing more.
pub struct SingleTable<'a, 't> {
    pub name: Item<'t>,
    /// Its alias, or else its name.
    pub known_as: Item<'t>,
    /// The clauses that follow.
    pub rest: &'a [Item<'t>],
}

impl<'a, 't> SingleTable<'a, 't> {
    /// With `before_set`, it is the target of an UPDATE.
    pub fn at(mut items: &'a [Item<'t>], before_set: bool) -> Option<Self> {
        let ends =
            |item: &Item<'_>| if before_set { item.is("set") } else { item.is_any(&CLAUSES) };
        let mut take = |test: &dyn Fn(&Item<'t>) -> bool| {
            items.first().filter(|item| test(item))?;
            items.split_off_first().copied()
        };
        take(&|item| item.is("only"));
        let mut name = take(&|item| item.token.is_name())?;
        while take(&|item| item.is_symbol(b'.')).is_some() {
            name = take(&|item| item.token.is_name())?;
        }
        take(&|item| item.is("as"));
        let known_as = take(&|item| item.token.is_name() && !ends(item)).unwrap_or(name);
        items.first().is_none_or(ends).then_some(Self { name, known_as, rest: items })
    }

    /// The condition of the WHERE clause, if there is one.
    pub fn condition(&self) -> Option<&'a [Item<'t>]> {
        let depth = self.name.depth;
        let start = self.rest.iter().position(|item| item.depth == depth && item.is("where"))?;
        let rest = self.rest.get(start + 1..)?;
        rest.split(|item| item.depth == depth && item.is_any(&CLAUSES)).next()
    }
}

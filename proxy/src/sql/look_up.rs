//! Tells which tables a statement reads, and which rows if it finds them by their key.

use sql_triggers::{KeyType, Reads, Relation};

use super::clauses::{self, Item, SingleTable};
use super::lexer::Class;
use super::reach::Relations;
use super::{Catalog, Dialect, Kind};

/// Conditions in deeper parentheses are not looked at.
const MAX_DEPTH: usize = 16;
/// No longer value fits a B-tree uncompressed.
const MAX_KEY_BYTES: usize = 2700;

/// Unquoted, these are values, even where a column has the same name.
#[rustfmt::skip]
pub(super) const VALUE_KEYWORDS: [&str; 15] = [
    "current_catalog", "current_date", "current_role", "current_schema", "current_time",
    "current_timestamp", "current_user", "false", "localtime", "localtimestamp", "null",
    "session_user", "system_user", "true", "user",
];

/// The value bound to `$n`.
#[derive(Clone, Copy, Debug)]
pub struct Parameter<'a> {
    /// The OID of its type, or 0 if the server chose it.
    pub declared: u32,
    pub is_binary: bool,
    pub value: Option<&'a [u8]>,
}

/// One statement as it ran.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    pub kind: &'a Kind,
    pub text: &'a [u8],
    pub parameters: &'a [Parameter<'a>],
    pub dialect: Dialect,
    /// The server stores text in UTF-8.
    pub stores_utf8: bool,
}

impl Run<'_> {
    /// Adds what the statement may have read. `None` if that cannot be told.
    pub fn add_reads(&self, catalog: &Catalog, reads: &mut Reads) -> Option<()> {
        if !matches!(self.kind, Kind::Read | Kind::Write { .. } | Kind::Copy { .. } | Kind::Schema)
        {
            // A cursor reads when it is fetched, which is opaque.
            return Some(());
        }
        self.add_reads_of(
            &catalog.reach(self.kind, self.text, self.dialect)?.named,
            catalog,
            reads,
        );
        Some(())
    }

    /// Takes the relations that the statement names, and their parts.
    pub fn add_reads_of(&self, named: &Relations<'_>, catalog: &Catalog, reads: &mut Reads) {
        let statement = &clauses::statements(self.text, self.dialect).pop().unwrap_or_default();
        if inserts_values(statement) && named.values().all(|relation| relation.is_table) {
            return;
        }
        let look_up = look_up(statement).and_then(|(table, condition)| {
            let family = catalog.family(table.name(self.dialect)?.bytes());
            family.values().all(|relation| relation.is_table).then_some((family, condition))
        });
        match look_up {
            Some((family, condition)) => {
                let terms = terms(condition);
                for table in family.values() {
                    reads.add(table, self.key(table, &terms, statement));
                }
            }
            None => named.values().for_each(|table| reads.add(table, None)),
        }
    }

    fn key(
        &self,
        table: &Relation,
        terms: &[&[Item<'_>]],
        statement: &[Item<'_>],
    ) -> Option<Vec<String>> {
        let value_of = |(column, key_type): &(String, KeyType)| {
            terms.iter().find_map(|term| {
                let (left, right) = term.split_at(term.iter().position(|it| it.is_symbol(b'='))?);
                let right = right.get(1..)?;
                let sides = [(left, right), (right, left)];
                let (_, constant) = sides.iter().find(|it| self.is_column(it.0, column))?;
                self.value(constant, *key_type, statement)
            })
        };
        table.key.iter().map(value_of).collect::<Option<Vec<_>>>().filter(|key| !key.is_empty())
    }

    fn is_column(&self, items: &[Item<'_>], column: &str) -> bool {
        let Some((last, qualifiers)) = items.split_last() else { return false };
        let qualifies =
            |pair: &[Item<'_>]| matches!(pair, [a, b] if a.token.is_name() && b.is_symbol(b'.'));
        qualifiers.chunks(2).all(qualifies)
            && !last.is_any(&VALUE_KEYWORDS)
            && last.name(self.dialect).is_some_and(|name| name.bytes() == column.as_bytes())
    }

    fn value(&self, items: &[Item<'_>], of: KeyType, statement: &[Item<'_>]) -> Option<String> {
        let items = match items {
            [value @ .., cast, name] if cast.token.class == Class::Cast => {
                name.is_any(type_names(of)).then_some(value)?
            }
            _ => items,
        };
        match items {
            [minus, digits] if minus.is_symbol(b'-') && of == KeyType::Integer => {
                self.decode(&[b"-", digits.token.text].concat(), of)
            }
            [only] => match only.token.text {
                [b'0'..=b'9', ..] if of == KeyType::Integer => self.decode(only.token.text, of),
                [b'\'', inner @ .., b'\''] if !inner.iter().any(|it| b"'\\".contains(it)) => {
                    self.decode(inner, of)
                }
                [b'$', number @ ..] => self.parameter(index_of(number)?, of, statement),
                _ => None,
            },
            _ => None,
        }
    }

    fn parameter(&self, index: usize, of: KeyType, statement: &[Item<'_>]) -> Option<String> {
        let Parameter { declared, is_binary, value } = *self.parameters.get(index)?;
        let is_this =
            |item: &&Item<'_>| item.token.text.strip_prefix(b"$").and_then(index_of) == Some(index);
        let has_the_type = match declared {
            // Another use could have decided its type.
            0 | 705 => statement.iter().filter(is_this).count() == 1,
            20 | 21 | 23 => of == KeyType::Integer,
            25 | 1043 => of == KeyType::Text,
            2950 => of == KeyType::Uuid,
            _ => false,
        };
        let value = value.filter(|_| has_the_type)?;
        match of {
            KeyType::Integer if is_binary => Some(match *value {
                [a, b] => i16::from_be_bytes([a, b]).to_string(),
                [a, b, c, d] => i32::from_be_bytes([a, b, c, d]).to_string(),
                _ => i64::from_be_bytes(value.try_into().ok()?).to_string(),
            }),
            KeyType::Uuid if is_binary => {
                Some(format!("{:032x}", u128::from_be_bytes(value.try_into().ok()?)))
            }
            _ => self.decode(value, of),
        }
    }

    /// A value's text, in a form that the server is sure to accept.
    fn decode(&self, text: &[u8], of: KeyType) -> Option<String> {
        let is_utf8 = self.stores_utf8 && self.dialect.encoding == super::Encoding::Utf8;
        let text = str::from_utf8(text).ok().filter(|text| is_utf8 || text.is_ascii())?;
        match of {
            KeyType::Integer => text.parse::<i64>().ok().map(|number| number.to_string()),
            KeyType::Text => {
                (text.len() <= MAX_KEY_BYTES && !text.contains('\0')).then(|| text.to_owned())
            }
            KeyType::Uuid => Some(text.replace('-', "").to_ascii_lowercase())
                .filter(|hex| hex.len() == 32 && hex.bytes().all(|it| it.is_ascii_hexdigit())),
        }
    }
}

fn index_of(number: &[u8]) -> Option<usize> {
    str::from_utf8(number).ok()?.parse::<usize>().ok()?.checked_sub(1)
}

fn type_names(of: KeyType) -> &'static [&'static str] {
    match of {
        KeyType::Integer => &["int", "int2", "int4", "int8", "smallint", "integer", "bigint"],
        KeyType::Text => &["text", "varchar"],
        KeyType::Uuid => &["uuid"],
    }
}

fn has_subquery(rest: &[Item<'_>]) -> bool {
    rest.iter().any(|item| item.token.is_any(&["select", "table"]))
}

/// An upsert that always writes the row that it finds has claimed all that it read.
fn inserts_values(statement: &[Item<'_>]) -> bool {
    let has = |keyword| statement.iter().any(|item| item.is(keyword));
    statement.first().is_some_and(|first| first.is("insert"))
        && !has_subquery(statement)
        && !(has("conflict") && (has("nothing") || has("where")))
}

/// The table and the condition of a statement that reads nothing else.
fn look_up<'a, 't>(statement: &'a [Item<'t>]) -> Option<(Item<'t>, &'a [Item<'t>])> {
    let (first, rest) = statement.split_first().filter(|(_, rest)| !has_subquery(rest))?;
    let table = match clauses::after_from(statement, 0) {
        Some(from) if first.is_any(&["select", "delete"]) => SingleTable::at(from, false)?,
        None if first.is("update") => SingleTable::at(rest, true)?,
        _ => return None,
    };
    Some((table.name, table.condition()?))
}

/// Conditions that each hold wherever the whole does.
fn terms<'a, 't>(condition: &'a [Item<'t>]) -> Vec<&'a [Item<'t>]> {
    let Some(depth) = condition.first().map(|first| first.depth).filter(|&it| it < MAX_DEPTH)
    else {
        return Vec::new();
    };
    // CASE has ANDs of its own, and no parentheses around them.
    if condition.iter().any(|item| item.depth == depth && item.is_any(&["or", "case"])) {
        return Vec::new();
    }
    let mut in_between = false;
    let parts = condition.split(|item| {
        in_between |= item.depth == depth && item.is("between");
        item.depth == depth && item.is("and") && !std::mem::take(&mut in_between)
    });
    let opened = parts.flat_map(|part| match part {
        [open, inner @ .., _]
            if open.is_symbol(b'(') && inner.iter().all(|it| it.depth > depth) =>
        {
            terms(inner)
        }
        _ => vec![part],
    });
    opened.collect()
}

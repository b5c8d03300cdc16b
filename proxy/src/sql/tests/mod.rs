//! Tests of splitting, classification and targets.

mod isolation;
mod kinds;
mod properties;
mod server;
mod splitting;
mod targets;

use super::{Dialect, Kind, Known, split};

fn known() -> Known {
    let names = |names: &[&str]| names.iter().map(|name| name.as_bytes().to_vec()).collect();
    Known {
        harmless_functions: names(&["count", "lower", "now", "rank", "substring", "sum", "unnest"]),
        risky_relations: names(&["risky", "Odd \"view\"", "vué"]),
    }
}

fn pieces(text: &[u8], dialect: Dialect) -> Vec<&[u8]> {
    split(text, dialect, &known()).into_iter().map(|statement| &text[statement.range]).collect()
}

fn kinds(text: &str) -> Vec<Kind> {
    let statements = split(text.as_bytes(), Dialect::default(), &known());
    statements.into_iter().map(|statement| statement.kind).collect()
}

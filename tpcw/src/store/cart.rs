//! The shopping cart.

use axum::extract::State;
use deadpool_postgres::Transaction;
use maud::html;
use tokio_postgres::Row;

use super::catalog::promotion;
use super::layout::{Page, item_link, text};
use super::request::{Failure, Input, Result};
use super::{Shared, first, query};

/// Different books in a cart, and copies of each.
const MAX_LINES: usize = 100;
const MAX_COPIES: i32 = 100;

pub const LINES: &str = "
    SELECT i_id::text AS id, i_title, i_cost::text, scl_qty::text
    FROM shopping_cart_line JOIN item ON i_id = scl_i_id WHERE scl_sc_id = $1 ORDER BY i_id";

struct Change {
    cart: i64,
    added: Option<i32>,
    /// Items and their new quantities.
    counts: Vec<(i32, i32)>,
    /// Its first related item goes into a cart that would stay empty.
    suggestion: i32,
}

pub async fn shopping_cart(State(store): Shared, input: Input) -> Result {
    let items = input
        .fields
        .keys()
        .filter_map(|name| Some((name, name.strip_prefix("qty_")?.parse().ok()?)));
    let counts = items.map(|(name, item)| Ok((item, input.number(name)?.clamp(0, MAX_COPIES))));
    let change = Change {
        cart: input.cart.unwrap_or_else(|| rand::random_range(1..i64::MAX)),
        added: input.fields.contains_key("add").then(|| input.number("add")).transpose()?,
        counts: counts.collect::<Result<_>>()?,
        suggestion: rand::random_range(1..=store.scale.items),
    };
    let lines = store.transact(&change, |txn, change| Box::pin(apply(txn, change))).await?;
    let body = html! {
        form method="post" action="/cart" {
            table {
                tr { th { "Book" } th { "Price" } th { "Copies" } }
                @for line in &lines { tr {
                    td { (item_link(line, html! { (text(line, "i_title")) })) }
                    td { (text(line, "i_cost")) }
                    td { input type="number" min="0" max=(MAX_COPIES) aria-label="Copies"
                        name={ "qty_" (text(line, "id")) } value=(text(line, "scl_qty")); }
                } }
            }
            button { "Update" } " " a href="/register" { "Check out" }
        }
        (promotion(&store).await?)
    };
    Ok(Page::new("Your cart", body).with_cookie("cart", change.cart))
}

async fn apply(txn: &Transaction<'_>, change: &Change) -> Result<Vec<Row>> {
    let cart = &change.cart;
    let stamp = "INSERT INTO shopping_cart VALUES ($1, now())
                 ON CONFLICT (sc_id) DO UPDATE SET sc_time = excluded.sc_time";
    query(txn, stamp, &[cart]).await?;
    if let Some(item) = &change.added {
        let add = "INSERT INTO shopping_cart_line AS line SELECT $1, i_id, 1 FROM item WHERE i_id = $2
                   ON CONFLICT (scl_sc_id, scl_i_id) DO UPDATE SET scl_qty = least(line.scl_qty + 1, $3)
                   RETURNING scl_qty";
        first(txn, "book", add, &[cart, item, &MAX_COPIES]).await?;
    }
    for (item, copies) in &change.counts {
        if *copies == 0 {
            let sql = "DELETE FROM shopping_cart_line WHERE scl_sc_id = $1 AND scl_i_id = $2";
            query(txn, sql, &[cart, item]).await?;
        } else {
            let sql =
                "UPDATE shopping_cart_line SET scl_qty = $3 WHERE scl_sc_id = $1 AND scl_i_id = $2";
            query(txn, sql, &[cart, item, copies]).await?;
        }
    }
    let lines = query(txn, LINES, &[cart]).await?;
    if lines.len() > MAX_LINES {
        return Err(Failure::Invalid(format!("A cart holds at most {MAX_LINES} different books.")));
    } else if !lines.is_empty() {
        return Ok(lines);
    }
    let suggest =
        "INSERT INTO shopping_cart_line SELECT $1, i_related1, 1 FROM item WHERE i_id = $2";
    query(txn, suggest, &[cart, &change.suggestion]).await?;
    query(txn, LINES, &[cart]).await
}

//! Editing a book. As in TPC-W, anybody may.

use axum::extract::State;
use deadpool_postgres::Transaction;
use maud::html;
use tokio_postgres::Row;

use super::catalog::ITEM;
use super::layout::{Page, cover, facts, field, item_link, text};
use super::request::{Input, Result};
use super::{Shared, first, query};

/// What the book's recent buyers bought most besides, padded with the ids that follow its own.
const RELATED: &str = "
    WITH latest AS (SELECT o_id, o_c_id FROM orders ORDER BY o_date DESC LIMIT 10000),
    bought AS (SELECT o_c_id, ol_i_id, ol_qty FROM latest JOIN order_line ON ol_o_id = o_id)
    SELECT id FROM (
        SELECT ol_i_id, ol_qty FROM bought
        WHERE ol_i_id <> $1 AND o_c_id IN (SELECT o_c_id FROM bought WHERE ol_i_id = $1)
        UNION ALL SELECT ($1 + step) % items + 1, 0 FROM scale, generate_series(0, 4) step
    ) candidates (id, copies)
    GROUP BY id ORDER BY sum(copies) DESC, id LIMIT 5";

pub async fn admin_request(State(store): Shared, input: Input) -> Result {
    let row = first(&store.db().await?, "book", ITEM, &[&input.number("item")?]).await?;
    let body = html! {
        (facts(&row, &[("Author", "author"), ("List price", "i_srp")]))
        form method="post" action="/admin" {
            (field("Our price", "cost", "text", text(&row, "i_cost")))
            (field("Image", "image", "text", text(&row, "i_image")))
            (field("Thumbnail", "thumbnail", "text", text(&row, "i_thumbnail")))
            button name="item" value=(text(&row, "id")) { "Save" }
        }
    };
    Ok(Page::new(format!("Edit {}", text(&row, "i_title")), body))
}

pub async fn admin_confirm(State(store): Shared, input: Input) -> Result {
    let row = store.transact(&input, |txn, input| Box::pin(save(txn, input))).await?;
    let body = html! { .shelf {
        (item_link(&row, cover(text(&row, "i_image"), text(&row, "i_title"))))
        (facts(&row, &[("Our price", "i_cost"), ("Image", "i_image"), ("Published", "i_pub_date")]))
    } };
    Ok(Page::new("Saved", body))
}

async fn save(txn: &Transaction<'_>, input: &Input) -> Result<Row> {
    let (item, cost) = (input.number("item")?, input.required("cost")?);
    let (image, thumbnail) = (input.required("image")?, input.required("thumbnail")?);
    let related = query(txn, RELATED, &[&item]).await?;
    let related = related.iter().map(|row| Ok(row.try_get(0)?)).collect::<Result<Vec<i32>>>()?;
    let sql = "UPDATE item SET i_cost = $2::text::numeric, i_image = $3, i_thumbnail = $4,
            i_pub_date = current_date, i_related1 = ids[1], i_related2 = ids[2], i_related3 = ids[3],
            i_related4 = ids[4], i_related5 = ids[5]
        FROM (SELECT $5::int[]) related (ids) WHERE i_id = $1";
    query(txn, sql, &[&item, &cost, &image, &thumbnail, &related]).await?;
    first(txn, "book", ITEM, &[&item]).await
}

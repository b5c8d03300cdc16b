//! A customer's latest order.

use axum::extract::State;
use maud::{Markup, html};
use tokio_postgres::Row;

use super::layout::{Page, facts, field, item_link, text};
use super::request::{Input, Result};
use super::{Shared, first, query};

pub const TOTALS: [(&str, &str); 4] = [
    ("Books, after discount", "subtotal"),
    ("Tax", "tax"),
    ("Shipping", "shipping"),
    ("Total", "total"),
];

const LATEST: &str = "
    WITH places AS NOT MATERIALIZED (
        SELECT addr_id, concat_ws(', ', addr_street1, nullif(addr_street2, ''), addr_city,
                                  nullif(addr_state, ''), nullif(addr_zip, ''), co_name) AS place
        FROM address JOIN country ON co_id = addr_co_id)
    SELECT o_id, o_date::date::text AS placed, o_ship_date::date::text AS ships, o_ship_type, o_status,
           o_sub_total::text AS subtotal, o_tax::text AS tax, o_total::text AS total,
           (o_total - o_sub_total - o_tax)::text AS shipping, cx_type,
           (SELECT place FROM places WHERE addr_id = o_bill_addr_id) AS billed,
           (SELECT place FROM places WHERE addr_id = o_ship_addr_id) AS shipped
    FROM orders JOIN cc_xacts ON cx_o_id = o_id WHERE o_c_id = $1 ORDER BY o_date DESC LIMIT 1";

pub fn lines_table(lines: &[Row], copies: &str) -> Markup {
    html! { table {
        tr { th { "Book" } th { "Price" } th { "Copies" } }
        @for line in lines { tr {
            td { (item_link(line, html! { (text(line, "i_title")) })) }
            td { (text(line, "i_cost")) }
            td { (text(line, copies)) }
        } }
    } }
}

pub async fn order_inquiry() -> Page {
    let form = html! { form method="post" action="/orders" {
        (field("User name", "user", "text", ""))
        (field("Password", "password", "password", ""))
        button { "Show" }
    } };
    Page::new("Your last order", form)
}

pub async fn order_display(State(store): Shared, input: Input) -> Result {
    let (db, user, password) = (store.db().await?, input.text("user"), input.text("password"));
    let sql = "SELECT c_id FROM customer WHERE c_uname = $1 AND c_passwd = $2";
    let customer: i32 =
        first(&db, "user name and password", sql, &[&user, &password]).await?.try_get(0)?;
    let Some(order) = query(&db, LATEST, &[&customer]).await?.pop() else {
        return Ok(Page::new(
            "Your last order",
            html! { p { "You have not ordered anything yet." } },
        ));
    };
    let id: i32 = order.try_get("o_id")?;
    let sql = "SELECT i_id::text AS id, i_title, i_cost::text, ol_qty::text
               FROM order_line JOIN item ON i_id = ol_i_id WHERE ol_o_id = $1 ORDER BY ol_id";
    let details = [
        ("Placed", "placed"),
        ("Status", "o_status"),
        ("Ships", "ships"),
        ("By", "o_ship_type"),
        ("To", "shipped"),
        ("Billed to", "billed"),
        ("Card", "cx_type"),
    ];
    let lines = query(&db, sql, &[&id]).await?;
    let body = html! { (facts(&order, &details)) (lines_table(&lines, "ol_qty")) (facts(&order, &TOTALS)) };
    Ok(Page::new(format!("Order {id}"), body))
}

//! From a cart to an order.

use axum::extract::State;
use deadpool_postgres::Transaction;
use maud::{Markup, html};
use tokio_postgres::Row;

use super::layout::{Page, choice, facts, field, text};
use super::orders::{TOTALS, lines_table};
use super::request::{Failure, Input, Result};
use super::{Shared, cart, first, query};
use crate::words::{CARDS, COUNTRIES, SHIPPING, credentials, syllables};

/// Prices the cart `$1` for its customer. No row if it is empty.
const PRICES: &str = "
    SELECT c_id, c_addr_id, c_uname, c_passwd, c_fname || ' ' || c_lname AS name, subtotal::text,
           tax::text, (3.00 + copies)::text AS shipping, (subtotal + tax + 3 + copies)::text AS total
    FROM shopping_cart JOIN customer ON c_id = sc_c_id,
    LATERAL (SELECT round(sum(i_cost * scl_qty) * (1 - c_discount), 2) AS subtotal, sum(scl_qty) AS copies
             FROM shopping_cart_line JOIN item ON i_id = scl_i_id WHERE scl_sc_id = sc_id) lines,
    round(subtotal * 0.0825, 2) tax
    WHERE sc_id = $1 AND copies > 0";

pub async fn customer_registration(State(store): Shared, input: Input) -> Result {
    let sql = "SELECT c_uname FROM customer WHERE c_id = $1";
    let known = match input.customer {
        Some(customer) => query(&store.db().await?, sql, &[&customer]).await?,
        None => Vec::new(),
    };
    let body = html! { .columns {
        form method="post" action="/buy" {
            h2 { "Returning" }
            (field("User name", "user", "text", known.first().map_or("", |row| text(row, "c_uname"))))
            (field("Password", "password", "password", ""))
            button { "Log in" }
        }
        form method="post" action="/buy" {
            h2 { "New here" }
            (field("First name", "first_name", "text", ""))
            (field("Last name", "last_name", "text", ""))
            (address_fields())
            (field("Phone", "phone", "tel", ""))
            (field("Email", "email", "email", ""))
            (field("Date of birth", "born", "date", ""))
            button name="register" { "Register" }
        }
    } };
    Ok(Page::new("Check out", body))
}

fn address_fields() -> Markup {
    html! {
        (field("Street", "street1", "text", ""))
        (field("Street, line 2", "street2", "text", ""))
        (field("City", "city", "text", ""))
        (field("State", "state", "text", ""))
        (field("Postal code", "zip", "text", ""))
        label { span { "Country" } select name="country" { @for id in 1..=COUNTRIES {
            option value=(id) { (syllables(id, 2)) "LAND" }
        } } }
    }
}

pub async fn buy_request(State(store): Shared, input: Input) -> Result {
    let (prices, lines) = store.transact(&input, |txn, input| Box::pin(log_in(txn, input))).await?;
    let body = html! {
        @if input.fields.contains_key("register") {
            p { "You are registered. Keep these for your next visit:" }
            (facts(&prices, &[("User name", "c_uname"), ("Password", "c_passwd")]))
        }
        (lines_table(&lines, "scl_qty"))
        (facts(&prices, &TOTALS))
        form method="post" action="/confirm" {
            .columns {
                section {
                    h2 { "Payment" }
                    (choice("Card", "card", &CARDS))
                    (field("Card number", "card_number", "text", ""))
                    (field("Name on card", "card_name", "text", text(&prices, "name")))
                    (field("Expiry date", "card_expiry", "date", ""))
                    (choice("Shipping", "shipping", &SHIPPING))
                }
                section { h2 { "Ship elsewhere (optional)" } (address_fields()) }
            }
            button { "Buy" }
        }
    };
    let title = format!("Your order, {}", text(&prices, "name"));
    Ok(Page::new(title, body).with_cookie("customer", prices.try_get::<_, i32>("c_id")?))
}

async fn log_in(txn: &Transaction<'_>, input: &Input) -> Result<(Row, Vec<Row>)> {
    let customer = if input.fields.contains_key("register") {
        register(txn, input).await?
    } else {
        let sql = "UPDATE customer SET c_login = now(), c_expiration = now() + interval '2 hours'
                   WHERE c_uname = $1 AND c_passwd = $2 RETURNING c_id";
        let login = [input.text("user"), input.text("password")];
        first(txn, "user name and password", sql, &[&login[0], &login[1]]).await?.try_get(0)?
    };
    let sql = "UPDATE shopping_cart SET sc_c_id = $2 WHERE sc_id = $1";
    query(txn, sql, &[&input.cart, &customer]).await?;
    Ok((prices(txn, input).await?, query(txn, cart::LINES, &[&input.cart]).await?))
}

async fn prices(txn: &Transaction<'_>, input: &Input) -> Result<Row> {
    let priced = query(txn, PRICES, &[&input.cart]).await?.pop();
    priced.ok_or_else(|| Failure::Invalid("Your cart is empty, or you have not logged in.".into()))
}

async fn register(txn: &Transaction<'_>, input: &Input) -> Result<i32> {
    let (first_name, last_name) = (input.required("first_name")?, input.required("last_name")?);
    let address = address(txn, input).await?;
    let id = first(txn, "id", "SELECT nextval('customer_c_id_seq')::int", &[]).await?.try_get(0)?;
    let (user, password) = credentials(id);
    let sql = "INSERT INTO customer VALUES (
        $1, $2, $3, $4, $5, $6, $7, $8, current_date, current_date, nullif($9::text, '')::date, now(),
        now() + interval '2 hours', $1 % 51 / 100.0, 0, 0, '')";
    let [phone, email, born] = ["phone", "email", "born"].map(|name| input.text(name));
    query(
        txn,
        sql,
        &[&id, &user, &password, &first_name, &last_name, &address, &phone, &email, &born],
    )
    .await?;
    Ok(id)
}

/// Finds the form's address, or adds it.
async fn address(txn: &Transaction<'_>, input: &Input) -> Result<i32> {
    let sql = "
        WITH known AS (
            SELECT addr_id FROM address
            WHERE (addr_street1, addr_street2, addr_city, addr_state, addr_zip, addr_co_id)
                = ($1::text, $2::text, $3::text, $4::text, $5::text, $6::int) LIMIT 1
        ), added AS (
            INSERT INTO address (addr_street1, addr_street2, addr_city, addr_state, addr_zip, addr_co_id)
            SELECT $1, $2, $3, $4, $5, co_id FROM country WHERE co_id = $6 AND NOT EXISTS (TABLE known)
            RETURNING addr_id)
        TABLE known UNION ALL TABLE added";
    let (street, city, country) =
        (input.required("street1")?, input.required("city")?, input.number("country")?);
    let [more, state, zip] = ["street2", "state", "zip"].map(|name| input.text(name));
    Ok(first(txn, "country", sql, &[&street, &more, &city, &state, &zip, &country])
        .await?
        .try_get(0)?)
}

pub async fn buy_confirm(State(store): Shared, input: Input) -> Result {
    let (order, prices, lines) =
        store.transact(&input, |txn, input| Box::pin(buy(txn, input))).await?;
    let body = html! {
        p { "Your order has the number " strong { (order) } "." }
        (lines_table(&lines, "scl_qty"))
        (facts(&prices, &TOTALS))
    };
    Ok(Page::new("Thank you", body))
}

async fn buy(txn: &Transaction<'_>, input: &Input) -> Result<(i32, Row, Vec<Row>)> {
    let (card, shipping) = (input.one_of("card", &CARDS)?, input.one_of("shipping", &SHIPPING)?);
    let number = input.required("card_number")?.replace([' ', '-'], "");
    let (holder, expiry) = (input.required("card_name")?, input.required("card_expiry")?);
    // The lock makes a second click wait, and find the cart empty.
    query(txn, "UPDATE shopping_cart SET sc_time = now() WHERE sc_id = $1", &[&input.cart]).await?;
    let (prices, lines) =
        (prices(txn, input).await?, query(txn, cart::LINES, &[&input.cart]).await?);
    let (customer, billed): (i32, i32) = (prices.try_get("c_id")?, prices.try_get("c_addr_id")?);
    let shipped =
        if input.text("street1").is_empty() { billed } else { address(txn, input).await? };

    let sql = "INSERT INTO orders VALUES (
        DEFAULT, $1, now(), now() + (1 + floor(random() * 7)) * interval '1 day', $2::text::numeric,
        $3::text::numeric, $4::text::numeric, $5, $6, $7, 'PENDING') RETURNING o_id";
    let [subtotal, tax, total] = ["subtotal", "tax", "total"].map(|column| text(&prices, column));
    let order = first(
        txn,
        "order",
        sql,
        &[&customer, &subtotal, &tax, &total, &shipping, &billed, &shipped],
    )
    .await?;
    let order: i32 = order.try_get(0)?;

    let sql = "
        WITH taken AS (DELETE FROM shopping_cart_line WHERE scl_sc_id = $1 RETURNING *)
        INSERT INTO order_line
        SELECT $2::int, row_number() OVER (ORDER BY scl_i_id), scl_i_id, scl_qty, c_discount, ''
        FROM taken, customer WHERE c_id = $3 ORDER BY scl_i_id RETURNING ol_i_id, ol_qty";
    // In the order of the ids, so that two purchases cannot deadlock.
    for line in query(txn, sql, &[&input.cart, &order, &customer]).await? {
        let sql = "UPDATE item SET i_stock = i_stock - $2 + CASE WHEN i_stock - $2 < 10 THEN 21 ELSE 0 END
                   WHERE i_id = $1";
        query(txn, sql, &[&line.try_get::<_, i32>(0)?, &line.try_get::<_, i32>(1)?]).await?;
    }
    let sql = "INSERT INTO cc_xacts
        SELECT $1, $2, $3, $4, $5::text::date, left(md5(random()::text), 15), $6::text::numeric, now(), addr_co_id
        FROM address WHERE addr_id = $7";
    query(txn, sql, &[&order, &card, &number, &holder, &expiry, &total, &shipped]).await?;
    Ok((order, prices, lines))
}

//! The pages for browsing.

use axum::extract::State;
use maud::{Markup, html};
use tokio_postgres::types::ToSql;

use super::layout::{Page, choice, cover, facts, field, item_link, text};
use super::request::{Input, Result};
use super::{Shared, Store, first, query};
use crate::words::SUBJECTS;

/// A list of at most 50 books: the rest of its query, after the join of items and authors.
macro_rules! books {
    ($rest:literal) => {
        concat!(
            "SELECT i_id::text AS id, i_title, a_fname || ' ' || a_lname AS author
             FROM item JOIN author ON a_id = i_a_id ",
            $rest,
            " LIMIT 50"
        )
    };
}

pub const ITEM: &str = "
    SELECT i_id::text AS id, i_title, a_fname || ' ' || a_lname AS author, i_subject, i_desc,
           i_publisher, i_pub_date::text, i_avail::text, i_srp::text, i_cost::text, i_page::text,
           i_isbn::text, i_backing, i_dimensions, i_image, i_thumbnail
    FROM item JOIN author ON a_id = i_a_id WHERE i_id = $1";

/// The books that are related to a random one.
pub async fn promotion(store: &Store) -> Result<Markup> {
    let sql = "SELECT r.i_id::text AS id, r.i_title, r.i_thumbnail FROM item i JOIN item r
               ON r.i_id IN (i.i_related1, i.i_related2, i.i_related3, i.i_related4, i.i_related5)
               WHERE i.i_id = $1";
    let item = rand::random_range(1..=store.scale.items);
    let rows = query(&store.db().await?, sql, &[&item]).await?;
    Ok(html! { .shelf { @for row in &rows {
        (item_link(row, cover(text(row, "i_thumbnail"), text(row, "i_title"))))
    } } })
}

pub async fn home(State(store): Shared, input: Input) -> Result {
    let mut title = "Welcome".to_owned();
    if let Some(customer) = input.customer {
        let sql = "SELECT c_fname || ' ' || c_lname AS name FROM customer WHERE c_id = $1";
        for row in query(&store.db().await?, sql, &[&customer]).await? {
            title = format!("Welcome back, {}", text(&row, "name"));
        }
    }
    let body = html! {
        (promotion(&store).await?)
        .columns { @for (heading, path) in [("New books", "/new"), ("Best sellers", "/best")] {
            section {
                h2 { (heading) }
                ul.subjects { @for subject in SUBJECTS {
                    li { a href={ (path) "?subject=" (subject) } { (subject.to_lowercase()) } }
                } }
            }
        } }
    };
    Ok(Page::new(title, body))
}

pub async fn new_products(State(store): Shared, input: Input) -> Result {
    let subject = input.one_of("subject", &SUBJECTS)?;
    let sql = books!("WHERE i_subject = $1 ORDER BY i_pub_date DESC, i_title");
    list(&store, format!("New in {}", subject.to_lowercase()), sql, &subject).await
}

pub async fn best_sellers(State(store): Shared, input: Input) -> Result {
    let subject = input.one_of("subject", &SUBJECTS)?;
    let sql = books!(
        "JOIN order_line ON ol_i_id = i_id
         JOIN (SELECT o_id FROM orders ORDER BY o_date DESC LIMIT 3333) latest ON o_id = ol_o_id
         WHERE i_subject = $1 GROUP BY i_id, a_id ORDER BY sum(ol_qty) DESC, i_id"
    );
    list(&store, format!("Best sellers in {}", subject.to_lowercase()), sql, &subject).await
}

pub async fn search_request(State(store): Shared) -> Result {
    let body = html! {
        form action="/results" {
            (choice("Search by", "by", &["title", "author", "subject"]))
            (field("For", "term", "search", ""))
            button { "Search" }
        }
        (promotion(&store).await?)
    };
    Ok(Page::new("Search", body))
}

pub async fn search_results(State(store): Shared, input: Input) -> Result {
    let term = input.required("term")?;
    let sql = match input.one_of("by", &["title", "author", "subject"])? {
        "title" => {
            books!("WHERE strpos(i_title, $1) + strpos(i_title, lower($1)) > 0 ORDER BY i_title")
        }
        // A range can use the index whatever the term is, as LIKE with a parameter cannot.
        "author" => {
            books!("WHERE a_lname ~>=~ $1::text AND a_lname ~<~ ($1 || '~') ORDER BY i_title")
        }
        _ => books!("WHERE i_subject = $1 ORDER BY i_title"),
    };
    list(&store, format!("Results for {term}"), sql, &term.to_uppercase()).await
}

async fn list(store: &Store, title: String, sql: &str, value: &(dyn ToSql + Sync)) -> Result {
    let rows = query(&store.db().await?, sql, &[value]).await?;
    let body = html! {
        @if rows.is_empty() {
            p { "No book was found." }
        } @else {
            table {
                tr { th { "Title" } th { "Author" } }
                @for row in &rows { tr {
                    td { (item_link(row, html! { (text(row, "i_title")) })) }
                    td { (text(row, "author")) }
                } }
            }
        }
        (promotion(store).await?)
    };
    Ok(Page::new(title, body))
}

pub async fn product_detail(State(store): Shared, input: Input) -> Result {
    let row = first(&store.db().await?, "book", ITEM, &[&input.number("item")?]).await?;
    let details = [
        ("Author", "author"),
        ("Subject", "i_subject"),
        ("List price", "i_srp"),
        ("Our price", "i_cost"),
        ("Publisher", "i_publisher"),
        ("Published", "i_pub_date"),
        ("Available", "i_avail"),
        ("Binding", "i_backing"),
        ("Pages", "i_page"),
        ("Size", "i_dimensions"),
        ("ISBN", "i_isbn"),
    ];
    let body = html! {
        .shelf { (cover(text(&row, "i_image"), text(&row, "i_title"))) (facts(&row, &details)) }
        p { (text(&row, "i_desc")) }
        form method="post" action="/cart" { button name="add" value=(text(&row, "id")) { "Add to cart" } }
        p { a href={ "/admin?item=" (text(&row, "id")) } { "Edit this book" } }
    };
    Ok(Page::new(text(&row, "i_title"), body))
}

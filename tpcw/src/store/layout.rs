//! The frame around every page, and the parts that several pages show.

use axum::http::header;
use axum::response::{AppendHeaders, Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use tokio_postgres::Row;

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'";

pub struct Page {
    title: String,
    body: Markup,
    cookies: Vec<String>,
}

impl Page {
    pub fn new(title: impl Into<String>, body: Markup) -> Self {
        Self { title: title.into(), body, cookies: Vec::new() }
    }

    pub fn with_cookie(mut self, name: &str, value: impl Into<i64>) -> Self {
        self.cookies.push(format!("{name}={}; Path=/; HttpOnly; SameSite=Lax", value.into()));
        self
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (self.title) " · Bookstore" }
                    style { (PreEscaped(include_str!("style.css"))) }
                }
                body {
                    nav {
                        a.brand href="/" { "Bookstore" }
                        a href="/search" { "Search" }
                        a href="/orders" { "Your last order" }
                        form method="post" action="/cart" { button { "Cart" } }
                    }
                    main { h1 { (self.title) } (self.body) }
                }
            }
        };
        let cookies = AppendHeaders(self.cookies.into_iter().map(|it| (header::SET_COOKIE, it)));
        ([(header::CONTENT_SECURITY_POLICY, POLICY)], cookies, Html(page.into_string()))
            .into_response()
    }
}

/// A column of text. Pages select their numbers and dates as text too.
pub fn text<'a>(row: &'a Row, column: &str) -> &'a str {
    row.try_get(column).unwrap_or_default()
}

/// A picture of a book, in a colour that its image's name decides.
pub fn cover(image: &str, title: &str) -> Markup {
    let hue = image.bytes().fold(0u32, |hue, byte| (hue * 47 + u32::from(byte) * 29) % 360);
    html! { span.cover style={ "background: hsl(" (hue) " 45% 35%)" } { (title) } }
}

pub fn item_link(row: &Row, label: Markup) -> Markup {
    html! { a href={ "/product?item=" (text(row, "id")) } { (label) } }
}

pub fn field(label: &str, name: &str, kind: &str, value: &str) -> Markup {
    html! { label { span { (label) } input type=(kind) name=(name) value=(value); } }
}

pub fn choice(label: &str, name: &str, options: &[&str]) -> Markup {
    html! { label { span { (label) } select name=(name) { @for option in options { option { (option) } } } } }
}

/// Labelled columns of one row.
pub fn facts(row: &Row, columns: &[(&str, &str)]) -> Markup {
    html! { dl { @for (label, column) in columns { dt { (label) } dd { (text(row, column)) } } } }
}

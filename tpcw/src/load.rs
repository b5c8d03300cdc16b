//! Generates the store's rows from a seed, and loads them in one transaction.

use std::fmt::Display;
use std::pin::pin;

use anyhow::Result;
use bytes::Bytes;
use futures_util::SinkExt;
use indicatif::{ProgressBar, ProgressStyle};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio_postgres::{Config, Transaction};

use crate::database::{self, Scale};
use crate::words::{CARDS, COUNTRIES, SHIPPING, SUBJECTS};
use crate::words::{credentials, digits, letters, pick, prose, syllables};

const CUSTOMERS_PER_BROWSER: i32 = 2880;
const ROWS_PER_MESSAGE: usize = 500;
const DAY: i64 = 24 * 60 * 60;
/// Dates are counted from 2025-01-01, so that a seed always gives the same rows.
const TODAY: i64 = 2_460_677;
const DROP: &str = "DROP TABLE IF EXISTS scale, shopping_cart_line, shopping_cart, cc_xacts,
                    order_line, orders, item, customer, author, address, country";

#[derive(clap::Args)]
pub struct Options {
    /// The database, as a URL or key=value pairs
    #[arg(long)]
    pub dsn: Config,
    /// Books in the catalog; TPC-W uses powers of ten
    #[arg(long, default_value_t = 1000, value_parser = 100..=10_000_000)]
    pub items: i64,
    /// Emulated browsers to size for, with 2,880 customers each
    #[arg(long, default_value_t = 1, value_parser = 1..=10_000)]
    pub browsers: i64,
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

/// One line of COPY's text format. No generated value holds a tab or a backslash.
macro_rules! row {
    ($($value:expr),+ $(,)?) => { [$($value.to_string()),+].join("\t") + "\n" };
}

type Generator = fn(&mut StdRng, Scale, i32) -> String;

pub async fn run(Options { dsn, items, browsers, seed }: Options) -> Result<Scale> {
    let customers = i32::try_from(browsers)? * CUSTOMERS_PER_BROWSER;
    let scale = Scale { items: items.try_into()?, customers, orders: customers / 10 * 9 };
    let tables: [(&str, i32, Generator); 9] = [
        ("scale", 1, |_, scale, _| row![scale.items, scale.customers, scale.orders]),
        ("country", COUNTRIES, country),
        ("address", 2 * customers, address),
        ("author", scale.items / 4, author),
        ("customer", customers, customer),
        ("item", scale.items, item),
        ("orders", scale.orders, |rng, scale, id| order(rng, scale, id).0),
        ("order_line", scale.orders, |rng, scale, id| order(rng, scale, id).1),
        ("cc_xacts", scale.orders, |rng, scale, id| order(rng, scale, id).2),
    ];
    let progress = ProgressBar::new(tables.iter().map(|table| table.1.unsigned_abs() as u64).sum());
    progress.set_style(ProgressStyle::with_template("{msg:12} {wide_bar} {percent}% {eta}")?);

    let mut db = database::connect(&database::pool(dsn)?).await?;
    let txn = db.transaction().await?;
    txn.batch_execute(DROP).await?;
    txn.batch_execute(include_str!("../sql/tables.sql")).await?;
    for (table, count, generate) in tables {
        progress.set_message(table);
        // An order's three tables are drawn from one stream, so that they agree.
        let mut rng = StdRng::seed_from_u64(seed);
        let rows = progress.wrap_iter(1..=count).map(|id| generate(&mut rng, scale, id));
        copy(&txn, table, rows).await?;
    }
    progress.set_message("keys");
    txn.batch_execute(include_str!("../sql/keys.sql")).await?;
    txn.commit().await?;
    db.batch_execute("ANALYZE").await?;
    progress.finish_and_clear();
    Ok(scale)
}

async fn copy(
    txn: &Transaction<'_>,
    table: &str,
    mut rows: impl Iterator<Item = String>,
) -> Result<()> {
    let mut sink = pin!(txn.copy_in(&format!("COPY {table} FROM STDIN")).await?);
    loop {
        let batch: String = rows.by_ref().take(ROWS_PER_MESSAGE).collect();
        if batch.is_empty() {
            sink.finish().await?;
            return Ok(());
        }
        sink.send(Bytes::from(batch)).await?;
    }
}

fn country(rng: &mut StdRng, _: Scale, id: i32) -> String {
    row![
        id,
        format!("{}LAND", syllables(id, 2)),
        money(rng.random_range(1..=99_999)),
        letters(rng, 4..=18)
    ]
}

fn address(rng: &mut StdRng, _: Scale, id: i32) -> String {
    let streets = [prose(rng, 15..=40), prose(rng, 15..=40)].join("\t");
    let country = rng.random_range(1..=COUNTRIES);
    row![id, streets, letters(rng, 4..=30), letters(rng, 2..=20), digits(rng, 5..=10), country]
}

fn author(rng: &mut StdRng, scale: Scale, id: i32) -> String {
    let surname = search_word(rng, id, scale.items / 10) + &letters(rng, 0..=6);
    let born = date(-rng.random_range(20 * 365..200 * 365));
    row![id, letters(rng, 3..=20), letters(rng, 1..=20), surname, born, prose(rng, 125..=500)]
}

fn customer(rng: &mut StdRng, scale: Scale, id: i32) -> String {
    let (name, password) = credentials(id);
    let since = -rng.random_range(1..=730);
    row![
        id,
        name,
        password,
        letters(rng, 8..=15),
        letters(rng, 8..=15),
        rng.random_range(1..=2 * scale.customers),
        digits(rng, 9..=16),
        format!("{password}@{}.example", letters(rng, 2..=9)),
        date(since),
        date((since + rng.random_range(0..=60)).min(0)),
        date(-rng.random_range(18 * 365..100 * 365)),
        time(0),
        time(2 * 60 * 60),
        money(rng.random_range(0..=50)),
        0,
        money(rng.random_range(0..=99_999)),
        prose(rng, 100..=500),
    ]
}

fn item(rng: &mut StdRng, scale: Scale, id: i32) -> String {
    let word = search_word(rng, id, scale.items / 5);
    let title = format!("{} {word} {}", letters(rng, 1..=22), letters(rng, 1..=22));
    let authors = scale.items / 4;
    let published = -rng.random_range(0..95 * 365);
    let others = rand::seq::index::sample(rng, scale.items.unsigned_abs() as usize - 1, 5);
    let related = others.iter().map(|step| ((id + step as i32) % scale.items + 1).to_string());
    let price = rng.random_range(100..=999_999);
    let size = [(); 3].map(|()| money(rng.random_range(1..=9999)).to_string());
    row![
        id,
        title,
        if id <= authors { id } else { rng.random_range(1..=authors) },
        date(published),
        date(published + rng.random_range(1..=30)),
        letters(rng, 14..=60),
        pick(rng, SUBJECTS),
        prose(rng, 100..=500),
        related.collect::<Vec<_>>().join("\t"),
        format!("thumbnail {id}"),
        format!("image {id}"),
        money(price),
        money(price - rng.random_range(0..=price / 2)),
        // `check` relies on this.
        10 + id % 21,
        rng.random_range(20..=9999),
        digits(rng, 13..=13),
        pick(rng, ["HARDBACK", "PAPERBACK", "USED", "AUDIO", "LIMITED-EDITION"]),
        size.join("x"),
    ]
}

/// An order's row, its lines and its card payment.
fn order(rng: &mut StdRng, scale: Scale, id: i32) -> (String, String, String) {
    let (placed, count) = (-rng.random_range(DAY..=60 * DAY), rng.random_range(1..=5));
    let shipped = time(placed + rng.random_range(0..=7) * DAY).to_string();
    let subtotal = rng.random_range(1000..=999_999);
    let tax = (subtotal * 825 + 5000) / 10_000;
    let total = subtotal + tax + 100 * (3 + count);
    let order = row![
        id,
        rng.random_range(1..=scale.customers),
        time(placed),
        shipped,
        money(subtotal),
        money(tax),
        money(total),
        pick(rng, SHIPPING),
        rng.random_range(1..=2 * scale.customers),
        rng.random_range(1..=2 * scale.customers),
        pick(rng, ["PROCESSING", "SHIPPED", "PENDING", "DENIED"]),
    ];
    let lines = (1..=count).map(|line| {
        let (item, copies) = (rng.random_range(1..=scale.items), rng.random_range(1..=300));
        row![id, line, item, copies, money(rng.random_range(0..=30)), prose(rng, 20..=100)]
    });
    let lines = lines.collect();
    let payment = row![
        id,
        pick(rng, CARDS),
        digits(rng, 16..=16),
        letters(rng, 14..=30),
        date(rng.random_range(10..=730)),
        letters(rng, 15..=15),
        money(total),
        shipped,
        rng.random_range(1..=COUNTRIES),
    ];
    (order, lines, payment)
}

/// Each word that a browser can search for occurs at least once.
fn search_word(rng: &mut StdRng, id: i32, words: i32) -> String {
    syllables(if id <= words { id } else { rng.random_range(1..=words) }, 7)
}

fn money(cents: i64) -> impl Display {
    format!("{}.{:02}", cents / 100, cents % 100)
}

/// As a Julian day, which PostgreSQL reads.
fn date(days: i64) -> impl Display {
    format!("J{}", TODAY + days)
}

fn time(seconds: i64) -> impl Display {
    let (day, rest) = (date(seconds.div_euclid(DAY)), seconds.rem_euclid(DAY));
    format!("{day} {:02}:{:02}:{:02}", rest / 3600, rest / 60 % 60, rest % 60)
}

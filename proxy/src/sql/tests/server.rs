//! Compares the lexer with a real server.

use local_postgres::Server;
use rand::prelude::*;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use super::{kinds, pieces};
use crate::sql::{Dialect, Encoding, Kind};

const TEXTS_PER_DIALECT: usize = 1000;

/// Encodings, each with a character that ends in a backslash's byte if it has one.
const ENCODINGS: [(&str, &[u8]); 5] = [
    ("UTF8", "€".as_bytes()),
    ("LATIN1", b"\xE9"),
    ("SJIS", b"\x95\\"),
    ("BIG5", b"\xB3\\"),
    ("GB18030", b"\x81\x30\x81\x30\x95\\"),
];

/// `?` stands for noise and `#` for the encoding's character.
const STATEMENTS: [&str; 16] = [
    "SELECT '?'",
    "SELECT E'?'",
    "SELECT N'?'",
    "SELECT U&'?'",
    "SELECT e'?' --?\n '?'",
    "SELECT B'1'\n'0', '?'",
    "SELECT $$?$$",
    "SELECT $#$?$#$",
    "SELECT 1 AS \"a?\"",
    "SELECT 1 AS #$$",
    "SELECT 1 +/*?*/ 2",
    "SELECT 1 *--?\n 2",
    "/*?/*?*/?*/",
    "CREATE OR REPLACE RULE r AS ON INSERT TO t DO (SELECT '?'; SELECT 2)",
    "CREATE OR REPLACE PROCEDURE p() BEGIN ATOMIC SELECT CASE WHEN true THEN '?' END end; END",
    "CREATE OR REPLACE PROCEDURE p() BEGIN ATOMIC SELECT begin atomic, 1 case FROM t; /*?*/ END",
];
const NOISE: [&str; 17] = [
    ";",
    ";",
    "'",
    "''",
    "\\",
    "\\'",
    "\"",
    "$",
    "$$",
    "--",
    "/*",
    "*/",
    "\n",
    "#",
    "#",
    "(",
    "; SELECT ",
];

async fn connect(server: &Server) -> Client {
    let (client, connection) = tokio_postgres::connect(&server.dsn("app"), NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

fn generate(random: &mut StdRng, character: &[u8]) -> Vec<u8> {
    let count = random.random_range(1..=3);
    let shapes: Vec<&str> = STATEMENTS.choose_multiple(random, count).copied().collect();
    let mut text = String::new();
    for (index, part) in shapes.join(";").split('?').enumerate() {
        for _ in 0..random.random_range(0..3) * index.min(1) {
            text += NOISE.choose(random).unwrap();
        }
        text += part;
    }
    text.split('#').map(str::as_bytes).collect::<Vec<_>>().join(character)
}

/// The first value that each statement returns, or `None` if the server rejects the text.
async fn results(client: &Client, text: &[u8], encoding: &str) -> Option<Vec<String>> {
    let converted = client.query_one("SELECT convert_from($1, $2)", &[&text, &encoding]).await;
    let mut results = Vec::new();
    let mut value = String::new();
    for message in client.simple_query(converted.unwrap().get(0)).await.ok()? {
        match message {
            SimpleQueryMessage::Row(row) => value = format!("{:?}", row.try_get(0).ok()),
            SimpleQueryMessage::CommandComplete(_) => results.push(std::mem::take(&mut value)),
            _ => {}
        }
    }
    Some(results)
}

#[tokio::test]
async fn texts_are_split_where_the_server_splits_them() {
    let server = Server::scratch().unwrap();
    let client = connect(&server).await;
    let setup = "SET synchronous_commit = off; CREATE TABLE t (begin int)";
    client.batch_execute(setup).await.unwrap();
    let mut random = StdRng::seed_from_u64(1);
    for ((name, character), conforming) in ENCODINGS.iter().flat_map(|e| [(e, true), (e, false)]) {
        let setting = format!("SET standard_conforming_strings = {conforming}");
        client.batch_execute(&setting).await.unwrap();
        let encoding = Encoding::named(name.as_bytes());
        let dialect = Dialect { standard_conforming_strings: conforming, encoding };
        let mut compared = 0;
        for _ in 0..TEXTS_PER_DIALECT {
            let text = generate(&mut random, character);
            let Some(whole) = results(&client, &text, name).await else { continue };
            let mut apart = Vec::new();
            for piece in pieces(&text, dialect) {
                apart.push(results(&client, piece, name).await);
            }
            // The driver reports an empty query as one command without rows.
            if !(apart.is_empty() && whole == [""]) {
                let expected: Vec<_> = whole.into_iter().map(|value| Some(vec![value])).collect();
                assert_eq!(apart, expected, "{dialect:?}: {}", text.escape_ascii());
                compared += 1;
            }
        }
        assert!(compared > TEXTS_PER_DIALECT / 5, "{dialect:?}: only {compared} texts were valid");
    }
}

/// Puts every keyword in the place of a function's name, and before a call. Wherever the server
/// then looks for the function, the statement must be opaque.
#[tokio::test]
async fn no_keyword_hides_a_call() {
    const SHAPES: [&str; 14] = [
        "SELECT ?(point '0,0', 1)",
        "SELECT ? missing()",
        "SELECT 1 ? missing()",
        "SELECT 'a' NOT ? missing()",
        "SELECT 1 ORDER ? missing()",
        "SELECT now() AT TIME ? missing()",
        "SELECT 'a' LIKE 'b' ? missing()",
        "SELECT 'a' SIMILAR ? missing()",
        "SELECT 1 FETCH ? missing() ROWS ONLY",
        "SELECT rank() OVER (ORDER BY 1 ? missing() PRECEDING)",
        "SELECT trim(? missing() FROM 'a')",
        "SELECT xmlparse(? missing())",
        "SELECT FROM ? missing()",
        "SELECT FROM (SELECT) a CROSS ? missing()",
    ];
    let server = Server::scratch().unwrap();
    let client = connect(&server).await;
    let mut calls = 0;
    for row in client.query("SELECT word FROM pg_get_keywords()", &[]).await.unwrap() {
        let word: &str = row.get(0);
        for sql in SHAPES.map(|shape| shape.replace('?', word)) {
            let Err(error) = client.batch_execute(&sql).await else { continue };
            let message = error.as_db_error().unwrap().message().replace('"', "");
            let is_harmless = super::known().harmless_functions.contains(word.as_bytes());
            if message.starts_with("function missing(")
                || message.starts_with(&format!("function {word}(")) && !is_harmless
            {
                assert_eq!(kinds(&sql), [Kind::Write { opaque: true }], "{sql}");
                calls += 1;
            }
        }
    }
    assert!(calls > 300, "only {calls} statements called a function");
}

//! A connection, with short ways to say what SQL should do.

use std::ops::{Deref, DerefMut};

use tokio_postgres::error::DbError;
use tokio_postgres::{Client, Error, NoTls, SimpleQueryMessage};

use crate::within;

/// A `tokio_postgres::Client`. The methods added here send one simple Query, which may hold several
/// statements, and fail the test if it takes longer than [`crate::PATIENCE`].
pub struct Db(Client);

impl Db {
    pub async fn connect(dsn: &str) -> Self {
        Self::try_connect(dsn).await.unwrap_or_else(|error| panic!("{dsn}: {error:?}"))
    }

    pub async fn try_connect(dsn: &str) -> Result<Self, Error> {
        let (client, connection) = within(dsn, tokio_postgres::connect(dsn, NoTls)).await?;
        tokio::spawn(connection);
        Ok(Self(client))
    }

    /// Runs SQL that must succeed.
    pub async fn run(&self, sql: &str) {
        self.rows(sql).await;
    }

    /// Each row as `psql -At` prints it, but with NULL spelled out: `1|NULL|text`.
    pub async fn rows(&self, sql: &str) -> Vec<String> {
        self.try_rows(sql).await.unwrap_or_else(|error| panic!("{sql}\nfailed: {error:?}"))
    }

    pub async fn try_rows(&self, sql: &str) -> Result<Vec<String>, Error> {
        let messages = within(sql, self.simple_query(sql)).await?;
        let rows = messages.iter().filter_map(|message| match message {
            SimpleQueryMessage::Row(row) => Some(row),
            _ => None,
        });
        let lines = rows.map(|row| {
            let values: Vec<_> = (0..row.len()).map(|at| row.get(at).unwrap_or("NULL")).collect();
            values.join("|")
        });
        Ok(lines.collect())
    }

    /// The only row.
    pub async fn value(&self, sql: &str) -> String {
        match <[String; 1]>::try_from(self.rows(sql).await) {
            Ok([row]) => row,
            Err(rows) => panic!("{sql}\ngave not one row but {rows:?}"),
        }
    }

    /// Whether the SQL succeeds and yields true, as a condition for [`crate::wait_for`].
    pub async fn holds(&self, sql: &str) -> bool {
        self.try_rows(sql).await.is_ok_and(|rows| rows == ["t"])
    }

    /// The server's error for SQL that must fail.
    pub async fn error(&self, sql: &str) -> DbError {
        match self.try_rows(sql).await {
            Ok(rows) => panic!("{sql}\nshould have failed, but gave {rows:?}"),
            Err(error) => {
                error.as_db_error().cloned().unwrap_or_else(|| panic!("{sql}\n{error:?}"))
            }
        }
    }

    /// The SQLSTATE of SQL that must fail.
    pub async fn sqlstate(&self, sql: &str) -> String {
        self.error(sql).await.code().code().to_owned()
    }
}

impl Deref for Db {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.0
    }
}

impl DerefMut for Db {
    fn deref_mut(&mut self) -> &mut Client {
        &mut self.0
    }
}

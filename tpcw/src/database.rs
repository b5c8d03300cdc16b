//! Connections to the store's database, and the size that it was loaded at.

use std::time::Duration;

use anyhow::{Context, Result};
use deadpool_postgres::{Client, Manager, Pool, Runtime};
use tokio_postgres::{Config, NoTls};

/// Connections of one store.
const POOL_SIZE: usize = 32;
/// How long a request waits for a free connection, and for a new one.
const POOL_TIMEOUT: Duration = Duration::from_secs(30);

pub fn pool(dsn: Config) -> Result<Pool> {
    let builder = Pool::builder(Manager::new(dsn, NoTls)).max_size(POOL_SIZE);
    let builder = builder.wait_timeout(Some(POOL_TIMEOUT)).create_timeout(Some(POOL_TIMEOUT));
    Ok(builder.runtime(Runtime::Tokio1).build()?)
}

pub async fn connect(pool: &Pool) -> Result<Client> {
    pool.get().await.context("cannot connect to the database; check --dsn")
}

/// Each consistency condition, with the number of rows that break it.
pub async fn check(dsn: Config) -> Result<Vec<(String, i64)>> {
    let db = connect(&pool(dsn)?).await?;
    Scale::read(&db).await?;
    let rows = db.query(include_str!("../sql/check.sql"), &[]).await?;
    rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
}

#[derive(Clone, Copy, Debug)]
pub struct Scale {
    pub items: i32,
    pub customers: i32,
    pub orders: i32,
}

impl Scale {
    pub async fn read(db: &Client) -> Result<Self> {
        let row = db.query_one("SELECT items, customers, orders FROM scale", &[]).await;
        let row = row.context("the database holds no store; run `tpcw load` first")?;
        Ok(Self { items: row.try_get(0)?, customers: row.try_get(1)?, orders: row.try_get(2)? })
    }
}

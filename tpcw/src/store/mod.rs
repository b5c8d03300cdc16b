//! The store: TPC-W's 14 interactions as server-rendered pages.

mod admin;
mod cart;
mod catalog;
mod checkout;
mod layout;
mod orders;
mod request;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::routing::{get, post};
use axum::serve::ListenerExt;
use deadpool_postgres::{Client, GenericClient, Pool, Transaction};
use futures_util::future::BoxFuture;
use tokio::net::TcpListener;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Config, Row};

use self::request::{Failure, Result};
use crate::database::{self, Scale};

/// How often a transaction is tried that meets a deadlock or a serialization failure.
const ATTEMPTS: u64 = 20;
/// In bytes.
const MAX_FORM: usize = 16 << 10;

pub struct Store {
    pool: Pool,
    pub scale: Scale,
    /// Attempts at writing transactions, and those among them that had to be repeated.
    pub attempts: AtomicU64,
    pub aborts: AtomicU64,
}

type Shared = axum::extract::State<Arc<Store>>;

impl Store {
    pub async fn open(dsn: Config) -> anyhow::Result<Arc<Self>> {
        let pool = database::pool(dsn)?;
        let scale = Scale::read(&database::connect(&pool).await?).await?;
        Ok(Arc::new(Self { pool, scale, attempts: 0.into(), aborts: 0.into() }))
    }

    pub async fn serve(self: Arc<Self>, listener: TcpListener) -> anyhow::Result<()> {
        let routes = Router::new()
            .route("/", get(catalog::home))
            .route("/new", get(catalog::new_products))
            .route("/best", get(catalog::best_sellers))
            .route("/product", get(catalog::product_detail))
            .route("/search", get(catalog::search_request))
            .route("/results", get(catalog::search_results))
            .route("/cart", post(cart::shopping_cart))
            .route("/register", get(checkout::customer_registration))
            .route("/buy", post(checkout::buy_request))
            .route("/confirm", post(checkout::buy_confirm))
            .route("/orders", get(orders::order_inquiry).post(orders::order_display))
            .route("/admin", get(admin::admin_request).post(admin::admin_confirm))
            .fallback(async || Failure::NotFound("page"))
            .layer(DefaultBodyLimit::max(MAX_FORM));
        let listener = listener.tap_io(|socket| drop(socket.set_nodelay(true)));
        Ok(axum::serve(listener, routes.with_state(self)).await?)
    }

    /// How many orders and customers there are.
    pub async fn census(&self) -> anyhow::Result<(i64, i64)> {
        let sql = "SELECT (SELECT count(*) FROM orders), (SELECT count(*) FROM customer)";
        let row = database::connect(&self.pool).await?.query_one(sql, &[]).await?;
        Ok((row.try_get(0)?, row.try_get(1)?))
    }

    async fn db(&self) -> Result<Client> {
        Ok(self.pool.get().await?)
    }

    /// Runs `work` on `input` in a transaction, and again if the database asks for that.
    async fn transact<I: Sync, T>(
        &self,
        input: &I,
        work: impl for<'a> Fn(&'a Transaction<'a>, &'a I) -> BoxFuture<'a, Result<T>>,
    ) -> Result<T> {
        let mut db = self.db().await?;
        let mut attempt = 1;
        loop {
            self.attempts.fetch_add(1, Ordering::Relaxed);
            let txn = db.transaction().await?;
            let outcome = match work(&txn, input).await {
                Ok(value) => txn.commit().await.map(|()| value).map_err(Failure::from),
                Err(failure) => txn.rollback().await.map_err(Failure::from).and(Err(failure)),
            };
            let passing = [SqlState::T_R_SERIALIZATION_FAILURE, SqlState::T_R_DEADLOCK_DETECTED];
            let code = outcome.as_ref().err().and_then(Failure::code);
            if attempt == ATTEMPTS || !code.is_some_and(|code| passing.contains(code)) {
                return outcome;
            }
            self.aborts.fetch_add(1, Ordering::Relaxed);
            tokio::time::sleep(Duration::from_millis(rand::random_range(0..attempt * attempt)))
                .await;
            attempt += 1;
        }
    }
}

/// Runs a statement that is prepared once for each connection.
async fn query(
    db: &impl GenericClient,
    sql: &str,
    values: &[&(dyn ToSql + Sync)],
) -> Result<Vec<Row>> {
    Ok(db.query(&db.prepare_cached(sql).await?, values).await?)
}

/// The first row, or a failure that says `what` is missing.
async fn first(
    db: &impl GenericClient,
    what: &'static str,
    sql: &str,
    values: &[&(dyn ToSql + Sync)],
) -> Result<Row> {
    query(db, sql, values).await?.into_iter().next().ok_or(Failure::NotFound(what))
}

//! The `tpcw` command line.

use std::net::SocketAddr;
use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;
use tokio::net::TcpListener;
use tokio_postgres::Config;
use tpcw::{browser, database, load, store};

/// A bookstore derived from TPC-W, with its loader and emulated browsers
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Replaces the store's tables with freshly generated ones
    Load(load::Options),
    /// Serves the store over HTTP
    Serve {
        /// The database, as a URL or key=value pairs
        #[arg(long)]
        dsn: Config,
        #[arg(long, default_value = "127.0.0.1:8080")]
        listen: SocketAddr,
    },
    /// Serves one store for each --dsn, and drives them with emulated browsers; exits 1 on errors
    Run(browser::Options),
    /// Tests the consistency conditions; exits 1 if one fails
    Check {
        /// The database, as a URL or key=value pairs
        #[arg(long)]
        dsn: Config,
    },
}

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Load(options) => load::run(options).await.map(|scale| {
            let database::Scale { items, customers, orders } = scale;
            println!("Loaded {items} items, {customers} customers and {orders} orders.");
            true
        }),
        Command::Serve { dsn, listen } => serve(dsn, listen).await.map(|()| true),
        Command::Run(options) => browser::run(options).await,
        Command::Check { dsn } => check(dsn).await,
    };
    match outcome.inspect_err(|error| eprintln!("tpcw: {error:#}")) {
        Ok(true) => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}

async fn serve(dsn: Config, address: SocketAddr) -> anyhow::Result<()> {
    let store = store::Store::open(dsn).await?;
    let listener = TcpListener::bind(address).await;
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    println!("The store is at http://{}/", listener.local_addr()?);
    store.serve(listener).await
}

async fn check(dsn: Config) -> anyhow::Result<bool> {
    let mut is_clean = true;
    for (condition, breaches) in database::check(dsn).await? {
        match breaches {
            0 => println!("ok      {condition}"),
            _ => println!("FAILED  {condition} ({breaches} rows)"),
        }
        is_clean &= breaches == 0;
    }
    Ok(is_clean)
}

//! `pgchorus run`: one node, with its log output, its HTTP port and its reloads.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::failure::{Failure, OrFail};
use super::signals;
use crate::config::Role;
use crate::metrics::Metrics;
use crate::{cache, http, node};

/// Open files beyond those of sessions: peers, the log, spools, logins and HTTP.
const SPARE_FILES: u64 = 256;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    /// One object on each line
    Json,
}

pub async fn run(
    file: PathBuf,
    log_level: tracing::Level,
    format: LogFormat,
) -> Result<(), Failure> {
    let shutdown = signals::any_of(&[SignalKind::interrupt(), SignalKind::terminate()])?;
    let hangups = signal(SignalKind::hangup()).or_fail("cannot catch signals")?;
    let role = Role::load(&file)?;
    let raft_level = (log_level == tracing::Level::TRACE).then_some(tracing::Level::DEBUG);
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(std::io::stderr)
        // It would report a closed standard error there, by panicking.
        .log_internal_errors(false);
    tracing_subscriber::registry()
        .with(match format {
            LogFormat::Text => lines.boxed(),
            LogFormat::Json => lines.json().flatten_event(true).boxed(),
        })
        // It logs every retry as an error. What matters is reported where it is called.
        .with(Targets::new().with_default(log_level).with_target("openraft", raft_level))
        .init();
    let http_listen = match &role {
        Role::Full(config) => config.http_listen,
        Role::Cache(config) => config.http_listen,
    };
    raise_file_limit(role.limits().max_connections);
    tokio::spawn(reload_on(hangups, role.clone(), file));

    let metrics = Metrics::new().or_fail("cannot register the metrics")?;
    let (ready, readiness) = watch::channel(false);
    let serving = readiness.clone();
    let is_ready = move || f64::from(u8::from(*serving.borrow()));
    metrics
        .computed("ready", "1 while the node serves clients", is_ready)
        .or_fail("cannot register the metrics")?;
    if let Some(address) = http_listen {
        let listener = TcpListener::bind(address).await.map_err(|error| {
            Failure::Usage(format!(
                "cannot listen on {address}: {error}; stop what uses that port (this node may be \
                 running already), or change `http_listen`"
            ))
        })?;
        tokio::spawn(http::serve(listener, &role, Arc::clone(&metrics), readiness));
    }
    match role {
        Role::Full(config) => Ok(node::run(*config, metrics, ready, shutdown).await?),
        Role::Cache(config) => Ok(cache::run(*config, metrics, ready, shutdown).await?),
    }
}

async fn reload_on(mut hangups: Signal, role: Role, file: PathBuf) {
    while hangups.recv().await.is_some() {
        match tokio::task::block_in_place(|| reload(&role, &file)) {
            Ok(()) => tracing::info!("reloaded limits and certificates"),
            Err(error) => tracing::error!("reloaded nothing: {error}"),
        }
    }
}

fn reload(role: &Role, file: &Path) -> Result<(), Box<dyn std::error::Error>> {
    for key in role.reload(&Role::load(file)?)? {
        tracing::warn!("the change to `{key}` needs a restart");
    }
    raise_file_limit(role.limits().max_connections);
    Ok(())
}

/// A session takes two sockets, so the customary 1,024 files would end near 500 clients.
fn raise_file_limit(max_connections: usize) {
    let needed = 2 * max_connections as u64 + SPARE_FILES;
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    // Some systems report no hard limit, yet refuse a soft one that high.
    let raised = [hard, needed.min(hard)]
        .into_iter()
        .find(|limit| *limit > soft && setrlimit(Resource::RLIMIT_NOFILE, *limit, hard).is_ok());
    let limit = raised.unwrap_or(soft);
    if limit < needed {
        tracing::warn!(
            "only {limit} files may be open, but `limits.max_connections` needs {needed}; \
             raise the hard limit (ulimit -Hn)"
        );
    }
}

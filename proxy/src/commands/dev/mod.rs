//! `pgchorus dev`: a whole cluster on this machine.

mod folder;
mod layout;
mod options;
mod process;
mod relay;

use std::path::Path;
use std::pin::pin;

use futures_util::FutureExt;
use futures_util::future::{join_all, try_join_all};
use local_postgres::Server;
use tokio::signal::unix::SignalKind;

use super::failure::Failure;
use super::{say, setup, shell_word, signals};
use crate::config::Role;
use folder::Folder;
use layout::{Place, dsn};
pub use options::Options;
use process::Process;

/// Room for a thousand clients on each node, and for the node's own connections.
const SERVER_SETTINGS: &str = "max_connections = 1100";

pub async fn run(options: Options) -> Result<(), Failure> {
    let mut interrupted = pin!(signals::any_of(&[
        SignalKind::interrupt(),
        SignalKind::terminate(),
        SignalKind::hangup(),
    ])?);
    options.check()?;
    let bin = local_postgres::find_bin(options.pg_bin.as_deref())?;
    let folder = Folder::open(&options.dir)?;
    let shape = options.shape(&folder)?;
    let places = layout::lay_out(&folder.path, &shape)?;
    folder.save_shape(&shape)?;
    say(format!("Starting a cluster in {}", folder.path.display()));

    let configs = places.iter().map(|place| place.write_config(&shape, &places));
    let configs = configs.collect::<Result<Vec<_>, _>>()?;
    let servers: Vec<_> = places.iter().filter_map(|it| Some((it, it.postgres_port?))).collect();
    let servers = in_parallel(&servers, |(place, port)| prepare_server(&bin, place, *port))?;

    // From here on there is something to stop, whatever happens.
    let mut nodes = Vec::new();
    let outcome = match in_parallel(&servers, Server::start) {
        // Ctrl-C reaches the servers too, and makes their start fail.
        Err(_) if (&mut interrupted).now_or_never().is_some() => Ok(()),
        Err(failure) => Err(failure),
        Ok(_) => tokio::select! {
            biased;
            () = interrupted => Ok(()),
            outcome = serve(&folder, &bin, &places, &configs, &mut nodes) => outcome,
        },
    };
    folder.withdraw_manifest();
    join_all(nodes.iter_mut().map(Process::stop)).await;
    let stopped = in_parallel(&servers, Server::stop);
    outcome.and(stopped).map(|_| say("Stopped. The same command resumes this cluster."))
}

fn prepare_server(bin: &Path, place: &Place, port: u16) -> local_postgres::Result<Server> {
    let pgdata = place.pgdata();
    if pgdata.symlink_metadata().is_ok() {
        return Server::open(bin, &pgdata, port);
    }
    let server = Server::create(bin, &pgdata, port)?;
    server.configure(SERVER_SETTINGS)?;
    Ok(server)
}

/// Runs blocking work on all items at once, and lets all of it finish even if some fails.
fn in_parallel<T: Sync, U: Send>(
    items: &[T],
    work: impl Fn(&T) -> local_postgres::Result<U> + Sync,
) -> Result<Vec<U>, Failure> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.iter().map(|item| scope.spawn(|| work(item))).collect();
        let outcomes = threads.into_iter().map(|thread| thread.join());
        outcomes
            .map(|outcome| Ok(outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?))
            .collect()
    })
}

/// Starts the nodes and watches over them. Returns only if the start fails.
async fn serve(
    folder: &Folder,
    bin: &Path,
    places: &[Place],
    configs: &[Role],
    nodes: &mut Vec<Process>,
) -> Result<(), Failure> {
    let installs = configs.iter().filter_map(|role| match role {
        Role::Full(config) => Some(setup::install(config, false)),
        Role::Cache(_) => None,
    });
    try_join_all(installs).await?;
    // Cache nodes come last, so that each finds the first of its upstreams serving.
    for group in places.chunk_by(|a, b| a.postgres_port.is_some() == b.postgres_port.is_some()) {
        for place in group {
            nodes.push(Process::spawn(place)?);
        }
        try_join_all(nodes.iter_mut().map(Process::until_ready)).await?;
    }

    greet(bin, places);
    folder.publish_manifest(&nodes.iter().map(manifest_entry).collect::<Vec<_>>())?;
    join_all(nodes.iter_mut().map(Process::watch)).await;
    std::future::pending().await
}

fn manifest_entry(node: &Process) -> serde_json::Value {
    let place = &node.place;
    serde_json::json!({
        "name": place.member.name,
        "site": place.member.site,
        "pid": node.pid(),
        "dsn": dsn(place.listen.port()),
        "backend_dsn": place.postgres_port.map(dsn),
        "config": place.config_file().to_string_lossy(),
        "pgdata": place.postgres_port.map(|_| place.pgdata().to_string_lossy().into_owned()),
        "log": place.log_file().to_string_lossy(),
        "http": format!("http://{}", place.http_listen),
    })
}

fn greet(bin: &Path, places: &[Place]) {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let on_path = std::env::split_paths(&path).any(|folder| folder.join("psql").is_file());
    let psql = if on_path { "psql".to_owned() } else { shell_word(&bin.join("psql")) };
    say("Every node takes reads and writes:");
    for Place { member, listen, .. } in places {
        say(format!("  {:<3} {:<6} {psql} \"{}\"", member.name, member.site, dsn(listen.port())));
    }
    say("Press Ctrl-C to stop.");
}

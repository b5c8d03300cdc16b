//! Opens the data directory, checks its log against the database, and starts the node's role.

use std::fs::File;
use std::sync::Arc;

use protocols::certifier::Bounds;
use protocols::{Position, Tip, seq};
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use super::directory::Directory;
use super::error::{AtPath, ClusterError, Halt};
use super::follower::Follower;
use super::log::{Found, Lineage, Log, Publish, Store};
use super::replies::Replies;
use super::sequencer::Sequencer;
use super::{Role, Shared, Upkeep, listener};
use crate::config::{Config, Member};
use crate::metrics::Metrics;
use crate::tls;

/// Returns the role, and a task that ends once the node has halted and let go of everything.
pub(super) async fn start(
    config: &Config,
    metrics: Arc<Metrics>,
    fingerprint: [u8; 16],
    database: Position,
) -> Result<(Role, impl Future<Output = ()> + Send + use<>), ClusterError> {
    let upstream = sequencer_of(config)?;
    let tls =
        config.peers.tls.as_ref().map(|files| tls::for_peers(&files.ca, &files.cert, &files.key));
    let tls = tls.transpose().map_err(|error| ClusterError::Configuration(error.to_string()))?;
    let owned = config.clone();
    let recovery = tokio::task::spawn_blocking(move || recover(&owned, fingerprint, database));
    let Recovered { dir, lock, store, machine } =
        recovery.await.map_err(|_| ClusterError::Stopped)??;
    let address = config.peer_listen;
    let port = TcpListener::bind(address).await;
    let port = port.map_err(|error| ClusterError::Listen { address, cause: error.to_string() })?;

    let halt = Halt::default();
    let publish = if machine.is_some() { Publish::AfterFlush } else { Publish::AtOnce };
    let shared = Arc::new(Shared {
        config: config.clone(),
        fingerprint,
        applied_at_start: database,
        metrics,
        tls,
        spool_dir: dir.spool().into(),
        dir,
        log: Arc::new(Log::new(&store, publish, halt.clone())),
        replies: Replies::default(),
        halt,
        upkeep: Upkeep::new(config),
    });
    let role = match machine {
        Some(machine) => Role::Sequencer(Arc::new(Sequencer::new(shared, machine))),
        None => Role::Follower(Arc::new(Follower::new(shared, upstream, store.tip()))),
    };
    let written = spawn_writer(role.clone(), store, lock)?;
    Ok((role.clone(), run(role, port, written)))
}

fn sequencer_of(config: &Config) -> Result<Member, ClusterError> {
    let member = config.nodes.iter().find(|node| node.id == config.sequencer).cloned();
    member.ok_or_else(|| {
        ClusterError::Configuration("the sequencer is not among the nodes; add it to them".into())
    })
}

struct Recovered {
    dir: Directory,
    lock: File,
    store: Store,
    /// On the sequencer, its state as rebuilt from the log.
    machine: Option<seq::Sequencer>,
}

fn recover(
    config: &Config,
    fingerprint: [u8; 16],
    database: Position,
) -> Result<Recovered, ClusterError> {
    let (dir, lock) = Directory::lock(&config.data_dir)?;
    let is_sequencer = config.node.id == config.sequencer;
    let fresh =
        |base| seq::Sequencer::new(Bounds::default(), base, config.nodes.iter().map(|n| n.id));
    let mut machine = None;
    let found =
        Found::scan(dir.log(), Lineage::new(&config.cluster, fingerprint), |base, entry| {
            if is_sequencer {
                machine.get_or_insert_with(|| fresh(base)).replay(entry);
            }
        })?;

    let (base, end) = (found.base(), found.tip().position);
    if is_sequencer {
        if database < base.position {
            return Err(ClusterError::Purged { wanted: database, base: base.position });
        }
        for (known, holder) in [(database, "its database"), (dir.known()?, "another node")] {
            if known > end {
                return Err(ClusterError::LogBehind { log: end, known, holder: holder.into() });
            }
        }
        machine.get_or_insert_with(|| fresh(base));
    }
    // A follower's log is only a copy. One that is of no use to the database starts again from it;
    // one that a crash left behind the database goes on, since its digest can reveal a fork.
    let max_size = config.limits.max_log_size;
    let store = if database < base.position || (end == Position::START && database > end) {
        Store::replace(found, Tip::at(database), max_size)?
    } else {
        Store::resume(found, max_size)?
    };
    Ok(Recovered { dir, lock, store, machine })
}

/// The returned channel closes once the writer has ended and the directory is unlocked.
fn spawn_writer(
    role: Role,
    store: Store,
    lock: File,
) -> Result<oneshot::Receiver<()>, ClusterError> {
    let (ended, written) = oneshot::channel();
    let dir = store.dir().to_owned();
    let write = move || {
        let _ending = Ending(role.shared().clone());
        role.shared().log.write_until_closed(store, |group| {
            if let Role::Sequencer(sequencer) = &role {
                sequencer.made_durable(group);
            }
        });
        drop(lock);
        drop(ended);
    };
    std::thread::Builder::new().name("log".into()).spawn(write).at(&dir)?;
    Ok(written)
}

async fn run(role: Role, port: TcpListener, written: oneshot::Receiver<()>) {
    let shared = role.shared().clone();
    let ending = Ending(shared.clone());
    let sequencer = match &role {
        Role::Sequencer(sequencer) => Some(sequencer.clone()),
        Role::Follower(_) => None,
    };
    let duty = async {
        match &role {
            Role::Sequencer(sequencer) => sequencer.call_roll().await,
            Role::Follower(follower) => shared.halt.raise(follower.run().await),
        }
    };
    let listening = tokio::spawn(listener::run(port, shared.clone(), sequencer));
    tokio::select! {
        _ = shared.halt.raised() => {}
        () = duty => {}
    }
    let _ = listening.await;
    drop(ending);
    let _ = written.await;
}

/// Takes the rest down with a task or thread, however that ends. An orderly end has already
/// given its own reason.
struct Ending(Arc<Shared>);

impl Drop for Ending {
    fn drop(&mut self) {
        self.0.halt.raise(ClusterError::Panicked);
        self.0.log.close();
    }
}

//! Opens the data directory, checks its log against the database, and starts the node's role.

use std::fs::File;
use std::sync::Arc;

use protocols::certifier::Bounds;
use protocols::{History, Position, Tip, seq};
use tokio::net::TcpListener;
use tokio::sync::oneshot;

use super::directory::Directory;
use super::error::{AtPath, ClusterError};
use super::follower::Follower;
use super::halt::Halt;
use super::hybrid::Hybrid;
use super::listener::Host;
use super::log::{Found, Lineage, Log, Publish, Store};
use super::replies::Replies;
use super::sequencer::Sequencer;
use super::{Role, Shared, Upkeep, listener};
use crate::config::{Config, Member, Protocol};
use crate::metrics::Metrics;

/// Returns the role, and a task that ends once the node has halted and let go of everything.
pub(super) async fn start(
    config: &Config,
    metrics: Arc<Metrics>,
    fingerprint: [u8; 16],
    database: Position,
    epoch: u64,
) -> Result<(Role, Option<Arc<Hybrid>>, impl Future<Output = ()> + Send + use<>), ClusterError> {
    let upstream = sequencer_of(config)?;
    let tls =
        config.peers.load().map_err(|error| ClusterError::Configuration(error.to_string()))?;
    let owned = config.clone();
    let recovery = tokio::task::spawn_blocking(move || recover(&owned, fingerprint, database));
    let Recovered { dir, lock, store, history } =
        recovery.await.map_err(|_| ClusterError::Stopped)??;
    let address = config.peer_listen;
    let port = TcpListener::bind(address).await;
    let port = port.map_err(|error| ClusterError::Listen { address, cause: error.to_string() })?;

    let halt = Halt::default();
    let is_sequencer = is_sequencer(config);
    let publish = if is_sequencer { Publish::AfterFlush } else { Publish::AtOnce };
    let shared = Arc::new(Shared {
        config: config.clone(),
        fingerprint,
        applied_at_start: database,
        epoch,
        metrics,
        tls,
        spool_dir: dir.spool().into(),
        dir,
        log: Arc::new(Log::new(&store, publish, halt.clone())),
        replies: Replies::default(),
        halt,
        upkeep: Upkeep::new(config),
    });
    let (role, host) = match history {
        Some(history) if is_sequencer => {
            let machine = seq::Sequencer::resume(history, config.nodes.iter().map(|it| it.id));
            let sequencer = Arc::new(Sequencer::new(shared, machine));
            (Role::Sequencer(sequencer.clone()), Host::Sequencer(sequencer))
        }
        history => {
            let follower = Arc::new(Follower::new(shared, store.tip(), history));
            let host = match config.protocol {
                Protocol::Seq => Host::Follower,
                Protocol::Hybrid | Protocol::Invalidation => Host::Hybrid(Arc::new(
                    Hybrid::start(follower.clone(), upstream.site.clone()).await?,
                )),
            };
            (Role::Follower(follower), host)
        }
    };
    let hybrid = if let Host::Hybrid(hybrid) = &host { Some(hybrid.clone()) } else { None };
    let written = spawn_writer(role.clone(), store, lock)?;
    Ok((role.clone(), hybrid, run(role, host, upstream, port, written)))
}

fn is_sequencer(config: &Config) -> bool {
    config.protocol == Protocol::Seq && config.node.id == config.sequencer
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
    /// On a node that may have to certify, what the log holds.
    history: Option<History>,
}

fn recover(
    config: &Config,
    fingerprint: [u8; 16],
    database: Position,
) -> Result<Recovered, ClusterError> {
    let (dir, lock) = Directory::lock(&config.data_dir)?;
    let is_sequencer = is_sequencer(config);
    if config.protocol != Protocol::Invalidation && dir.journal().exists() {
        return Err(ClusterError::Configuration(format!(
            "{} was written under the protocol invalidation; to change the protocol, stop every \
             node while none commits, and delete `journal` and `raft` on each",
            dir.journal().display()
        )));
    }
    let certifies = is_sequencer || config.protocol != Protocol::Seq;
    let fresh = |base| History::new(Bounds::default(), base);
    let mut history = None;
    let found =
        Found::scan(dir.log(), Lineage::new(&config.cluster, fingerprint), |base, entry| {
            if certifies {
                history.get_or_insert_with(|| fresh(base)).record(entry);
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
    }
    // A follower's log is only a copy. One that is of no use to the database starts again from it;
    // one that a crash left behind the database goes on, since its digest can reveal a fork.
    let limits = config.limits.clone();
    let store = if database < base.position || (end == Position::START && database > end) {
        history = None;
        Store::replace(found, Tip::at(database), limits)?
    } else {
        Store::resume(found, limits)?
    };
    let history = certifies.then(|| history.unwrap_or_else(|| fresh(store.tip())));
    Ok(Recovered { dir, lock, store, history })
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

async fn run(
    role: Role,
    host: Host,
    upstream: Member,
    port: TcpListener,
    written: oneshot::Receiver<()>,
) {
    let shared = role.shared().clone();
    let ending = Ending(shared.clone());
    let duty = async {
        match (&host, &role) {
            (Host::Hybrid(hybrid), _) => shared.halt.raise(hybrid.run().await),
            (_, Role::Sequencer(sequencer)) => {
                tokio::join!(sequencer.call_roll(), sequencer.keep_time());
            }
            (_, Role::Follower(follower)) => shared.halt.raise(follower.run(&upstream).await),
        }
    };
    let listening = tokio::spawn(listener::run(port, shared.clone(), host.clone()));
    tokio::select! {
        _ = shared.halt.raised() => {}
        () = duty => {}
    }
    let _ = listening.await;
    if let Host::Hybrid(hybrid) = host {
        hybrid.shutdown().await;
    }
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

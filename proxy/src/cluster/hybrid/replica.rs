//! Turns what the voters agreed on into entries of this voter's certified log.

use std::io;
use std::sync::Arc;

use protocols::hybrid::{Effect, Ledger, Step};
use protocols::peer::Payload;
use protocols::{Position, Tip};
use tokio::sync::{Mutex, watch};

use crate::cluster::body::{BodyBuilder, Chunks};
use crate::cluster::error::ClusterError;
use crate::cluster::follower::Follower;

/// What Raft's state machine needs of the certified log. Errors mean that the node has halted.
pub(super) trait Replica: Clone + Send + Sync + 'static {
    fn apply(&self, effect: Effect) -> impl Future<Output = io::Result<()>> + Send;

    /// Tells the state that Raft has applied.
    fn note(&self, ledger: &Ledger);

    /// Gives the committed history's digest to a log that was started from the database.
    fn learn(&self, tip: Tip);

    /// Whether the entries up to a position are on disk. Any that are missing get fetched.
    fn has_stored(&self, position: Position) -> io::Result<bool>;
}

#[derive(Clone)]
pub(super) struct CertifiedLog {
    follower: Arc<Follower>,
    /// A committed position that the Raft log will not bring.
    pub wanted: watch::Sender<Position>,
    pub ledger: watch::Sender<Ledger>,
    body: Arc<Mutex<Option<BodyBuilder>>>,
}

impl CertifiedLog {
    pub fn new(follower: Arc<Follower>) -> Self {
        let (wanted, ledger, body) = Default::default();
        Self { follower, wanted, ledger, body }
    }

    async fn take(&self, step: Step, body: &mut Option<BodyBuilder>) -> Result<(), ClusterError> {
        let shared = &self.follower.shared;
        match step {
            Step::Block { data, ends_chunk } => {
                let body = body.get_or_insert_with(|| shared.certified_body());
                body.push_block(data, ends_chunk).await.map_err(|it| shared.cannot_spool(&it))?;
            }
            Step::EndOfBody => *body = None,
            Step::Commit(certified, payload) => {
                let chunks = match payload {
                    Payload::Inline(chunks) => Chunks::Inline(chunks),
                    _ => {
                        let body = body.take().ok_or(ClusterError::Panicked)?.finish().await;
                        body.map_err(|error| shared.cannot_spool(&error))?.0
                    }
                };
                self.reach(Position::from_raw(certified.position.raw().saturating_sub(1))).await;
                let accepted = self.follower.accept(certified, chunks).await;
                accepted.map_err(|refusal| ClusterError::Refused {
                    sequencer: "that the voters elected".into(),
                    refusal,
                })?;
            }
        }
        Ok(())
    }

    async fn reach(&self, position: Position) {
        self.want(position);
        self.follower.shared.log.reached(position).await;
    }

    /// Has the entries up to a committed position fetched, if any are missing.
    pub fn want(&self, position: Position) {
        if self.follower.shared.log.end() < position {
            self.wanted.send_modify(|wanted| *wanted = position.max(*wanted));
        }
    }
}

impl Replica for CertifiedLog {
    async fn apply(&self, effect: Effect) -> io::Result<()> {
        let halt = &self.follower.shared.halt;
        let work = async {
            let mut body = self.body.lock().await;
            match effect {
                Effect::Restart(position) => {
                    *body = None;
                    self.reach(position).await;
                }
                Effect::Steps(steps) => {
                    for step in steps {
                        self.take(step, &mut body).await?;
                    }
                }
            }
            Ok(())
        };
        let result = tokio::select! {
            biased;
            reason = halt.raised() => Err(reason),
            result = work => result,
        };
        result.inspect_err(|error| halt.raise(error.clone())).map_err(io::Error::other)
    }

    fn note(&self, ledger: &Ledger) {
        self.ledger.send_replace(ledger.clone());
    }

    fn learn(&self, tip: Tip) {
        self.follower.learn(tip);
    }

    fn has_stored(&self, position: Position) -> io::Result<bool> {
        if self.follower.shared.halt.is_raised() {
            return Err(io::Error::other(ClusterError::Stopped));
        }
        self.want(position);
        Ok(self.follower.shared.log.written() >= position)
    }
}

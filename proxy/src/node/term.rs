//! One stretch of service: from a recovery of the database until contact with it is lost.

use std::sync::Arc;
use std::time::Duration;

use sql_triggers::{Admin, Builds, Secret};
use tokio::sync::watch;
use tokio::time::sleep;

use super::registry::Registry;
use super::requests::Fences;
use super::tickets::Tickets;
use super::{Node, NodeError, Rivals, Vocabulary};

/// How often the position table is trimmed and the log told what the database has flushed.
const TIDY_INTERVAL: Duration = Duration::from_secs(1);
/// DDL comes in bursts, so the vocabulary is read again only this long after a change.
const VOCABULARY_DELAY: Duration = Duration::from_millis(500);

/// What sessions share. They end with their term, and its secret is worthless in the next.
pub struct Term {
    /// No other term, on any node, has the same.
    pub id: [u8; 16],
    pub secret: Secret,
    pub admin: Admin,
    pub builds: Builds,
    pub sessions: Registry,
    pub tickets: Tickets,
    pub(super) holders: super::holdings::Holders,
    vocabulary: watch::Sender<Arc<Vocabulary>>,
    pub(super) purities: super::purities::Latest,
    pub fences: Fences,
    /// What the applier was committing when it was last held up.
    pub rivals: watch::Sender<Option<Arc<Rivals>>>,
}

impl Term {
    pub(super) async fn new(
        secret: Secret,
        admin: Admin,
        builds: Builds,
    ) -> Result<Arc<Self>, NodeError> {
        let vocabulary = watch::Sender::new(Arc::new(Vocabulary::known(1, admin.names().await?)));
        let (sessions, tickets, fences, rivals, holders) = Default::default();
        Ok(Arc::new(Self {
            id: rand::random(),
            purities: Default::default(),
            secret,
            admin,
            builds,
            sessions,
            tickets,
            vocabulary,
            fences,
            rivals,
            holders,
        }))
    }

    pub fn vocabulary(&self) -> Arc<Vocabulary> {
        self.vocabulary.borrow().clone()
    }

    /// To be called before the change counts as applied.
    pub fn schema_changed(&self) {
        self.vocabulary.send_modify(|current| *current = Arc::new(current.outdated()));
    }

    /// Reads the vocabulary again after each schema change. Returns only with an error.
    pub(super) async fn refresh_vocabulary(&self) -> Result<(), NodeError> {
        let mut changes = self.vocabulary.subscribe();
        while changes.wait_for(|current| current.is_outdated()).await.is_ok() {
            sleep(VOCABULARY_DELAY).await;
            let edition = self.vocabulary().edition;
            let fresh = Vocabulary::known(edition + 1, self.admin.names().await?);
            self.vocabulary.send_modify(|current| {
                if current.edition == edition {
                    *current = Arc::new(fresh);
                }
            });
        }
        Ok(())
    }

    /// Keeps the bookkeeping in the database and the log small. Returns only with an error.
    pub(super) async fn tidy(&self, node: &Node) -> Result<(), NodeError> {
        loop {
            sleep(TIDY_INTERVAL).await;
            node.cluster.flushed(self.admin.tidy().await?);
            self.admin.forget_requests(node.config.limits.get().request_retention).await?;
        }
    }
}

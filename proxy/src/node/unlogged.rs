//! Repairs a database whose unlogged tables a crash has emptied. The node's log and links stay up
//! meanwhile, so a sequencer goes on ordering commits, and a voter goes on voting.

use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use sql_triggers::standing::{emptying_of_unlogged, give_up_unlogged};
use tokio::time::sleep;

use super::desk::Desk;
use super::{NodeError, Term};
use crate::copy::Taker;
use crate::membership::Condition;

/// How long an absent node, which may still have the rows, is waited for.
const ABSENCE_TIMEOUT: Duration = Duration::from_secs(60);
const SURVEY_PAUSE: Duration = Duration::from_millis(500);
/// After a copy that failed, so that a lasting cause does not keep the donors busy.
pub const FAILURE_PAUSE: Duration = Duration::from_secs(3);

impl Desk {
    /// Takes a copy, or gives the rows up if no node has them. Recovery then tells if that worked.
    pub async fn restore_unlogged(&self) -> Result<(), NodeError> {
        self.condition.send_replace(Condition::LostUnloggedRows);
        let began = Instant::now();
        loop {
            let config = self.config();
            let caller = self.caller(&config);
            let reports = caller.reports().await.map_err(|_| NodeError::Removed)?;
            let count = |wanted| reports.iter().filter(|(_, it)| it.condition == wanted).count();
            if count(Condition::Intact) > 0 {
                let (connector, progress) = (&self.connector, ProgressBar::hidden());
                let taker = Taker { caller, connector, progress };
                if let Err(error) = taker.take(&reports, self.node.cluster.received()).await {
                    tracing::warn!("{error}");
                    sleep(FAILURE_PAUSE).await;
                }
                return Ok(());
            }
            let (lost, all) = (1 + count(Condition::LostUnloggedRows), config.nodes.len());
            if lost >= all || (2 * lost > all && began.elapsed() >= ABSENCE_TIMEOUT) {
                tracing::warn!("no node has the unlogged tables' rows, so they stay empty");
                return Ok(give_up_unlogged(&self.connector, &self.identity).await?);
            }
            sleep(SURVEY_PAUSE).await;
        }
    }

    /// If this node gave the rows up, waits until the whole cluster has. The applier must be running.
    pub async fn agree_on_unlogged(&self, term: &Term) -> Result<(), NodeError> {
        loop {
            let standing = term.admin.standing().await?;
            if !standing.has_given_up_unlogged {
                self.condition.send_replace(Condition::Intact);
                return Ok(());
            }
            self.condition.send_replace(Condition::LostUnloggedRows);
            // Of several nodes that do this, one wins, and its writeset serves them all.
            if !self.commit(emptying_of_unlogged()?, standing.position).await {
                sleep(SURVEY_PAUSE).await;
            }
        }
    }
}

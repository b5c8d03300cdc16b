//! Answers other nodes' errands.

use std::sync::Arc;

use sql_triggers::{Connector, Identity};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use super::{Node, NodeError};
use crate::cache::protocol::Call;
use crate::cluster::{Channel, Errand};
use crate::config::Config;
use crate::membership::{
    Answer, Appointment, CallError, Caller, Condition, Denial, Notes, Opening, Report, Request,
    Roster, not_now, succession,
};
use crate::status::{self, State, Vitals};
use crate::{copy, verify};

/// Errands in progress. Further ones wait.
const MAX_ERRANDS: usize = 32;

pub struct Desk {
    pub node: Arc<Node>,
    pub connector: Connector,
    pub identity: Identity,
    pub fingerprint: [u8; 16],
    /// The one that this run of the cluster was started under.
    pub appointment: Option<Appointment>,
    pub roster: watch::Sender<Roster>,
    pub condition: watch::Sender<Condition>,
    pub state: watch::Sender<State>,
    pub orders: super::replacement::Orders,
    /// Cache nodes are served with the clients.
    pub cache_calls: mpsc::Sender<(Call, Errand)>,
}

impl Desk {
    /// Returns when the node must start again.
    pub async fn run(self: &Arc<Self>) -> NodeError {
        self.publish_roster();
        let ended = tokio::select! {
            () = self.answer_all() => Ok(()),
            ended = self.await_new_appointment() => ended,
            ended = self.herald() => ended,
        };
        ended.err().unwrap_or(NodeError::Reappointed)
    }

    async fn answer_all(self: &Arc<Self>) {
        let mut errands = JoinSet::new();
        loop {
            tokio::select! {
                Some(_) = errands.join_next() => {}
                errand = self.node.cluster.errand(), if errands.len() < MAX_ERRANDS => {
                    let Some(errand) = errand else { return };
                    errands.spawn(Arc::clone(self).answer(errand));
                }
            }
        }
    }

    /// The configuration with today's members.
    pub fn config(&self) -> Config {
        self.roster.borrow().applied_to(&self.node.config, self.appointment.as_ref())
    }

    pub fn caller<'a>(&self, config: &'a Config) -> Caller<'a> {
        Caller { config, fingerprint: Some(self.fingerprint) }
    }

    async fn answer(self: Arc<Self>, mut errand: Errand) {
        let Ok(opening) = errand.opening::<Opening>() else { return };
        let name = opening.name.clone();
        let outcome = match (self.check(&opening, &errand), &opening.request) {
            (Ok(()), Request::Cache(call)) => {
                return drop(self.cache_calls.send((call.clone(), errand)).await);
            }
            (Ok(()), _) => self.serve(opening, &mut errand.channel).await,
            (Err(denial), _) => Err(denial.into()),
        };
        match outcome {
            Ok(()) => {}
            Err(CallError::Denied(denial)) => {
                tracing::info!("denied a request of node {name:?}: {denial}");
                let _ = errand.channel.deny(&denial).await;
            }
            Err(error) => tracing::info!("a request of node {name:?} broke off: {error}"),
        }
    }

    fn check(&self, opening: &Opening, errand: &Errand) -> Answer<()> {
        opening.check(&self.node.config.cluster, errand)?;
        if self.roster.borrow().has_removed(&opening.name) {
            Err(Denial::Removed)
        } else if opening.fingerprint.is_some_and(|theirs| theirs != self.fingerprint) {
            Err(Denial::Never("it started from other data".to_owned()))
        } else {
            Ok(())
        }
    }

    async fn serve(&self, opening: Opening, channel: &mut Channel) -> Result<(), CallError> {
        let Opening { name, request, .. } = opening;
        let changed = match request {
            Request::Report(news) => return Ok(channel.send(&self.report(news)).await?),
            Request::Cache(_) => return Ok(()),
            Request::Channels => return self.node.notifier.answer(channel).await,
            Request::Vitals => {
                let vitals = Vitals::of(&self.node, &self.config(), *self.state.borrow());
                return Ok(channel.send(&Answer::Ok(vitals)).await?);
            }
            Request::Status => {
                let status = channel.during(status::survey(self.caller(&self.config()))).await?;
                return Ok(channel.send(&Answer::Ok(status)).await?);
            }
            Request::Mark(mark) => {
                let committed = channel.during(verify::commit_mark(&self.node, mark)).await?;
                return Ok(channel.send(&committed).await?);
            }
            Request::Log { after } => {
                return succession::send_log(&self.node.cluster, after, channel).await;
            }
            _ if *self.condition.borrow() != Condition::Intact => {
                Err(Denial::NotNow("its database is not ready".to_owned()))
            }
            Request::Verify(mark) => {
                return verify::answer(&self.node, &self.connector, mark, channel).await;
            }
            Request::Repair(source) => {
                let replaced = channel.during(self.order_replacement(source)).await?;
                return Ok(channel.send(&replaced).await?);
            }
            Request::Copy { at_least, firm } => {
                tracing::info!(firm, "giving node {name:?} a copy of the database");
                return Ok(copy::give(&self.node, &self.connector, at_least, firm, channel).await?);
            }
            Request::Admit(node) if node.name != name => {
                Err(Denial::Never("a node can only ask for its own admission".to_owned()))
            }
            Request::Admit(node) => channel.during(self.change(|it| it.admit(&node))).await?,
            Request::Remove(leaver) => channel.during(self.remove(&leaver)).await?,
        };
        Ok(channel.send(&Answer::Ok(changed?)).await?)
    }

    fn report(&self, news: Option<Appointment>) -> Answer<Report> {
        if let Some(news) = news {
            Notes::of(&self.node.config).hear(&news).map_err(not_now)?;
        }
        Ok(Report {
            condition: *self.condition.borrow(),
            received: self.node.cluster.received(),
            applied: self.node.applied(),
            appointment: self.appointment.clone(),
            members: self.node.cluster.members(),
        })
    }
}

//! Answers other nodes' errands, and keeps this node's view of the membership current.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use protocols::{Key, Position, Starts};
use sql_triggers::standing::{change_of_roster, standing};
use sql_triggers::{Connector, Identity};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{Node, NodeError, Term};
use crate::cache::protocol::Call;
use crate::cluster::{Channel, Errand, Outcome};
use crate::config::{Config, Member};
use crate::membership::{
    Answer, Appointment, CallError, Caller, Condition, Denial, Notes, Opening, Report, Request,
    Roster, not_now, succession,
};
use crate::status::{self, State, Vitals};
use crate::{copy, verify};

/// Errands in progress. Further ones wait.
const MAX_ERRANDS: usize = 32;
/// How often the stored roster is read, and the file that `pgchorus promote` writes.
const ROSTER_INTERVAL: Duration = Duration::from_secs(1);
const NOTES_INTERVAL: Duration = Duration::from_millis(200);
/// How often a promoted sequencer tells the other nodes, in case one was away.
const HERALD_INTERVAL: Duration = Duration::from_secs(2);
/// How long a change of members may take.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(60);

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

    async fn await_new_appointment(&self) -> Result<(), NodeError> {
        new_appointment(&Notes::of(&self.node.config), self.appointment.as_ref()).await
    }

    /// Returns only with an error.
    async fn herald(&self) -> Result<(), NodeError> {
        let me = self.node.config.node.id;
        let Some(appointment) = self.appointment.as_ref().filter(|it| it.sequencer.id == me) else {
            return std::future::pending().await;
        };
        loop {
            let config = self.config();
            for (_, report) in self.caller(&config).survey(Some(appointment)).await {
                if let Ok(Report { appointment: Some(theirs), .. }) = report {
                    Notes::of(&config).hear(&theirs)?;
                }
            }
            sleep(HERALD_INTERVAL).await;
        }
    }

    /// The configuration with today's members.
    pub fn config(&self) -> Config {
        self.roster.borrow().applied_to(&self.node.config, self.appointment.as_ref())
    }

    pub fn caller<'a>(&self, config: &'a Config) -> Caller<'a> {
        Caller { config, fingerprint: Some(self.fingerprint) }
    }

    /// Returns only with an error.
    pub async fn follow_roster(&self, term: &Term) -> Result<(), NodeError> {
        loop {
            self.take_roster(term.admin.standing().await?.roster.as_deref())?;
            if self.roster.borrow().has_removed(&self.node.config.node.name) {
                return Err(NodeError::Removed);
            }
            sleep(ROSTER_INTERVAL).await;
        }
    }

    fn take_roster(&self, stored: Option<&str>) -> Result<(), sql_triggers::Error> {
        let roster = Roster::read(&self.node.config, stored)?;
        // A reading can be overtaken by a later one.
        if roster.edition > self.roster.borrow().edition {
            let names: Vec<_> = roster.members.iter().map(|node| node.name.as_str()).collect();
            tracing::info!("the members are now {}", names.join(", "));
            self.roster.send_replace(roster);
            self.publish_roster();
        }
        Ok(())
    }

    fn publish_roster(&self) {
        let leaving = self.roster.borrow().leaving.clone();
        self.node.cluster.set_members(self.config().nodes, leaving);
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

    async fn remove(&self, name: &str) -> Answer<Roster> {
        let config = self.config();
        let roster = self.change(|it| it.unseat(name, &config)).await?;
        let is_voter = |it: &&Member| it.name == name && roster.leaving.contains(&it.id);
        if let Some(voter) = roster.members.iter().find(is_voter) {
            let unseated = async {
                let far = || not_now("it is not a voter");
                while self.node.cluster.may_vote(voter.id).ok_or_else(far)? {
                    sleep(NOTES_INTERVAL).await;
                }
                Answer::Ok(())
            };
            let late = |_| not_now("the other voters have not taken over yet; try again");
            timeout(CHANGE_TIMEOUT, unseated).await.map_err(late)??;
        }
        self.change(|it| it.remove(name, &config)).await
    }

    /// Commits an edit of the roster, unless it changes nothing. Returns the members.
    async fn change(&self, edit: impl Fn(&mut Roster) -> Result<bool, String>) -> Answer<Roster> {
        let change = async {
            loop {
                let (now, _) = standing(&self.connector, &self.identity).await.map_err(not_now)?;
                let stored = now.roster.as_deref();
                self.take_roster(stored).map_err(not_now)?;
                let mut roster = Roster::read(&self.node.config, stored).map_err(not_now)?;
                if !edit(&mut roster).map_err(Denial::Never)? {
                    return Ok(roster);
                }
                let json = serde_json::to_value(&roster).map_err(not_now)?;
                if !self.commit(change_of_roster(&json).map_err(not_now)?, now.position).await {
                    return Err(not_now("the cluster takes no writes at present"));
                }
            }
        };
        timeout(CHANGE_TIMEOUT, change).await.map_err(|_| not_now("it is too far behind"))?
    }

    /// Submits a writeset of one chunk, and waits until it is applied, or what it lost to.
    /// Returns false if there was no verdict.
    pub async fn commit(&self, (keys, chunk): (Vec<Key>, Bytes), start: Position) -> bool {
        let cluster = &self.node.cluster;
        let mut body = cluster.body();
        let Ok(()) = body.push(chunk).await else { return false };
        let Ok(body) = body.finish().await else { return false };
        let starts = Starts { begin: start, commit: start };
        match cluster.submit(cluster.next_id(), starts, keys, body).await {
            Outcome::Committed(at) | Outcome::Conflict { winner: at } => {
                self.node.has_applied(at).await;
                true
            }
            Outcome::Reserved => {
                sleep(NOTES_INTERVAL).await;
                true
            }
            Outcome::Unreachable | Outcome::Unknown => false,
        }
    }
}

/// Waits until the node has heard of a sequencer other than the `current` one.
pub async fn new_appointment(
    notes: &Notes,
    current: Option<&Appointment>,
) -> Result<(), NodeError> {
    while Appointment::rank(notes.appointment()?.as_ref()) == Appointment::rank(current) {
        sleep(NOTES_INTERVAL).await;
    }
    Ok(())
}

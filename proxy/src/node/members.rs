//! Keeps a node's view of the members and the sequencer current, and changes the members.

use std::time::Duration;

use bytes::Bytes;
use protocols::{Key, Position, Starts};
use sql_triggers::standing::{change_of_roster, standing};
use tokio::time::{sleep, timeout};

use super::desk::Desk;
use super::{NodeError, Term};
use crate::cluster::Outcome;
use crate::config::Member;
use crate::membership::{Answer, Appointment, Denial, Notes, Report, Roster, not_now};

/// How often the stored roster is read, and the file that `pgchorus promote` writes.
const ROSTER_INTERVAL: Duration = Duration::from_secs(1);
const NOTES_INTERVAL: Duration = Duration::from_millis(200);
/// How often a promoted sequencer tells the other nodes, in case one was away.
const HERALD_INTERVAL: Duration = Duration::from_secs(2);
/// How long a change of members may take.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(60);

impl Desk {
    pub(super) async fn await_new_appointment(&self) -> Result<(), NodeError> {
        new_appointment(&Notes::of(&self.node.config), self.appointment.as_ref()).await
    }

    /// Returns only with an error.
    pub(super) async fn herald(&self) -> Result<(), NodeError> {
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

    pub(super) fn publish_roster(&self) {
        let leaving = self.roster.borrow().leaving.clone();
        self.node.cluster.set_members(self.config().nodes, leaving);
    }

    pub(super) async fn remove(&self, name: &str) -> Answer<Roster> {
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
    pub(super) async fn change(
        &self,
        edit: impl Fn(&mut Roster) -> Result<bool, String>,
    ) -> Answer<Roster> {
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

//! What a node does before it starts replicating: learns its place, and repairs what stopped it.

use std::io::ErrorKind;
use std::time::Duration;

use indicatif::ProgressBar;
use protocols::Position;
use protocols::peer::Refusal;
use sql_triggers::standing::{Standing, standing};
use sql_triggers::{Connector, Identity};
use tokio::time::sleep;

use super::NodeError;
use super::members::new_appointment;
use super::unlogged::FAILURE_PAUSE;
use crate::cluster::{ClusterError, Offline};
use crate::config::{Config, Protocol};
use crate::copy::{Taker, adopt_log};
use crate::membership::succession::{SuccessionError, Successor};
use crate::membership::{Appointment, Caller, Notes, Report, Roster};

/// Before a node that was refused tries again, as one does that has only just joined.
const REFUSAL_PAUSE: Duration = Duration::from_millis(300);

/// What stopped the node.
#[derive(Clone)]
pub enum Fault {
    /// The log that it needs starts after this position.
    OutOfReach(Position),
    DamagedLog,
    /// It is the sequencer, and there are commits past the end of its log.
    ShortLog,
    /// It was turned away, perhaps because it has missed a change of members or of the sequencer.
    TurnedAway(ClusterError),
    Diverged(String),
}

impl Fault {
    /// `None` if the node cannot do anything about it.
    pub fn of(error: &NodeError) -> Option<Self> {
        Some(match error {
            NodeError::Cluster(ClusterError::Purged { base, .. }) => Self::OutOfReach(*base),
            NodeError::Cluster(ClusterError::Damaged { .. }) => Self::DamagedLog,
            NodeError::Cluster(ClusterError::LogBehind { .. }) => Self::ShortLog,
            NodeError::Cluster(cause @ ClusterError::Refused { refusal, .. }) => match refusal {
                Refusal::Purged { base, .. } => Self::OutOfReach(*base),
                Refusal::Forked { .. } => Self::Diverged(cause.to_string()),
                Refusal::Membership { .. } | Refusal::NotSequencer => {
                    Self::TurnedAway(cause.clone())
                }
                _ => return None,
            },
            NodeError::Database(sql_triggers::Error::Log(cause))
                if cause.kind() == ErrorKind::InvalidData =>
            {
                Self::DamagedLog
            }
            NodeError::Database(cause @ sql_triggers::Error::Apply { .. }) => {
                Self::Diverged(cause.to_string())
            }
            _ => return None,
        })
    }
}

/// What a run of the cluster starts from.
pub struct Start {
    /// The one in force.
    pub config: Config,
    pub connector: Connector,
    pub identity: Identity,
    pub fingerprint: [u8; 16],
    pub position: Position,
    pub roster: Roster,
    pub appointment: Option<Appointment>,
}

/// Returns `None` if something has changed, and it must be called again.
pub async fn prepare(file: &Config, fault: Option<Fault>) -> Result<Option<Start>, NodeError> {
    let notes = Notes::of(file);
    if let Some(Fault::Diverged(cause)) = &fault {
        notes.halt(&format!("its data differs from the other nodes': {cause}"))?;
        return Ok(None);
    }
    let mut offline = Offline::lock(file)?;
    let connector = file.connector()?;
    let identity = file.identity();
    let (Standing { position, roster: stored, .. }, fingerprint) =
        standing(&connector, &identity).await?;
    let roster = Roster::read(file, stored.as_deref())?;
    if roster.has_removed(&file.node.name) {
        return Err(NodeError::Removed);
    }
    let appointment = notes.appointment()?;
    let config = roster.applied_to(file, appointment.as_ref());
    let start = Start { config, connector, identity, fingerprint, position, roster, appointment };

    let is_turned_away = matches!(fault, Some(Fault::TurnedAway(_)));
    let may_have_missed_news = start.is_sequencer()
        || notes.doubt()?.is_some()
        || (file.protocol == Protocol::Seq && !offline.has_log()?);
    if ((is_turned_away || may_have_missed_news) && start.hears_news(&notes).await?)
        || start.is_forked(&notes, &mut offline)?
    {
        return Ok(None);
    }
    if let Some(Fault::TurnedAway(error)) = fault {
        if stored.is_none() && start.appointment.is_none() {
            return Err(error.into());
        }
        sleep(REFUSAL_PAUSE).await;
        return Ok(Some(start));
    }
    let is_ready = tokio::select! {
        is_ready = start.repair(fault, &mut offline) => is_ready?,
        news = new_appointment(&notes, start.appointment.as_ref()) => news.map(|()| false)?,
    };
    Ok(is_ready.then_some(start))
}

impl Start {
    fn is_sequencer(&self) -> bool {
        self.config.protocol == Protocol::Seq && self.config.sequencer == self.config.node.id
    }

    fn caller(&self) -> Caller<'_> {
        Caller { config: &self.config, fingerprint: Some(self.fingerprint) }
    }

    /// Whether another node knows of a later sequencer.
    async fn hears_news(&self, notes: &Notes) -> Result<bool, NodeError> {
        let reports = self.caller().reports().await.map_err(|_| NodeError::Removed)?;
        if let Some(latest) = Report::latest_appointment(&reports) {
            notes.hear(latest)?;
        }
        Ok(notes.appointment()? != self.appointment)
    }

    /// Halts a node that may have commits which a promotion in its absence left out.
    fn is_forked(&self, notes: &Notes, offline: &mut Offline) -> Result<bool, NodeError> {
        let (Some(doubt), Some(appointment)) = (notes.doubt()?, &self.appointment) else {
            return Ok(false);
        };
        let log = offline.open(self.fingerprint)?.map(|log| log.tip);
        let end = log.map_or(self.position, |tip| tip.position.max(self.position));
        // The sequencer compares the log's digest, which says nothing of a database beyond it.
        let can_be_compared = end == Position::START
            || log.is_some_and(|tip| tip.position == end && tip.digest.is_some());
        let name = &appointment.sequencer.name;
        let cause = match doubt.after {
            Some(from) if end > from => format!(
                "it holds commits up to position {end}, but {name} was promoted in its absence \
                 and went on from {from}"
            ),
            None if !appointment.consulted.contains(&self.config.node.id) => {
                format!("{name} was promoted, and no node has told it from which position")
            }
            _ if doubt.has_gap && !can_be_compared => format!(
                "it missed a promotion before that of {name}, and its log cannot show that its \
                 commits up to position {end} are the cluster's"
            ),
            _ => {
                notes.vouch(appointment)?;
                return Ok(false);
            }
        };
        notes.halt(&cause)?;
        Ok(true)
    }

    /// Returns whether there was nothing to do.
    async fn repair(&self, fault: Option<Fault>, offline: &mut Offline) -> Result<bool, NodeError> {
        let is_promoted = self.appointment.as_ref().is_some_and(|it| it.from.is_none());
        match fault {
            Some(Fault::DamagedLog) if self.is_sequencer() => {
                // Whatever happens next, it does not start before it has asked the others.
                offline.require(Position::from_raw(self.position.raw() + 1))?;
                offline.discard(true)?;
                self.gather(offline).await?;
            }
            Some(Fault::OutOfReach(base)) if self.position < base => {
                self.copy(base, offline).await?;
            }
            // A follower's log is only a copy, and starts again from its database.
            Some(Fault::DamagedLog | Fault::OutOfReach(_)) if !self.is_sequencer() => {
                offline.discard(false)?;
            }
            Some(Fault::ShortLog) if self.is_sequencer() => self.gather(offline).await?,
            None if self.is_sequencer() && is_promoted => self.gather(offline).await?,
            None => return Ok(true),
            Some(_) => sleep(FAILURE_PAUSE).await,
        }
        Ok(false)
    }

    /// After a failure the node starts as it is, since a sequencer may be waiting to hear from it.
    async fn copy(&self, at_least: Position, offline: &mut Offline) -> Result<(), NodeError> {
        let reports = self.caller().reports().await.map_err(|_| NodeError::Removed)?;
        let (connector, progress) = (&self.connector, ProgressBar::hidden());
        match (Taker { caller: self.caller(), connector, progress }).take(&reports, at_least).await
        {
            Ok(copied) => adopt_log(&self.config, offline, &copied)?,
            Err(error) => {
                tracing::warn!("{error}");
                sleep(FAILURE_PAUSE).await;
            }
        }
        Ok(())
    }

    async fn gather(&self, offline: &mut Offline) -> Result<(), NodeError> {
        let (config, fingerprint, database) = (&self.config, self.fingerprint, self.position);
        match (Successor { config, offline, fingerprint, database }).gather().await {
            Ok(_) => {}
            Err(SuccessionError::Cluster(error)) => return Err(error.into()),
            Err(error @ SuccessionError::Forked { .. }) => {
                Notes::of(config).halt(&error.to_string())?;
            }
            Err(error @ SuccessionError::Fetch { .. }) => {
                tracing::warn!("{error}");
                sleep(FAILURE_PAUSE).await;
            }
        }
        Ok(())
    }
}

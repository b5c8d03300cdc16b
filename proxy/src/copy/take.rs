//! The receiver's side of a copy.

use indicatif::ProgressBar;
use protocols::{Position, Tip};
use sql_triggers::Connector;
use sql_triggers::copy::{Load, Relation};

use super::Part;
use crate::cluster::{Channel, ClusterError, Offline};
use crate::config::{Config, Member, Protocol};
use crate::membership::{
    Answer, Appointment, CallError, Caller, Condition, Denial, Report, Request,
};

/// After giving way this often, a copy holds schema changes back.
const YIELDS: usize = 2;
/// Tries in all, over the donors in turn.
const ATTEMPTS: usize = 6;

#[derive(Debug, thiserror::Error)]
pub enum CopyError {
    #[error("no other node with an intact database can be reached")]
    NoDonor,
    #[error("cannot copy from {node}: {cause}")]
    Donor { node: String, cause: CallError },
    #[error("cannot load the copy, so the database is unchanged: {0}")]
    Load(#[from] sql_triggers::Error),
}

/// What a copy holds.
pub struct Copied {
    pub tip: Tip,
    pub fingerprint: [u8; 16],
    pub donor: String,
}

pub struct Taker<'a> {
    pub caller: Caller<'a>,
    pub connector: &'a Connector,
    pub progress: ProgressBar,
}

impl Taker<'_> {
    /// Replaces the database's contents with those of one of the nodes that reported.
    pub async fn take(
        &self,
        reports: &[(Member, Report)],
        at_least: Position,
    ) -> Result<Copied, CopyError> {
        let donors = self.donors(reports, at_least);
        let (mut yields, mut outcome) = (0, Err(CopyError::NoDonor));
        for (donor, report) in donors.iter().cycle().take(ATTEMPTS) {
            tracing::info!("copying the database of {}", donor.name);
            let (at_least, firm) = (at_least.max(report.received), yields >= YIELDS);
            outcome = self.attempt(donor, Request::Copy { at_least, firm }).await;
            let Err(error @ CopyError::Donor { cause, .. }) = &outcome else { break };
            yields += usize::from(matches!(cause, CallError::Denied(Denial::GaveWay)));
            tracing::warn!("{error}");
        }
        outcome
    }

    /// Those that have the position first. Then near nodes, and the sequencer last among them.
    fn donors<'r>(
        &self,
        reports: &'r [(Member, Report)],
        at_least: Position,
    ) -> Vec<&'r (Member, Report)> {
        let config = self.caller.config;
        let latest = Appointment::rank(Report::latest_appointment(reports));
        let is_fit = |report: &Report| {
            report.condition == Condition::Intact
                && Appointment::rank(report.appointment.as_ref()) == latest
        };
        let mut donors: Vec<_> = reports.iter().filter(|(_, report)| is_fit(report)).collect();
        donors.sort_by_key(|(node, report)| {
            let is_behind = report.received.max(report.applied) < at_least;
            (is_behind, node.site != config.node.site, node.id == config.sequencer)
        });
        donors
    }

    async fn attempt(&self, donor: &Member, request: Request) -> Result<Copied, CopyError> {
        self.progress.reset();
        self.progress.set_message(format!("schema from {}", donor.name));
        let channel = self.caller.open(donor, request).await;
        let mut feed = Feed { donor, channel: channel.map_err(|e| failed(donor, e.into()))? };
        let Part::Start { manifest, tip, schema } = feed.next().await? else {
            return Err(feed.out_of_order());
        };
        self.progress.set_length(manifest.relations.iter().map(|relation| relation.size).sum());
        let config = self.caller.config;
        let identity = config.identity();
        let mut load = Load::begin(self.connector, &identity, &manifest, &schema).await?;

        self.progress.set_message(format!("rows from {}", donor.name));
        for relation in &manifest.relations {
            self.load_rows(&mut feed, &mut load, relation).await?;
        }
        let Part::End = feed.next().await? else { return Err(feed.out_of_order()) };
        load.commit().await?;
        tracing::info!("copied the database of {} at position {}", donor.name, tip.position);
        Ok(Copied { tip, fingerprint: manifest.fingerprint, donor: donor.name.clone() })
    }

    async fn load_rows(
        &self,
        feed: &mut Feed<'_>,
        load: &mut Load<'_>,
        relation: &Relation,
    ) -> Result<(), CopyError> {
        // A relation's text is only roughly as long as its files.
        let mut unshown = relation.size;
        load.begin_relation(relation).await?;
        loop {
            let Part::Rows(rows) = feed.next().await? else { return Err(feed.out_of_order()) };
            if rows.is_empty() {
                self.progress.inc(unshown);
                return Ok(load.end_relation(relation).await?);
            }
            load.add_rows(relation, &rows).await?;
            let step = unshown.min(rows.iter().map(|row| row.len() as u64).sum());
            self.progress.inc(step);
            unshown -= step;
        }
    }
}

struct Feed<'a> {
    donor: &'a Member,
    channel: Channel,
}

impl Feed<'_> {
    async fn next(&mut self) -> Result<Part, CopyError> {
        let part = async { Ok(self.channel.receive::<Answer<Part>>().await??) };
        part.await.map_err(|cause| failed(self.donor, cause))
    }

    fn out_of_order(&self) -> CopyError {
        failed(self.donor, Denial::Never("its parts came out of order".to_owned()).into())
    }
}

fn failed(donor: &Member, cause: CallError) -> CopyError {
    CopyError::Donor { node: donor.name.clone(), cause }
}

/// Makes the log fit a new copy. `config` is the one in force.
pub fn adopt_log(
    config: &Config,
    offline: &mut Offline,
    copied: &Copied,
) -> Result<(), ClusterError> {
    // Only a sequencer's log can hold commits that are nowhere else.
    if config.protocol == Protocol::Seq && config.sequencer == config.node.id {
        if offline.contains(copied.fingerprint, copied.tip)? {
            return Ok(());
        }
        // Other nodes may be further than the donor, so it must ask them before it starts.
        offline.require(Position::from_raw(copied.tip.position.raw() + 1))?;
    }
    offline.discard(false)?;
    offline.start(copied.fingerprint, copied.tip)
}

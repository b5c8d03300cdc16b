//! What a node must remember outside its database and its log, as files in its data directory.

use std::path::{Path, PathBuf};
use std::{fs, io};

use protocols::{NodeId, Position};
use serde::{Deserialize, Serialize};

use crate::cluster::{ClusterError, write_whole};
use crate::config::{Config, Member};

/// The version of the file `appointment`.
const FORMAT: u32 = 1;

/// The outcome of `pgchorus promote`. A node follows the greatest that it has heard of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Appointment {
    pub epoch: u64,
    pub sequencer: Member,
    /// The nodes whose commits the new sequencer takes in before it starts.
    pub consulted: Vec<NodeId>,
    /// Where the old history ends, once it has done so.
    pub from: Option<Position>,
}

impl Appointment {
    /// Orders appointments, even two that were made at once. `None` is the configured sequencer.
    pub fn rank(appointment: Option<&Self>) -> Option<(u64, NodeId)> {
        appointment.map(|appointment| (appointment.epoch, appointment.sequencer.id))
    }
}

/// What a node must rule out before it follows an appointment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Doubt {
    /// Its commits past this position, if it has any, are no longer the cluster's.
    pub after: Option<Position>,
    /// It missed an earlier promotion too, which may have gone on from any position.
    pub has_gap: bool,
}

#[derive(Serialize, Deserialize)]
struct Record {
    format: u32,
    appointment: Appointment,
    /// This node is known to hold no commit that the new sequencer lacks.
    is_vetted: bool,
    /// This node was not vetted for the appointment before this one.
    has_gap: bool,
}

/// Every call blocks, on one small file.
#[derive(Clone)]
pub struct Notes {
    dir: PathBuf,
    node: NodeId,
    configured_sequencer: NodeId,
}

impl Notes {
    pub fn of(config: &Config) -> Self {
        let dir = config.data_dir.clone();
        Self { dir, node: config.node.id, configured_sequencer: config.sequencer }
    }

    /// Why this node must not serve until its data is replaced.
    pub fn halted(&self) -> Result<Option<String>, ClusterError> {
        let reason = read(&self.dir.join("halted"))?;
        Ok(reason.map(|reason| String::from_utf8_lossy(&reason).trim_end().to_owned()))
    }

    pub fn halt(&self, cause: &str) -> Result<(), ClusterError> {
        let reason = format!(
            "the pgchorus node has stopped serving: {cause}. `pgchorus join --replace` discards \
             its data for a copy of another node's\n"
        );
        write_whole(&self.dir.join("halted"), reason.as_bytes())
    }

    pub fn lift_halt(&self) -> Result<(), ClusterError> {
        let path = self.dir.join("halted");
        match fs::remove_file(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(disk(&path, &error)),
            _ => Ok(()),
        }
    }

    pub fn appointment(&self) -> Result<Option<Appointment>, ClusterError> {
        Ok(self.record()?.map(|record| record.appointment))
    }

    /// `None` if this node is known to share the history of the sequencer that it follows.
    pub fn doubt(&self) -> Result<Option<Doubt>, ClusterError> {
        let unvetted = self.record()?.filter(|record| !record.is_vetted);
        Ok(unvetted.map(|it| Doubt { after: it.appointment.from, has_gap: it.has_gap }))
    }

    /// Takes note of an appointment if it is news. A sequencer that it replaces halts.
    pub fn hear(&self, news: &Appointment) -> Result<(), ClusterError> {
        let record = self.record()?;
        let (was_vetted, had_gap, epoch) = record
            .as_ref()
            .map_or((true, false, 0), |it| (it.is_vetted, it.has_gap, it.appointment.epoch));
        let known = record.map(|record| record.appointment);
        let freshness = |it: Option<&Appointment>| {
            (Appointment::rank(it), it.is_some_and(|it| it.from.is_some()))
        };
        if freshness(Some(news)) <= freshness(known.as_ref()) {
            return Ok(());
        }
        let is_same = Appointment::rank(Some(news)) == Appointment::rank(known.as_ref());
        let is_next = was_vetted && epoch.checked_add(1) == Some(news.epoch);
        let has_gap = if is_same { had_gap } else { !is_next };
        let is_consulted = news.consulted.contains(&self.node);
        // A promotion ends only after those whom it consults were vetted.
        let is_vetted = news.sequencer.id == self.node
            || (is_consulted && (!has_gap || news.from.is_some()))
            || (is_same && was_vetted);
        let sequencer = known.map_or(self.configured_sequencer, |known| known.sequencer.id);
        if sequencer == self.node && news.sequencer.id != self.node {
            self.halt(&format!(
                "it was the sequencer until {} was promoted, and may hold commits that the \
                 cluster went on without",
                news.sequencer.name
            ))?;
        } else if !is_vetted && !is_consulted && news.from.is_none() {
            // Until the old history's end is known, it cannot tell whether it may follow.
            return Ok(());
        }
        self.write(news, is_vetted, has_gap)
    }

    /// Stores an appointment whose history this node is known to share.
    pub fn vouch(&self, appointment: &Appointment) -> Result<(), ClusterError> {
        self.write(appointment, true, false)
    }

    fn write(
        &self,
        appointment: &Appointment,
        is_vetted: bool,
        has_gap: bool,
    ) -> Result<(), ClusterError> {
        let path = self.dir.join("appointment");
        let record =
            Record { format: FORMAT, appointment: appointment.clone(), is_vetted, has_gap };
        write_whole(&path, &serde_json::to_vec(&record).map_err(|error| disk(&path, &error))?)
    }

    fn record(&self) -> Result<Option<Record>, ClusterError> {
        let path = self.dir.join("appointment");
        let Some(json) = read(&path)? else { return Ok(None) };
        match serde_json::from_slice::<Record>(&json).map_err(|error| disk(&path, &error))? {
            record if record.format == FORMAT => Ok(Some(record)),
            record => Err(ClusterError::LogFormat { path, found: record.format }),
        }
    }
}

fn read(path: &Path) -> Result<Option<Vec<u8>>, ClusterError> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        content => content.map(Some).map_err(|error| disk(path, &error)),
    }
}

fn disk(path: &Path, cause: &dyn std::error::Error) -> ClusterError {
    ClusterError::Disk { path: path.to_owned(), cause: cause.to_string() }
}

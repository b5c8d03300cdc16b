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

#[derive(Serialize, Deserialize)]
struct Record {
    format: u32,
    appointment: Appointment,
    /// This node is known to hold no commit that the new sequencer lacks.
    is_vetted: bool,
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

    /// The position past which this node's commits, if it has any, are no longer the cluster's.
    pub fn unvetted_after(&self) -> Result<Option<Position>, ClusterError> {
        Ok(self.record()?.filter(|record| !record.is_vetted).and_then(|it| it.appointment.from))
    }

    /// Takes note of an appointment if it is news. A sequencer that it replaces halts.
    pub fn hear(&self, news: &Appointment) -> Result<(), ClusterError> {
        let record = self.record()?;
        let was_vetted = record.as_ref().is_some_and(|record| record.is_vetted);
        let known = record.map(|record| record.appointment);
        let freshness = |it: Option<&Appointment>| {
            (Appointment::rank(it), it.is_some_and(|it| it.from.is_some()))
        };
        if freshness(Some(news)) <= freshness(known.as_ref()) {
            return Ok(());
        }
        let is_same = Appointment::rank(Some(news)) == Appointment::rank(known.as_ref());
        let takes_part = news.sequencer.id == self.node || news.consulted.contains(&self.node);
        let is_vetted = takes_part || (is_same && was_vetted);
        let sequencer = known.map_or(self.configured_sequencer, |known| known.sequencer.id);
        if sequencer == self.node && news.sequencer.id != self.node {
            self.halt(&format!(
                "it was the sequencer until {} was promoted, and may hold commits that the \
                 cluster went on without",
                news.sequencer.name
            ))?;
        } else if !is_vetted && news.from.is_none() {
            // Until the old history's end is known, it cannot tell whether it may follow.
            return Ok(());
        }
        self.write(news, is_vetted)
    }

    /// Stores an appointment whose history this node is known to share.
    pub fn vouch(&self, appointment: &Appointment) -> Result<(), ClusterError> {
        self.write(appointment, true)
    }

    fn write(&self, appointment: &Appointment, is_vetted: bool) -> Result<(), ClusterError> {
        let path = self.dir.join("appointment");
        let record = Record { format: FORMAT, appointment: appointment.clone(), is_vetted };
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

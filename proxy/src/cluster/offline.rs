//! The log of a node that is not replicating: to inspect it, start it afresh, or add to it.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use protocols::{Certified, Position, Tip};

use super::directory::{self, Directory};
use super::error::{AtPath, ClusterError};
use super::log::{Found, Lineage, Store};
use super::{Body, BodyBuilder, Entry};
use crate::config::{Config, Limits, Live};

/// Holds the data directory's lock. Every call blocks.
pub struct Offline {
    dir: Directory,
    cluster: String,
    limits: Live<Limits>,
    store: Option<Store>,
    _lock: File,
}

/// The entries that a log holds.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub base: Tip,
    pub tip: Tip,
}

impl Offline {
    pub fn lock(config: &Config) -> Result<Self, ClusterError> {
        let (dir, _lock) = Directory::lock(&config.data_dir)?;
        let (cluster, limits) = (config.cluster.clone(), config.limits.clone());
        Ok(Self { dir, cluster, limits, store: None, _lock })
    }

    /// Whether a log was ever started in this directory.
    pub fn has_log(&self) -> Result<bool, ClusterError> {
        Ok(!directory::list(&self.dir.log())?.is_empty())
    }

    /// Reads the log, and opens it for [`Self::append`]. `None` if it is damaged or foreign.
    pub fn open(&mut self, fingerprint: [u8; 16]) -> Result<Option<Extent>, ClusterError> {
        let Some(found) = self.scan(fingerprint, |_| {})? else { return Ok(None) };
        let extent = Extent { base: found.base(), tip: found.tip() };
        self.store = Some(Store::resume(found, self.limits.clone())?);
        Ok(Some(extent))
    }

    /// Whether the log is sound, and that history is part of it.
    pub fn contains(&self, fingerprint: [u8; 16], tip: Tip) -> Result<bool, ClusterError> {
        let is_same = |ours: Tip| ours.position == tip.position && !ours.contradicts(tip);
        let mut is_seen = false;
        let found = self.scan(fingerprint, |entry| is_seen |= is_same(entry.tip()))?;
        Ok(found.is_some_and(|found| is_seen || is_same(found.base())))
    }

    /// Discards the log. The last one to be discarded stays as `log.old` if `keep` is set.
    pub fn discard(&mut self, keep: bool) -> Result<(), ClusterError> {
        self.store = None;
        let (log, old) = (self.dir.log(), self.dir.root().join("log.old"));
        remove_all(&old)?;
        // One step, so that a crash leaves no part of a log.
        fs::rename(&log, &old).at(&log)?;
        let permissions = fs::metadata(&old).at(&old)?.permissions();
        fs::create_dir(&log).and_then(|()| fs::set_permissions(&log, permissions)).at(&log)?;
        directory::sync(self.dir.root())?;
        if keep { Ok(()) } else { remove_all(&old) }
    }

    /// Starts an empty log after `base`, in the place of a sound or a discarded one.
    pub fn start(&mut self, fingerprint: [u8; 16], base: Tip) -> Result<(), ClusterError> {
        let found = Found::scan(self.dir.log(), self.lineage(fingerprint), |_, _| {})?;
        self.store = Some(Store::replace(found, base, self.limits.clone())?);
        Ok(())
    }

    /// Keeps a sequencer from starting while its log ends before `position`.
    pub fn require(&self, position: Position) -> Result<(), ClusterError> {
        self.dir.note_known(position)
    }

    pub fn body(&self) -> BodyBuilder {
        BodyBuilder::new(self.dir.spool().into(), u64::MAX)
    }

    /// Writes entries that continue the open log, with one flush.
    pub fn append(&mut self, entries: Vec<(Certified, Body)>) -> Result<(), ClusterError> {
        let store = self.store.as_mut().ok_or(ClusterError::Stopped)?;
        let entries = entries.into_iter().map(|(certified, body)| Entry::new(certified, body.0));
        store.append(&entries.collect::<Vec<_>>())?;
        store.roll().map(drop)
    }

    fn lineage(&self, fingerprint: [u8; 16]) -> Lineage {
        Lineage::new(&self.cluster, fingerprint)
    }

    fn scan(
        &self,
        fingerprint: [u8; 16],
        mut visit: impl FnMut(&Certified),
    ) -> Result<Option<Found>, ClusterError> {
        match Found::scan(self.dir.log(), self.lineage(fingerprint), |_, entry| visit(entry)) {
            Err(ClusterError::Damaged { .. } | ClusterError::ForeignLog(_)) => Ok(None),
            found => found.map(Some),
        }
    }
}

fn remove_all(dir: &Path) -> Result<(), ClusterError> {
    match fs::remove_dir_all(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.at(dir),
    }
}

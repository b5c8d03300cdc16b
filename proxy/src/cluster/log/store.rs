//! Changes the log's files: repairs, appends, starts segments and purges. Every call blocks.

use std::collections::{HashSet, VecDeque};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use protocols::{Position, Tip};

use super::format::{self, Lineage, SegmentHeader};
use super::scan::{Found, Segment};
use crate::cluster::body::Chunks;
use crate::cluster::directory;
use crate::cluster::entry::Entry;
use crate::cluster::error::{AtPath, ClusterError};
use crate::config::{Limits, Live};

/// The size in bytes, bodies included, at which a new segment starts. A small `max_log_size`
/// lowers it, because only whole segments are purged.
const SEGMENT_SIZE: u64 = 16 << 20;
const SEGMENTS_PER_LOG: u64 = 8;
/// Zeros written ahead of the records, in bytes. A flush that leaves the file's size and extents
/// alone needs no commit of the file system's journal.
const ZEROS_AHEAD: usize = 256 << 10;

pub(in crate::cluster) struct Store {
    dir: PathBuf,
    limits: Live<Limits>,
    /// Oldest first.
    sealed: VecDeque<Segment>,
    active: Segment,
    file: File,
    /// The active file's length, zeros included.
    allocated: u64,
}

impl Store {
    /// Cuts a torn tail off, and makes all that is left durable.
    pub fn resume(found: Found, limits: Live<Limits>) -> Result<Self, ClusterError> {
        let Found { dir, lineage, mut segments } = found;
        let (active, file) = match segments.pop() {
            None => create(&dir, lineage, Tip::at(Position::START))?,
            Some(last) => {
                let path = last.path(&dir);
                let file = File::options().write(true).open(&path).at(&path)?;
                file.set_len(last.len).and_then(|()| file.sync_all()).at(&path)?;
                (last, file)
            }
        };
        let allocated = active.len;
        let store = Self { dir, limits, sealed: segments.into(), active, file, allocated };
        store.remove_strays()?;
        Ok(store)
    }

    /// Discards the log, and starts an empty one after `base`.
    pub fn replace(found: Found, base: Tip, limits: Live<Limits>) -> Result<Self, ClusterError> {
        for segment in &found.segments {
            remove(&found.dir, segment)?;
        }
        let (segment, _) = create(&found.dir, found.lineage, base)?;
        Self::resume(Found { segments: vec![segment], ..found }, limits)
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn tip(&self) -> Tip {
        self.active.tip
    }

    /// What each segment starts after, oldest first.
    pub fn bases(&self) -> Vec<Tip> {
        self.segments().map(|segment| segment.header.base).collect()
    }

    /// Writes entries with one flush. After an error the store must not be used again.
    pub fn append(&mut self, entries: &[Entry]) -> Result<(), ClusterError> {
        let Some(last) = entries.last() else { return Ok(()) };
        self.adopt_bodies(entries)?;
        let written = self.write(entries);
        self.active.len += written.or_else(|error| Err(error).at(&self.active.path(&self.dir)))?;
        self.active.tip = last.certified().tip();
        Ok(())
    }

    /// Starts a new segment if this one is full, and says whether it did.
    pub fn roll(&mut self) -> Result<bool, ClusterError> {
        let is_full = self.active.size() >= SEGMENT_SIZE.min(self.max_size() / SEGMENTS_PER_LOG);
        if !is_full || self.active.tip == self.active.header.base {
            return Ok(false);
        }
        let path = self.active.path(&self.dir);
        self.file.set_len(self.active.len).and_then(|()| self.file.sync_all()).at(&path)?;
        let (next, file) = create(&self.dir, self.active.header.lineage, self.active.tip)?;
        (self.file, self.allocated) = (file, next.len);
        self.sealed.push_back(std::mem::replace(&mut self.active, next));
        Ok(true)
    }

    /// Takes the oldest segment out of the log if it may go. This node's database must have
    /// flushed it. The others' must have too, unless the log is over its size without it.
    pub(super) fn retire(&mut self, own: Position, all: Position) -> Option<Segment> {
        let oldest = self.sealed.front().filter(|oldest| oldest.tip.position <= own)?;
        if oldest.tip.position > all {
            if self.segments().skip(1).map(Segment::size).sum::<u64>() < self.max_size() {
                return None;
            }
            tracing::warn!(
                "the log is over max_log_size; a node that is behind position {} needs a copy",
                oldest.tip.position
            );
        }
        self.sealed.pop_front()
    }

    fn max_size(&self) -> u64 {
        self.limits.get().max_log_size
    }

    fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.sealed.iter().chain([&self.active])
    }

    fn adopt_bodies(&mut self, entries: &[Entry]) -> Result<(), ClusterError> {
        let before = self.active.bodies.len();
        for entry in entries {
            if let Chunks::Spooled(spool) = entry.body() {
                let path = format::path(&self.dir, entry.position, format::BODY);
                spool.move_to(&path).at(&path)?;
                self.active.bodies.push(entry.position);
                self.active.bodies_size += spool.size();
            }
        }
        if self.active.bodies.len() > before { directory::sync(&self.dir) } else { Ok(()) }
    }

    /// Returns the length of the records.
    fn write(&mut self, entries: &[Entry]) -> std::io::Result<u64> {
        let Segment { header, tip, len: offset, .. } = self.active;
        let mut bytes = Vec::new();
        for entry in entries {
            format::encode_record(entry, tip.position, header.salt, &mut bytes)?;
        }
        let len = bytes.len() as u64;
        if offset + len > self.allocated {
            bytes.resize(bytes.len() + ZEROS_AHEAD, 0);
            self.allocated = offset + bytes.len() as u64;
        }
        self.file.write_all_at(&bytes, offset)?;
        self.file.sync_data()?;
        Ok(len)
    }

    /// A crash can leave bodies whose records were never written, or are already purged.
    fn remove_strays(&self) -> Result<(), ClusterError> {
        let kept: HashSet<_> = self.segments().flat_map(|segment| &segment.bodies).collect();
        for path in directory::list(&self.dir)? {
            if format::position_of(&path, format::BODY).is_some_and(|at| !kept.contains(&at)) {
                fs::remove_file(&path).at(&path)?;
            }
        }
        directory::sync(&self.dir)
    }
}

fn create(dir: &Path, lineage: Lineage, base: Tip) -> Result<(Segment, File), ClusterError> {
    let segment = Segment::empty(SegmentHeader { lineage, salt: rand::random(), base });
    let file = directory::create_whole(&segment.path(dir), &segment.header.encode())?;
    Ok((segment, file))
}

/// Deletes the oldest segment. It is gone for good before anything else goes, so that no crash
/// leaves a gap or a record without its body.
pub(super) fn remove(dir: &Path, segment: &Segment) -> Result<(), ClusterError> {
    let path = segment.path(dir);
    fs::remove_file(&path).at(&path)?;
    directory::sync(dir)?;
    let mut handles = Vec::new();
    for &position in &segment.bodies {
        let path = format::path(dir, position, format::BODY);
        handles.extend(File::open(&path));
        fs::remove_file(&path).at(&path)?;
    }
    // Freeing gigabytes takes long, and happens at the last close: keep it from the commits' thread.
    if !handles.is_empty() {
        let _ = std::thread::Builder::new().spawn(move || drop(handles));
    }
    Ok(())
}

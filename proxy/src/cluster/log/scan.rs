//! Reads the log's files at start, changing nothing, and tells a torn tail from damage.

use std::fs;
use std::path::{Path, PathBuf};

use protocols::{Certified, Position, Tip};

use super::format::{self, Lineage, RECORD_MAGIC, RecordHeader, SegmentHeader, Stored};
use crate::cluster::directory;
use crate::cluster::error::{AtPath, ClusterError};
use crate::cluster::spool::size_of_blocks;

/// What is known of one segment file.
#[derive(Debug)]
pub(super) struct Segment {
    pub header: SegmentHeader,
    pub tip: Tip,
    /// Where its last good record ends.
    pub len: u64,
    /// The entries whose bodies are files of their own, and those files' total size.
    pub bodies: Vec<Position>,
    pub bodies_size: u64,
}

impl Segment {
    pub fn empty(header: SegmentHeader) -> Self {
        let len = SegmentHeader::LEN as u64;
        Self { header, tip: header.base, len, bodies: Vec::new(), bodies_size: 0 }
    }

    pub fn size(&self) -> u64 {
        self.len + self.bodies_size
    }

    pub fn path(&self, dir: &Path) -> PathBuf {
        format::path(dir, self.header.base.position, format::SEGMENT)
    }
}

/// A log that was found sound, apart perhaps from a torn tail.
pub(in crate::cluster) struct Found {
    pub(super) dir: PathBuf,
    pub(super) lineage: Lineage,
    /// Oldest first.
    pub(super) segments: Vec<Segment>,
}

impl Found {
    /// Checks every record, and shows each to `visit` with the tip that the log starts after.
    pub fn scan(
        dir: PathBuf,
        lineage: Lineage,
        mut visit: impl FnMut(Tip, &Certified),
    ) -> Result<Self, ClusterError> {
        let mut paths = directory::list(&dir)?;
        paths.retain(|path| format::position_of(path, format::SEGMENT).is_some());
        paths.sort();
        let mut found = Self { dir, lineage, segments: Vec::new() };
        for (index, path) in paths.iter().enumerate() {
            found.scan_segment(path, index + 1 == paths.len(), &mut visit)?;
        }
        Ok(found)
    }

    /// The history before the first entry.
    pub fn base(&self) -> Tip {
        self.segments.first().map_or(Tip::at(Position::START), |first| first.header.base)
    }

    pub fn tip(&self) -> Tip {
        self.segments.last().map_or(Tip::at(Position::START), |last| last.tip)
    }

    fn scan_segment(
        &mut self,
        path: &Path,
        is_last: bool,
        visit: &mut impl FnMut(Tip, &Certified),
    ) -> Result<(), ClusterError> {
        let damaged = |offset| ClusterError::Damaged { path: path.to_owned(), offset };
        let bytes = fs::read(path).at(path)?;
        let header = SegmentHeader::decode(&bytes, path)?;
        if header.lineage != self.lineage {
            // A node that was refused at its first start leaves such a log, which is written over.
            let is_unused = header.base.position == Position::START
                && is_last
                && bytes.len() == SegmentHeader::LEN;
            return if is_unused {
                Ok(())
            } else {
                Err(ClusterError::ForeignLog(self.dir.clone()))
            };
        }
        let mut segment = Segment::empty(header);
        let follows = self.segments.last().is_none_or(|before| before.tip == header.base);
        if !follows || segment.path(&self.dir) != path {
            return Err(damaged(0));
        }
        let base = self.segments.first().map_or(header.base, |first| first.header.base);
        let mut rest = bytes.get(SegmentHeader::LEN..).unwrap_or_default();
        while let Some((certified, stored, len)) = record(rest, header.salt) {
            if certified.position <= segment.tip.position {
                return Err(damaged(segment.len));
            }
            if let Stored::Spooled(blocks) = stored {
                self.check_body(certified.position, size_of_blocks(&blocks))?;
                segment.bodies.push(certified.position);
                segment.bodies_size += size_of_blocks(&blocks);
            }
            visit(base, &certified);
            segment.tip = certified.tip();
            segment.len += len as u64;
            rest = rest.get(len..).unwrap_or_default();
        }
        // A segment is cut to its length before the next one is made.
        if !rest.is_empty() && (!is_last || was_durable(rest, &segment)) {
            return Err(damaged(segment.len));
        }
        self.segments.push(segment);
        Ok(())
    }

    /// A body is durable before its record is written. Its blocks are checked as they are read.
    fn check_body(&self, position: Position, size: u64) -> Result<(), ClusterError> {
        let path = format::path(&self.dir, position, format::BODY);
        match fs::metadata(&path).map_or(None, |file| Some(file.len())) {
            Some(found) if found == size => Ok(()),
            found => Err(ClusterError::Damaged { path, offset: found.unwrap_or(0).min(size) }),
        }
    }
}

fn record(bytes: &[u8], salt: u32) -> Option<(Certified, Stored, usize)> {
    let header = RecordHeader::decode(bytes, salt)?;
    let (certified, stored) = header.payload(bytes.get(RecordHeader::LEN..)?)?;
    Some((certified, stored, RecordHeader::LEN + header.len))
}

/// Whether a later record proves that the bad one at the start of `rest` had been flushed. A good
/// record alone proves nothing: the pages of one unfinished flush reach the disk in any order.
fn was_durable(rest: &[u8], segment: &Segment) -> bool {
    memchr::memmem::find_iter(rest, RECORD_MAGIC)
        .filter_map(|at| RecordHeader::decode(rest.get(at..)?, segment.header.salt))
        .any(|later| later.durable > segment.tip.position)
}

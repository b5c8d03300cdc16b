//! Follows the log from a position: from the tail in memory, or from disk when behind it.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use protocols::{Position, Tip};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::format::{self, RecordHeader, SegmentHeader, Stored};
use super::{BATCH_WEIGHT, Log};
use crate::cluster::body::Chunks;
use crate::cluster::entry::Entry;
use crate::cluster::error::{AtPath, ClusterError};
use crate::cluster::lock;
use crate::cluster::spool::Spool;

/// The most entries in one batch.
const BATCH_ENTRIES: usize = 1024;

type DiskRead = JoinHandle<Result<(Cursor, Vec<Entry>), ClusterError>>;

pub struct Reader {
    log: Arc<Log>,
    end: watch::Receiver<Position>,
    after: Position,
    /// Where the last read from disk stopped.
    cursor: Option<Cursor>,
    /// Outlives a cancelled call, so that a caller who is often interrupted still advances.
    reading: Option<DiskRead>,
}

impl Log {
    pub fn read(self: &Arc<Self>, after: Position) -> Reader {
        Reader { log: self.clone(), end: self.end.subscribe(), after, cursor: None, reading: None }
    }

    /// This log's history up to a position that is not beyond its end.
    pub async fn tip_at(self: &Arc<Self>, position: Position) -> Result<Tip, ClusterError> {
        self.check_reach(position)?;
        let base = lock(&self.state).bases.iter().copied().find(|base| base.position == position);
        if let Some(base) = base {
            return Ok(base);
        }
        let before = Position::from_raw(position.raw().saturating_sub(1));
        let batch = self.read(before).next().await?;
        let entry = batch.first().filter(|entry| entry.position == position);
        Ok(entry.map_or(Tip::at(position), |entry| entry.certified().tip()))
    }

    fn check_reach(&self, wanted: Position) -> Result<(), ClusterError> {
        let base = lock(&self.state).base();
        if wanted < base { Err(ClusterError::Purged { wanted, base }) } else { Ok(()) }
    }
}

impl Reader {
    /// Waits for the next entries, and returns at least one, in order. Cancel-safe.
    pub async fn next(&mut self) -> Result<Vec<Entry>, ClusterError> {
        loop {
            let batch = match &mut self.reading {
                Some(reading) => {
                    let result = reading.await.unwrap_or(Err(ClusterError::Stopped));
                    self.reading = None;
                    // A file that vanished under the read was purged, not lost.
                    let (cursor, batch) =
                        result.or_else(|error| self.log.check_reach(self.after).and(Err(error)))?;
                    self.cursor = Some(cursor);
                    batch
                }
                None => {
                    let end = self.wait().await?;
                    self.take_or_start_reading(end)?
                }
            };
            if let Some(last) = batch.last() {
                self.after = last.position;
                return Ok(batch);
            }
        }
    }

    async fn wait(&mut self) -> Result<Position, ClusterError> {
        let after = self.after;
        let more = async { self.end.wait_for(|&end| end > after).await.map(|end| *end) };
        tokio::select! {
            biased;
            end = more => end.map_err(|_| ClusterError::Stopped),
            reason = self.log.halt.raised() => Err(reason),
        }
    }

    fn take_or_start_reading(&mut self, end: Position) -> Result<Vec<Entry>, ClusterError> {
        let after = self.after;
        let state = lock(&self.log.state);
        if after >= state.tail_base {
            let mut batch = Batch::default();
            for entry in state.tail_after(after).take_while(|entry| entry.position <= end) {
                if !batch.push(entry.clone()) {
                    break;
                }
            }
            drop(state);
            self.cursor = None;
            return Ok(batch.entries);
        }
        let later = state.bases.partition_point(|base| base.position <= after);
        let base = later.checked_sub(1).and_then(|index| state.bases.get(index));
        let base = base.ok_or(ClusterError::Purged { wanted: after, base: state.base() })?.position;
        let last = state.bases.get(later).map_or(state.written, |next| next.position).min(end);
        drop(state);

        let cursor = self.cursor.take().filter(|cursor| cursor.base == base);
        let dir = self.log.dir.clone();
        self.reading = Some(tokio::task::spawn_blocking(move || {
            let mut cursor = cursor.map_or_else(|| Cursor::open(&dir, base), Ok)?;
            let batch = cursor.read(&dir, after, last)?;
            Ok((cursor, batch))
        }));
        Ok(Vec::new())
    }
}

#[derive(Default)]
struct Batch {
    entries: Vec<Entry>,
    weight: usize,
}

impl Batch {
    /// Says whether there is room for more.
    fn push(&mut self, entry: Entry) -> bool {
        self.weight += entry.weight();
        self.entries.push(entry);
        self.weight < BATCH_WEIGHT && self.entries.len() < BATCH_ENTRIES
    }
}

/// A place between two records of a segment file.
struct Cursor {
    path: PathBuf,
    file: BufReader<File>,
    base: Position,
    salt: u32,
    offset: u64,
}

impl Cursor {
    const BUFFER: usize = 64 << 10;

    fn open(dir: &Path, base: Position) -> Result<Self, ClusterError> {
        let path = format::path(dir, base, format::SEGMENT);
        let mut file = File::open(&path).at(&path)?;
        let mut header = [0; SegmentHeader::LEN];
        file.read_exact(&mut header).at(&path)?;
        let salt = SegmentHeader::decode(&header, &path)?.salt;
        let file = BufReader::with_capacity(Self::BUFFER, file);
        Ok(Self { path, file, base, salt, offset: SegmentHeader::LEN as u64 })
    }

    /// Reads a batch of the entries in `(after, last]`, all of which this segment has on disk.
    fn read(
        &mut self,
        dir: &Path,
        after: Position,
        last: Position,
    ) -> Result<Vec<Entry>, ClusterError> {
        // Seeking empties the buffer, which may hold zeros where there are records by now.
        self.file.seek(SeekFrom::Start(self.offset)).at(&self.path)?;
        let mut batch = Batch::default();
        loop {
            let mut header = [0; RecordHeader::LEN];
            self.file.read_exact(&mut header).at(&self.path)?;
            let header = RecordHeader::decode(&header, self.salt).ok_or_else(|| self.damaged())?;
            let has_room = if header.position <= after {
                self.file.seek_relative(header.len as i64).at(&self.path)?;
                true
            } else {
                batch.push(self.entry(dir, header)?)
            };
            self.offset += (RecordHeader::LEN + header.len) as u64;
            if !has_room || header.position >= last {
                return Ok(batch.entries);
            }
        }
    }

    fn entry(&mut self, dir: &Path, header: RecordHeader) -> Result<Entry, ClusterError> {
        let mut payload = vec![0; header.len];
        self.file.read_exact(&mut payload).at(&self.path)?;
        let (certified, stored) = header.payload(&payload).ok_or_else(|| self.damaged())?;
        let body = match stored {
            Stored::Inline(chunks) => Chunks::Inline(chunks),
            Stored::Spooled(blocks) => {
                let path = format::path(dir, certified.position, format::BODY);
                Chunks::Spooled(Arc::new(Spool::open(path.clone(), blocks).at(&path)?))
            }
        };
        Ok(Entry::new(certified, body))
    }

    fn damaged(&self) -> ClusterError {
        ClusterError::Damaged { path: self.path.clone(), offset: self.offset }
    }
}

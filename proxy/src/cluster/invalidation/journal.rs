//! The journal's files: one of records, and a hard link to each large body. Every call blocks.
//!
//! Each flush writes one frame. So a bad frame with a sound one after it is damage, and one without
//! is a torn tail, of which nothing was acknowledged.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use protocols::Tip;
use protocols::invalidation::{Checkpoint, Inv, Journal, Record, Stamp};
use serde::{Deserialize, Serialize};

use crate::cluster::body::Chunks;
use crate::cluster::directory;
use crate::cluster::error::{AtPath, ClusterError};
use crate::cluster::spool::{Block, Spool};

/// Ends with the format's version.
const MAGIC: &[u8; 8] = b"pgchjnl1";
/// The magic, the seat, the salt and a checksum.
const HEADER: usize = 24;
/// The payload's length and checksum, and a salted checksum of those two.
const FRAME_HEADER: usize = 16;
/// The file is written anew once it has grown by this many bytes, and has doubled.
const GROWTH: u64 = 4 << 20;
/// Zeros written ahead of the frames, in bytes, so that most flushes leave the file's size alone.
const ZEROS_AHEAD: usize = 256 << 10;

#[derive(Serialize, Deserialize)]
enum Stored {
    Begin(u64, Tip),
    Accept(Inv<StoredBody>),
    Withdraw(Stamp),
    Checkpoint(Checkpoint),
}

#[derive(Clone, Serialize, Deserialize)]
enum StoredBody {
    Inline(Vec<Bytes>),
    Linked(Vec<Block>),
}

pub(super) struct Disk {
    dir: PathBuf,
    seat: u64,
    salt: u32,
    file: File,
    len: u64,
    /// The file's length, zeros included.
    allocated: u64,
    /// The length at which it is written anew.
    limit: u64,
    /// The requests whose bodies are linked.
    bodies: BTreeSet<Stamp>,
}

impl Disk {
    /// A journal that is missing or damaged gives way to an empty one in a new seat.
    pub fn open(dir: PathBuf, spool: &Path) -> Result<(Self, Journal<Chunks>), ClusterError> {
        DirBuilder::new().recursive(true).mode(0o700).create(&dir).at(&dir)?;
        dir.parent().map_or(Ok(()), directory::sync)?;
        let path = records_path(&dir);
        let journal = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            bytes => {
                let journal = parse(&bytes.at(&path)?).map(|it| with_bodies(&it, &dir, spool));
                let journal = journal.transpose()?.flatten();
                if journal.is_none() {
                    tracing::warn!("{} is damaged; the others must stand in for it", dir.display());
                    fs::rename(&path, path.with_extension("damaged")).at(&path)?;
                }
                journal
            }
        };
        let journal = journal.unwrap_or_else(|| Journal::new(rand::random()));
        let disk = Self::create(dir, journal.seat(), &journal.records())?;
        let kept: Vec<_> = disk.bodies.iter().map(|&it| body_path(&disk.dir, it)).collect();
        for path in directory::list(&disk.dir)? {
            if path.extension().is_some_and(|it| it == "body") && !kept.contains(&path) {
                fs::remove_file(&path).at(&path)?;
            }
        }
        Ok((disk, journal))
    }

    /// Whether the next write should be given all that the journal holds.
    pub fn is_long(&self) -> bool {
        self.len >= self.limit
    }

    /// Flushes records, after replacing the file by `whole`. After an error it must not be used again.
    pub fn write(
        &mut self,
        whole: Option<&[Record<Chunks>]>,
        records: &[Record<Chunks>],
    ) -> Result<(), ClusterError> {
        if let Some(whole) = whole {
            *self = Self::create(self.dir.clone(), self.seat, whole)?;
        }
        let mut linked = false;
        for (stamp, spool) in records.iter().filter_map(large_body) {
            let path = body_path(&self.dir, stamp);
            spool.link_to(&path).at(&path)?;
            linked |= self.bodies.insert(stamp);
        }
        if linked {
            directory::sync(&self.dir)?;
        }
        self.append(records).or_else(|error| Err(error).at(&records_path(&self.dir)))?;
        records.iter().try_for_each(|record| self.unlink_after(record))
    }

    fn create(dir: PathBuf, seat: u64, records: &[Record<Chunks>]) -> Result<Self, ClusterError> {
        let (path, salt, mut bytes) = (records_path(&dir), rand::random(), MAGIC.to_vec());
        bytes.put_u64(seat);
        bytes.put_u32(salt);
        bytes.put_u32(crc32fast::hash(&bytes));
        bytes.extend(frame(records, salt).at(&path)?);
        // The second frame shows that the first was flushed.
        bytes.extend(frame(&[], salt).at(&path)?);
        let (file, len) = (directory::create_whole(&path, &bytes)?, bytes.len() as u64);
        let bodies = records.iter().filter_map(large_body).map(|(stamp, _)| stamp).collect();
        Ok(Self {
            dir,
            seat,
            salt,
            file,
            len,
            allocated: len,
            limit: len + len.max(GROWTH),
            bodies,
        })
    }

    fn append(&mut self, records: &[Record<Chunks>]) -> io::Result<()> {
        let mut bytes = frame(records, self.salt)?;
        let offset = self.len;
        self.len += bytes.len() as u64;
        if self.len > self.allocated {
            bytes.resize(bytes.len() + ZEROS_AHEAD, 0);
            self.allocated = offset + bytes.len() as u64;
        }
        self.file.write_all_at(&bytes, offset)?;
        self.file.sync_data()
    }

    fn unlink_after(&mut self, record: &Record<Chunks>) -> Result<(), ClusterError> {
        let is_spent = |stamp: &Stamp| match record {
            Record::Begin(..) => true,
            Record::Accept(_) => false,
            Record::Withdraw(withdrawn) => stamp == withdrawn,
            Record::Checkpoint(checkpoint) => *stamp <= checkpoint.stamp,
        };
        for stamp in self.bodies.iter().copied().filter(is_spent).collect::<Vec<_>>() {
            let path = body_path(&self.dir, stamp);
            fs::remove_file(&path).at(&path)?;
            self.bodies.remove(&stamp);
        }
        Ok(())
    }
}

fn records_path(dir: &Path) -> PathBuf {
    dir.join("records")
}

fn body_path(dir: &Path, stamp: Stamp) -> PathBuf {
    dir.join(format!("{}-{}.body", stamp.clock, stamp.node))
}

fn large_body(record: &Record<Chunks>) -> Option<(Stamp, &Spool)> {
    let Record::Accept(inv) = record else { return None };
    let Chunks::Spooled(spool) = &inv.submission.body else { return None };
    Some((inv.stamp, spool))
}

fn salted(salt: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt);
    hasher.update(bytes);
    hasher.finalize()
}

fn frame(records: &[Record<Chunks>], salt: u32) -> io::Result<Vec<u8>> {
    let stored = records.iter().map(|record| match record {
        Record::Begin(view, tip) => Stored::Begin(*view, *tip),
        Record::Accept(inv) => Stored::Accept(inv.with_body(match &inv.submission.body {
            Chunks::Inline(chunks) => StoredBody::Inline(chunks.clone()),
            Chunks::Spooled(spool) => StoredBody::Linked(spool.blocks().to_vec()),
        })),
        Record::Withdraw(stamp) => Stored::Withdraw(*stamp),
        Record::Checkpoint(checkpoint) => Stored::Checkpoint(*checkpoint),
    });
    let payload = postcard::to_stdvec(&stored.collect::<Vec<_>>()).map_err(io::Error::other)?;
    let mut bytes = Vec::with_capacity(FRAME_HEADER + payload.len());
    bytes.put_u64(payload.len() as u64);
    bytes.put_u32(crc32fast::hash(&payload));
    bytes.put_u32(salted(salt, &bytes));
    bytes.extend(payload);
    Ok(bytes)
}

/// The payload of a sound frame at the start of these bytes, and what follows it.
fn unframe(bytes: &[u8], salt: u32) -> Option<(&[u8], &[u8])> {
    let (header, rest) = bytes.split_at_checked(FRAME_HEADER)?;
    let mut fields = header;
    let len = usize::try_from(fields.get_u64()).ok().filter(|&len| len > 0)?;
    let (payload, rest) = rest.split_at_checked(len)?;
    let (checksum, of_header) = (fields.get_u32(), fields.get_u32());
    let is_sound = of_header == salted(salt, &header[..FRAME_HEADER - 4])
        && checksum == crc32fast::hash(payload);
    is_sound.then_some((payload, rest))
}

/// `None` if it is damaged.
fn parse(bytes: &[u8]) -> Option<Journal<StoredBody>> {
    let (header, mut rest) = bytes.split_at_checked(HEADER)?;
    let mut fields = header.strip_prefix(MAGIC)?;
    let (mut journal, salt) = (Journal::new(fields.get_u64()), fields.get_u32());
    if fields.get_u32() != crc32fast::hash(&header[..HEADER - 4]) {
        return None;
    }
    // The file was made whole, with its first frame.
    unframe(rest, salt)?;
    while let Some((payload, after)) = unframe(rest, salt) {
        for stored in postcard::from_bytes::<Vec<Stored>>(payload).ok()? {
            journal.apply(match stored {
                Stored::Begin(view, tip) => Record::Begin(view, tip),
                Stored::Accept(inv) => Record::Accept(Arc::new(inv)),
                Stored::Withdraw(stamp) => Record::Withdraw(stamp),
                Stored::Checkpoint(checkpoint) => Record::Checkpoint(checkpoint),
            });
        }
        rest = after;
    }
    (1..rest.len()).all(|at| unframe(&rest[at..], salt).is_none()).then_some(journal)
}

/// `None` if a large body is missing.
fn with_bodies(
    stored: &Journal<StoredBody>,
    dir: &Path,
    spool: &Path,
) -> Result<Option<Journal<Chunks>>, ClusterError> {
    let mut journal = Journal::new(stored.seat());
    for record in stored.records() {
        journal.apply(match record {
            Record::Begin(view, tip) => Record::Begin(view, tip),
            Record::Withdraw(stamp) => Record::Withdraw(stamp),
            Record::Checkpoint(checkpoint) => Record::Checkpoint(checkpoint),
            Record::Accept(inv) => {
                let path = body_path(dir, inv.stamp);
                let body = match inv.submission.body.clone() {
                    StoredBody::Inline(chunks) => Chunks::Inline(chunks),
                    StoredBody::Linked(_) if !path.exists() => return Ok(None),
                    StoredBody::Linked(blocks) => {
                        Chunks::Spooled(Arc::new(Spool::from_link(&path, spool, blocks).at(&path)?))
                    }
                };
                Record::Accept(Arc::new(inv.with_body(body)))
            }
        });
    }
    Ok(Some(journal))
}

#[cfg(test)]
mod tests;

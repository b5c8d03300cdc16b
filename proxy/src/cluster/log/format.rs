//! The log's bytes: file names, segment headers and records. Integers are big-endian.

use std::io;
use std::path::{Path, PathBuf};

use bytes::{Buf, BufMut, Bytes};
use protocols::{Certified, Digest, Position, Tip};
use serde::{Deserialize, Serialize};

use crate::cluster::body::Chunks;
use crate::cluster::entry::Entry;
use crate::cluster::error::ClusterError;
use crate::cluster::spool::Block;

const VERSION: u32 = 1;
const SEGMENT_MAGIC: &[u8; 8] = b"pgchorus";
/// Starts every record, so that recovery can look for good records beyond a bad one.
pub(super) const RECORD_MAGIC: &[u8; 4] = b"\xC5rec";

pub(super) const SEGMENT: &str = "segment";
pub(super) const BODY: &str = "body";

/// A segment is named by the position before its first entry, a body by its entry's.
pub(super) fn path(dir: &Path, position: Position, kind: &str) -> PathBuf {
    dir.join(format!("{:020}.{kind}", position.raw()))
}

pub(super) fn position_of(path: &Path, kind: &str) -> Option<Position> {
    let stem = path.file_stem().filter(|_| path.extension().is_some_and(|found| found == kind))?;
    stem.to_str()?.parse().ok().map(Position::from_raw)
}

/// Tells the logs of different clusters apart: a hash of the cluster's id and starting data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::cluster) struct Lineage(u64);

impl Lineage {
    pub fn new(cluster: &str, fingerprint: [u8; 16]) -> Self {
        let (id, data) = (crc32fast::hash(cluster.as_bytes()), crc32fast::hash(&fingerprint));
        Self(u64::from(id) << 32 | u64::from(data))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SegmentHeader {
    pub lineage: Lineage,
    /// Seeds the records' header checksums, so that a row that imitates a record is not one.
    pub salt: u32,
    pub base: Tip,
}

impl SegmentHeader {
    pub const LEN: usize = 45;

    pub fn encode(self) -> Vec<u8> {
        let mut out = SEGMENT_MAGIC.to_vec();
        out.put_u32(VERSION);
        out.put_u64(self.lineage.0);
        out.put_u32(self.salt);
        out.put_u64(self.base.position.raw());
        out.put_u8(self.base.digest.is_some().into());
        out.put_u64(self.base.digest.unwrap_or_default().0);
        out.put_u32(crc32fast::hash(&out));
        out
    }

    pub fn decode(file: &[u8], path: &Path) -> Result<Self, ClusterError> {
        let damaged = || ClusterError::Damaged { path: path.to_owned(), offset: 0 };
        let header = file.get(..Self::LEN).ok_or_else(damaged)?;
        let (fields, mut checksum) = header.split_at(Self::LEN - 4);
        let mut rest = fields.strip_prefix(SEGMENT_MAGIC).ok_or_else(damaged)?;
        match rest.get_u32() {
            VERSION if checksum.get_u32() == crc32fast::hash(fields) => {}
            VERSION => return Err(damaged()),
            found => return Err(ClusterError::LogFormat { path: path.to_owned(), found }),
        }
        let (lineage, salt) = (Lineage(rest.get_u64()), rest.get_u32());
        let (position, is_known) = (Position::from_raw(rest.get_u64()), rest.get_u8() == 1);
        let digest = is_known.then_some(Digest(rest.get_u64()));
        Ok(Self { lineage, salt, base: Tip { position, digest } })
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct RecordHeader {
    /// Of the payload that follows.
    pub len: usize,
    pub position: Position,
    /// What was on disk when this record was written. A bad record up to there was once good.
    pub durable: Position,
    checksum: u32,
}

impl RecordHeader {
    pub const LEN: usize = 32;

    pub fn decode(bytes: &[u8], salt: u32) -> Option<Self> {
        let (fields, mut checksum) = bytes.get(..Self::LEN)?.split_at(Self::LEN - 4);
        let mut rest = fields.strip_prefix(RECORD_MAGIC)?;
        (checksum.get_u32() == salted(salt, fields)).then(|| Self {
            len: rest.get_u32() as usize,
            position: Position::from_raw(rest.get_u64()),
            durable: Position::from_raw(rest.get_u64()),
            checksum: rest.get_u32(),
        })
    }

    /// Checks and decodes the payload at the start of `bytes`.
    pub fn payload(self, bytes: &[u8]) -> Option<(Certified, Stored)> {
        let payload = bytes.get(..self.len).filter(|all| crc32fast::hash(all) == self.checksum)?;
        postcard::from_bytes(payload).ok()
    }
}

/// A body as a record holds it.
#[derive(Serialize, Deserialize)]
pub(super) enum Stored {
    Inline(Vec<Bytes>),
    /// In a file of its own.
    Spooled(Vec<Block>),
}

pub(super) fn encode_record(
    entry: &Entry,
    durable: Position,
    salt: u32,
    out: &mut Vec<u8>,
) -> io::Result<()> {
    let stored = match entry.body() {
        Chunks::Inline(chunks) => Stored::Inline(chunks.clone()),
        Chunks::Spooled(spool) => Stored::Spooled(spool.blocks().to_vec()),
    };
    let payload = postcard::to_stdvec(&(entry.certified(), stored)).map_err(io::Error::other)?;
    let mut header = Vec::with_capacity(RecordHeader::LEN);
    header.put_slice(RECORD_MAGIC);
    header.put_u32(payload.len().try_into().map_err(io::Error::other)?);
    header.put_u64(entry.position.raw());
    header.put_u64(durable.raw());
    header.put_u32(crc32fast::hash(&payload));
    header.put_u32(salted(salt, &header));
    out.extend_from_slice(&header);
    out.extend_from_slice(&payload);
    Ok(())
}

fn salted(salt: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(salt);
    hasher.update(bytes);
    hasher.finalize()
}

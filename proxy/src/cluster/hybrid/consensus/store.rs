//! The Raft log, the vote, the seat and the last snapshot, all in one `raft-log` directory.

use std::fmt::Debug;
use std::fs::{self, DirBuilder};
use std::io::{self, Read};
use std::ops::{Bound, RangeBounds};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias;
use openraft::{LogState, RaftLogReader};
use protocols::NodeId;
use protocols::hybrid::{Ledger, Seat};
use raft_log::api::raft_log_writer::RaftLogWriter;
use raft_log::codeq::Span;
use raft_log::{RaftLog, codeq};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{Mutex, oneshot};

use super::{LogId, Meta, Types, Vote, invalid};
use crate::cluster::directory;
use crate::cluster::error::{AtPath, ClusterError};
use crate::cluster::spool::blocking;

const VERSION: u32 = 1;
/// The size of one file of the log, in bytes. Only whole files are purged.
const FILE_SIZE: usize = 4 << 20;
/// The bytes of entries that stay in memory once they are on disk.
const CACHE_SIZE: usize = 8 << 20;
/// The most bytes of entries in one read or message, unless a single entry is longer.
const READ_SIZE: usize = 2 << 20;
/// The most bytes of an append that is queued without leaving the runtime's thread.
const SMALL_APPEND: usize = 64 << 10;
/// More than the bytes that a record adds to its payload.
const RECORD_OVERHEAD: usize = 128;
/// An append leaves that thread if this many are unflushed, because `raft-log` makes its caller wait
/// at 1,024 requests or 64 MiB.
const SHORT_QUEUE: usize = 4;

type Entry = alias::EntryOf<Types>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Records;

impl raft_log::Types for Records {
    type LogId = Coded<LogId>;
    /// An encoded payload.
    type LogPayload = Coded<Bytes>;
    type Vote = Coded<Vote>;
    type Callback = Flushed;
    /// The format's version, the seat, and the encoded snapshot.
    type UserData = Coded<(u32, Seat, Option<Bytes>)>;

    fn log_index(id: &Self::LogId) -> u64 {
        id.0.index
    }

    fn payload_size(payload: &Self::LogPayload) -> u64 {
        payload.0.len() as u64
    }
}

/// Stored as a 4-byte big-endian length and a postcard value. Each record has a checksum.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Coded<T>(T);

impl<T: Serialize> codeq::Encode for Coded<T> {
    fn encode<W: io::Write>(&self, mut out: W) -> io::Result<usize> {
        let value = postcard::to_stdvec(&self.0).map_err(invalid)?;
        let len = u32::try_from(value.len()).map_err(invalid)?.to_be_bytes();
        out.write_all(&len)?;
        out.write_all(&value)?;
        Ok(len.len() + value.len())
    }
}

impl<T: DeserializeOwned> codeq::Decode for Coded<T> {
    fn decode<R: Read>(mut input: R) -> io::Result<Self> {
        let (mut len, mut value) = ([0; 4], Vec::new());
        input.read_exact(&mut len)?;
        let len = u32::from_be_bytes(len);
        if input.take(len.into()).read_to_end(&mut value)? < len as usize {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        postcard::from_bytes(&value).map(Self).map_err(invalid)
    }
}

enum Flushed {
    Append(IOFlushed<Types>, Arc<()>),
    Awaited(oneshot::Sender<io::Result<()>>),
}

impl raft_log::Callback for Flushed {
    fn send(self, result: io::Result<()>) {
        match self {
            Self::Append(callback, unflushed) => {
                drop(unflushed);
                callback.io_completed(result);
            }
            Self::Awaited(waiter) => drop(waiter.send(result)),
        }
    }
}

#[derive(Clone)]
pub(in crate::cluster) struct Store {
    dir: Arc<Path>,
    seat: Seat,
    /// Empty once closed, so that a task that lingers does not keep the directory locked.
    log: Arc<Mutex<Option<RaftLog<Records>>>>,
    /// Each append holds a clone until it is flushed.
    unflushed: Arc<()>,
    /// No new file starts before this offset in the log.
    file_end: Arc<AtomicU64>,
}

impl Store {
    /// A damaged directory is set aside, and the node goes on in a new seat.
    pub async fn open(dir: &Path, node: NodeId) -> Result<Self, ClusterError> {
        let log = match open_log(dir).await {
            Err(error) if is_damage(&error) => {
                let aside = dir.with_extension("damaged");
                tracing::warn!(
                    "{} is damaged ({error}) and is kept as {}; this node votes again once the \
                     other voters have taken it in",
                    dir.display(),
                    aside.display()
                );
                let _ = fs::remove_dir_all(&aside);
                fs::rename(dir, &aside).at(dir)?;
                open_log(dir).await
            }
            opened => opened,
        };
        let log = log.at(dir)?;
        let (version, seat, snapshot) = match log.log_state().user_data.clone() {
            Some(Coded(stored)) => stored,
            None => (VERSION, Seat::new(node, rand::random()), None),
        };
        if version != VERSION {
            return Err(ClusterError::LogFormat { path: dir.into(), found: version });
        } else if seat.node() != node {
            return Err(ClusterError::ForeignLog(dir.into()));
        }
        let log = Arc::new(Mutex::new(Some(log)));
        let (unflushed, file_end) = Default::default();
        let store = Self { dir: dir.into(), seat, log, unflushed, file_end };
        store.save(snapshot).await.at(dir)?;
        dir.parent().map_or(Ok(()), directory::sync)?;
        Ok(store)
    }

    pub fn seat(&self) -> Seat {
        self.seat
    }

    pub fn blame(&self, cause: &str) -> ClusterError {
        ClusterError::Disk { path: self.dir.to_path_buf(), cause: cause.to_owned() }
    }

    pub async fn close(&self) {
        let log = self.log.lock().await.take();
        let _ = tokio::task::spawn_blocking(move || drop(log)).await;
    }

    pub(super) async fn snapshot(&self) -> io::Result<Option<(Meta, Ledger)>> {
        let stored = self.read(|log| Ok(log.log_state().user_data.clone())).await?;
        let snapshot = stored.and_then(|Coded((_, _, snapshot))| snapshot);
        snapshot.map(|bytes| postcard::from_bytes(&bytes).map_err(invalid)).transpose()
    }

    /// Keeps the later of this snapshot and the stored one, since a build can race with an install.
    pub(super) async fn save_snapshot(&self, meta: &Meta, ledger: &Ledger) -> io::Result<()> {
        let encoded = postcard::to_stdvec(&(meta, ledger)).map_err(invalid)?.into();
        let (seat, last) = (self.seat, meta.last_log_id);
        self.write_durably(move |log| {
            if let Some(Coded((_, _, Some(stored)))) = &log.log_state().user_data
                && postcard::from_bytes::<Meta>(stored).map_err(invalid)?.last_log_id > last
            {
                return Ok(());
            }
            log.save_user_data(Some(Coded((VERSION, seat, Some(encoded))))).map(drop)
        })
        .await
    }

    async fn save(&self, snapshot: Option<Bytes>) -> io::Result<()> {
        let stored = Coded((VERSION, self.seat, snapshot));
        self.write_durably(|log| log.save_user_data(Some(stored)).map(drop)).await
    }

    async fn read<T>(
        &self,
        look: impl FnOnce(&RaftLog<Records>) -> io::Result<T>,
    ) -> io::Result<T> {
        look(self.log.lock().await.as_ref().ok_or_else(closed)?)
    }

    /// Off the runtime's threads, because starting a file can wait for the disk.
    async fn write(
        &self,
        change: impl FnOnce(&mut RaftLog<Records>) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let mut log = self.log.clone().lock_owned().await;
        blocking(move || change(log.as_mut().ok_or_else(closed)?)).await
    }

    async fn write_durably(
        &self,
        change: impl FnOnce(&mut RaftLog<Records>) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let (waiter, flushed) = oneshot::channel();
        let flush = Some(Flushed::Awaited(waiter));
        self.write(|log| change(log).and_then(|()| log.flush(true, flush))).await?;
        flushed.await.map_err(|_| closed())?
    }

    async fn entries(&self, (from, to): (u64, u64), limit: usize) -> io::Result<Vec<Entry>> {
        self.read(|log| {
            let (mut entries, mut size) = (Vec::new(), 0);
            for record in log.read(from, to.max(from)) {
                let (Coded(log_id), Coded(payload)) = record?;
                size += payload.len();
                if size > limit && !entries.is_empty() {
                    break;
                }
                let payload = postcard::from_bytes(&payload).map_err(invalid)?;
                entries.push(Entry { log_id, payload });
            }
            Ok(entries)
        })
        .await
    }
}

async fn open_log(dir: &Path) -> io::Result<RaftLog<Records>> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    let name = dir.to_str().ok_or_else(|| io::Error::other("its name is not UTF-8"))?;
    let mut config = raft_log::Config::new(name);
    config.log_cache_capacity = Some(CACHE_SIZE);
    config.wal.chunk_max_size = Some(FILE_SIZE);
    config.wal.read_buffer_size = Some(READ_SIZE);
    // Commits are grouped before they get here.
    config.wal.flush_batch_wait = Some(Duration::ZERO);
    blocking(|| RaftLog::open(Arc::new(config))).await
}

/// The offset after the last record, which only an append tells cheaply.
fn end_of(log: &mut RaftLog<Records>) -> io::Result<u64> {
    Ok(log.append([])?.end().0)
}

fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof)
}

fn closed() -> io::Error {
    io::Error::other("the Raft log is closed")
}

fn bounds(range: &impl RangeBounds<u64>) -> (u64, u64) {
    let from = match range.start_bound() {
        Bound::Included(&index) => index,
        Bound::Excluded(&index) => index.saturating_add(1),
        Bound::Unbounded => 0,
    };
    match range.end_bound() {
        Bound::Included(&index) => (from, index.saturating_add(1)),
        Bound::Excluded(&index) => (from, index),
        Bound::Unbounded => (from, u64::MAX),
    }
}

impl RaftLogReader<Types> for Store {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.entries(bounds(&range), usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, from: u64, to: u64) -> io::Result<Vec<Entry>> {
        self.entries((from, to), READ_SIZE).await
    }

    /// Piece by piece, because the entries that wait to be applied may hold gigabytes.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let (from, to) = bounds(&range);
        let pieces = stream::try_unfold((self.clone(), from), move |(store, from)| async move {
            let piece = store.entries((from, to), READ_SIZE).await?;
            let next = piece.last().map(|last| (store, last.log_id.index + 1));
            io::Result::Ok(next.map(|next| (stream::iter(piece.into_iter().map(Ok)), next)))
        });
        Box::pin(pieces.try_flatten())
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        self.read(|log| Ok(log.log_state().vote().map(|vote| vote.0))).await
    }
}

impl RaftLogStorage<Types> for Store {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        self.read(|log| {
            let last_purged_log_id = log.log_state().purged().map(|id| id.0);
            Ok(LogState { last_purged_log_id, last_log_id: log.log_state().last().map(|id| id.0) })
        })
        .await
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let vote = Coded(*vote);
        self.write_durably(|log| log.save_vote(vote).map(drop)).await
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let encode = |Entry { log_id, payload }| {
            let payload = postcard::to_stdvec(&payload).map_err(invalid)?;
            Ok((Coded(log_id), Coded(Bytes::from(payload.into_boxed_slice()))))
        };
        let records = entries.into_iter().map(encode).collect::<io::Result<Vec<_>>>()?;
        let size: usize =
            records.iter().map(|(_, payload)| RECORD_OVERHEAD + payload.0.len()).sum();
        let is_small = size <= SMALL_APPEND && Arc::strong_count(&self.unflushed) <= SHORT_QUEUE;
        let flushed = Flushed::Append(callback, self.unflushed.clone());
        let append = |log: &mut RaftLog<Records>| {
            log.append(records)?;
            log.flush(true, Some(flushed))
        };
        // This only queues the bytes for the log's own thread, so it needs no other in between.
        if is_small
            && let Some(log) = self.log.lock().await.as_mut()
            && end_of(log)? + (size as u64) < self.file_end.load(Ordering::Relaxed)
        {
            return append(log);
        }
        let file_end = self.file_end.clone();
        self.write(move |log| {
            append(log)?;
            let file_start = log.stat().open_chunk.global_start;
            file_end.store(file_start + FILE_SIZE as u64, Ordering::Relaxed);
            Ok(())
        })
        .await
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let from = last.map_or(0, |last| last.index + 1);
        self.write(move |log| match log.log_state().last() {
            Some(end) if end.0.index >= from => log.truncate(from).map(drop),
            _ => Ok(()),
        })
        .await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        // Files are deleted only after a flush.
        self.write(move |log| log.purge(Coded(last)).and_then(|_| log.flush(true, None))).await
    }
}

//! A writeset's rows: opaque chunks, in memory while small and on disk otherwise.

use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use protocols::peer::MAX_INLINE_CHUNKS;

use super::spool::{Spool, blocking};

/// The largest body, in bytes, that stays in memory and travels inside its own message.
pub(super) const MAX_INLINE: u64 = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the transaction's changes exceed max_writeset_size")]
    TooLarge,
    #[error("cannot spool the transaction's changes: {0}")]
    Io(#[from] io::Error),
}

/// A finished body. Cheap to clone, but of its clones at most one may commit.
#[derive(Clone)]
pub struct Body(pub(super) Chunks);

/// Cheap to clone.
#[derive(Clone)]
pub(super) enum Chunks {
    Inline(Vec<Bytes>),
    Spooled(Arc<Spool>),
}

impl Chunks {
    pub fn count(&self) -> usize {
        match self {
            Self::Inline(chunks) => chunks.len(),
            Self::Spooled(spool) => spool.chunks(),
        }
    }

    pub async fn get(&self, index: usize) -> io::Result<Bytes> {
        match self {
            Self::Inline(chunks) => {
                chunks.get(index).cloned().ok_or(io::ErrorKind::NotFound.into())
            }
            Self::Spooled(spool) => spool.clone().chunk(index).await,
        }
    }

    /// Flushes a spooled body ahead of the log, whose writer every other commit is waiting for.
    pub async fn sync(&self) -> io::Result<()> {
        let Self::Spooled(spool) = self else { return Ok(()) };
        let spool = spool.clone();
        blocking(move || spool.sync()).await
    }
}

/// Collects a body chunk by chunk. After an error or a cancelled call, every call fails.
pub struct BodyBuilder {
    dir: Arc<Path>,
    limit: u64,
    size: u64,
    stage: Option<Stage>,
}

enum Stage {
    Inline(Vec<Bytes>),
    Spooled(Spool),
}

impl BodyBuilder {
    pub(super) fn new(dir: Arc<Path>, limit: u64) -> Self {
        Self { dir, limit, size: 0, stage: Some(Stage::Inline(Vec::new())) }
    }

    pub async fn push(&mut self, chunk: Bytes) -> Result<(), BodyError> {
        match self.take_stage(chunk.len())? {
            Stage::Inline(mut chunks)
                if self.size <= MAX_INLINE && chunks.len() < MAX_INLINE_CHUNKS =>
            {
                // The log's tail keeps this, and must not pin a larger buffer that it is part of.
                chunks.push(Bytes::copy_from_slice(&chunk));
                self.stage = Some(Stage::Inline(chunks));
                Ok(())
            }
            stage => self.spool(stage, chunk, true).await,
        }
    }

    /// Adds a block from a peer, which may be only part of a chunk.
    pub(super) async fn push_block(&mut self, data: Bytes, last: bool) -> Result<(), BodyError> {
        let stage = self.take_stage(data.len())?;
        self.spool(stage, data, last).await
    }

    pub async fn finish(mut self) -> Result<Body, BodyError> {
        Ok(Body(match self.take_stage(0)? {
            Stage::Inline(chunks) => Chunks::Inline(chunks),
            Stage::Spooled(spool) => Chunks::Spooled(Arc::new(spool)),
        }))
    }

    fn take_stage(&mut self, more: usize) -> Result<Stage, BodyError> {
        let stage = self.stage.take();
        self.size = self.size.saturating_add(more as u64);
        if self.size > self.limit {
            return Err(BodyError::TooLarge);
        }
        Ok(stage.ok_or_else(|| io::Error::other("an earlier chunk was not stored"))?)
    }

    async fn spool(&mut self, stage: Stage, data: Bytes, last: bool) -> Result<(), BodyError> {
        let dir = self.dir.clone();
        let spool = blocking(move || {
            let mut spool = match stage {
                Stage::Spooled(spool) => spool,
                Stage::Inline(chunks) => {
                    let mut spool = Spool::create(&dir)?;
                    chunks.iter().try_for_each(|chunk| spool.append(chunk, true))?;
                    spool
                }
            };
            spool.append(&data, last)?;
            Ok(spool)
        });
        self.stage = Some(Stage::Spooled(spool.await?));
        Ok(())
    }
}

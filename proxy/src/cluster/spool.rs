//! Large bodies on disk, as a run of checksummed blocks.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The most bytes in a block. A heartbeat or a small commit waits behind at most one on a link.
pub(super) const BLOCK_SIZE: usize = 256 << 10;

/// Runs file work off the runtime's threads.
pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?
}

/// Describes a block. The file holds only the data; the log's record holds these.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Block {
    offset: u64,
    len: u32,
    checksum: u32,
    ends_chunk: bool,
}

/// A body's file. One that the log has not adopted is deleted on drop.
#[derive(Debug)]
pub(super) struct Spool {
    file: File,
    path: PathBuf,
    is_temporary: bool,
    blocks: Vec<Block>,
    /// For each chunk, the index of the block after its last.
    chunk_ends: Vec<usize>,
}

impl Spool {
    pub fn create(dir: &Path) -> io::Result<Self> {
        let (file, path) = tempfile::NamedTempFile::new_in(dir)?.keep()?;
        Ok(Self { file, path, is_temporary: true, blocks: Vec::new(), chunk_ends: Vec::new() })
    }

    /// Opens a body that the log has adopted.
    pub fn open(path: PathBuf, blocks: Vec<Block>) -> io::Result<Self> {
        let ends = blocks.iter().enumerate().filter(|(_, block)| block.ends_chunk);
        let chunk_ends = ends.map(|(index, _)| index + 1).collect();
        Ok(Self { file: File::open(&path)?, path, is_temporary: false, blocks, chunk_ends })
    }

    /// Appends part of a chunk, or all of one.
    pub fn append(&mut self, mut data: &[u8], ends_chunk: bool) -> io::Result<()> {
        self.file.write_all(data)?;
        loop {
            let (block, rest) = data.split_at(data.len().min(BLOCK_SIZE));
            self.blocks.push(Block {
                offset: self.size(),
                len: block.len() as u32,
                checksum: crc32fast::hash(block),
                ends_chunk: ends_chunk && rest.is_empty(),
            });
            if rest.is_empty() {
                break;
            }
            data = rest;
        }
        if ends_chunk {
            self.chunk_ends.push(self.blocks.len());
        }
        Ok(())
    }

    pub fn size(&self) -> u64 {
        size_of_blocks(&self.blocks)
    }

    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    pub fn chunks(&self) -> usize {
        self.chunk_ends.len()
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// Makes the file durable under a name in the log. Open handles go on reading it.
    pub fn move_to(&self, path: &Path) -> io::Result<()> {
        self.sync()?;
        fs::rename(&self.path, path)
    }

    /// Makes the file durable under a second name, which outlasts its adoption by the log.
    pub fn link_to(&self, path: &Path) -> io::Result<()> {
        self.sync()?;
        fs::hard_link(&self.path, path)
    }

    /// Opens such a second name as a body that the log can adopt.
    pub fn from_link(link: &Path, dir: &Path, blocks: Vec<Block>) -> io::Result<Self> {
        let path = dir.join(link.file_name().unwrap_or_default());
        fs::hard_link(link, &path)?;
        let mut spool = Self::open(path, blocks)?;
        spool.is_temporary = true;
        Ok(spool)
    }

    pub async fn chunk(self: Arc<Self>, index: usize) -> io::Result<Bytes> {
        blocking(move || {
            let end = *self.chunk_ends.get(index).ok_or(io::ErrorKind::NotFound)?;
            let start = index.checked_sub(1).and_then(|before| self.chunk_ends.get(before));
            self.read(self.blocks.get(start.copied().unwrap_or(0)..end).unwrap_or_default())
        })
        .await
    }

    /// A block's data, and whether it ends a chunk.
    pub async fn block(self: Arc<Self>, index: usize) -> io::Result<(Bytes, bool)> {
        let block = *self.blocks.get(index).ok_or(io::ErrorKind::NotFound)?;
        blocking(move || Ok((self.read(&[block])?, block.ends_chunk))).await
    }

    fn read(&self, blocks: &[Block]) -> io::Result<Bytes> {
        let mut data = vec![0; blocks.iter().map(|block| block.len as usize).sum()];
        let mut rest = data.as_mut_slice();
        for block in blocks {
            let part;
            (part, rest) = rest.split_at_mut(block.len as usize);
            self.file.read_exact_at(part, block.offset)?;
            if crc32fast::hash(part) != block.checksum {
                let place = format!("{} is damaged at byte {}", self.path.display(), block.offset);
                return Err(io::Error::new(io::ErrorKind::InvalidData, place));
            }
        }
        Ok(data.into())
    }
}

/// The size of the file that these blocks describe.
pub(super) fn size_of_blocks(blocks: &[Block]) -> u64 {
    blocks.last().map_or(0, |last| last.offset + u64::from(last.len))
}

impl Drop for Spool {
    fn drop(&mut self) {
        // The name is gone if the log adopted the file, and any leftover goes at the next start.
        if self.is_temporary {
            let _ = fs::remove_file(&self.path);
        }
    }
}

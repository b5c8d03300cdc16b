//! A node's data directory: its lock, and where things are in it.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use protocols::Position;

use super::error::{AtPath, ClusterError};

/// Rises with the format of any file in the directory. Each file has a version too, but one that
/// cannot be parsed at all would be taken for damaged, and set aside.
const FORMAT: u32 = 1;
/// A process that was just killed can hold its lock a little longer.
const LOCK_WAIT: Duration = Duration::from_secs(2);
const LOCK_RETRY: Duration = Duration::from_millis(20);

#[derive(Clone, Debug)]
pub(super) struct Directory(PathBuf);

impl Directory {
    /// Creates what is missing and clears old spool files. The lock lasts as long as the file.
    pub fn lock(root: &Path) -> Result<(Self, File), ClusterError> {
        let dir = Self(root.to_owned());
        fs::create_dir_all(root).at(root)?;
        let lock = lock(root)?;
        check_format(root.join("format"))?;
        for path in [dir.log(), dir.spool()] {
            // Both hold rows of every table.
            DirBuilder::new().recursive(true).mode(0o700).create(&path).at(&path)?;
        }
        for path in list(&dir.spool())? {
            fs::remove_file(&path).at(&path)?;
        }
        sync(root)?;
        Ok((dir, lock))
    }

    pub fn log(&self) -> PathBuf {
        self.0.join("log")
    }

    pub fn raft(&self) -> PathBuf {
        self.0.join("raft")
    }

    pub fn journal(&self) -> PathBuf {
        self.0.join("journal")
    }

    pub fn spool(&self) -> PathBuf {
        self.0.join("spool")
    }

    /// Notes that another node has commits up to `position`, so that a sequencer whose log is
    /// shorter stays stopped even if that node is away at its next start.
    pub fn note_known(&self, position: Position) -> Result<(), ClusterError> {
        create_whole(&self.known_path(), format!("{position}\n").as_bytes()).map(drop)
    }

    pub fn root(&self) -> &Path {
        &self.0
    }

    pub fn known(&self) -> Result<Position, ClusterError> {
        let path = self.known_path();
        match fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Position::START),
            text => match text.at(&path)?.trim().parse() {
                Ok(raw) => Ok(Position::from_raw(raw)),
                Err(_) => Err(ClusterError::Damaged { path, offset: 0 }),
            },
        }
    }

    fn known_path(&self) -> PathBuf {
        self.0.join("behind")
    }
}

fn lock(root: &Path) -> Result<File, ClusterError> {
    let path = root.join("lock");
    let file = File::options().create(true).append(true).open(&path).at(&path)?;
    let deadline = Instant::now() + LOCK_WAIT;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error).at(&path),
            Err(_) if Instant::now() >= deadline => return Err(ClusterError::Locked(root.into())),
            Err(_) => std::thread::sleep(LOCK_RETRY),
        }
    }
}

fn check_format(path: PathBuf) -> Result<(), ClusterError> {
    let text = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        text => text.at(&path)?,
    };
    match String::from_utf8_lossy(&text).trim().parse() {
        Ok(FORMAT) => Ok(()),
        Ok(found) => Err(ClusterError::LogFormat { path, found }),
        // Every release writes a number, so this is new or damaged, like the rest may be.
        Err(_) => create_whole(&path, format!("{FORMAT}\n").as_bytes()).map(drop),
    }
}

pub(super) fn list(dir: &Path) -> Result<Vec<PathBuf>, ClusterError> {
    fs::read_dir(dir).and_then(|files| files.map(|file| Ok(file?.path())).collect()).at(dir)
}

/// Makes the names in a directory durable.
pub(super) fn sync(dir: &Path) -> Result<(), ClusterError> {
    File::open(dir).and_then(|dir| dir.sync_all()).at(dir)
}

/// Creates a file that, after any crash, is either absent or has all of `content`.
pub(super) fn create_whole(path: &Path, content: &[u8]) -> Result<File, ClusterError> {
    let draft = path.with_extension("new");
    let mut options = File::options();
    let mut file =
        options.write(true).create(true).truncate(true).mode(0o600).open(&draft).at(&draft)?;
    file.write_all(content).and_then(|()| file.sync_all()).at(&draft)?;
    fs::rename(&draft, path).at(path)?;
    path.parent().map_or(Ok(()), sync)?;
    Ok(file)
}

/// Replaces a small file in the data directory. After any crash it is old or new, and whole.
pub fn write_whole(path: &Path, content: &[u8]) -> Result<(), ClusterError> {
    create_whole(path, content).map(drop)
}

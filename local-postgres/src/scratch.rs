//! A temporary folder that takes its processes with it, however its owner ends.

use std::fs;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::cache;
use crate::error::{Doing, Result};

/// A folder that the servers' user can reach. Servers in it are stopped and it is removed on drop.
/// A watching process does that, so it also happens for a value in a `static`, or after `kill -9`.
#[derive(Debug)]
pub struct Scratch {
    path: PathBuf,
    sweeper: Child,
}

impl Scratch {
    pub fn new() -> Result<Self> {
        let path = cache::root()?.join(format!("scratch-{:016x}", rand::random::<u64>()));
        fs::create_dir(&path).doing("create", &path)?;
        cache::open_to_all(&path)?;
        let sweeper = Command::new("sh")
            .args(["-c", include_str!("sweep.sh"), "sweep"])
            .arg(&path)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .doing("run", Path::new("sh"))?;
        Ok(Self { path, sweeper })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Also ends this process group in the end, instead of any named before.
    pub fn own_group(&self, group: Option<u32>) -> Result<()> {
        let Some(mut input) = self.sweeper.stdin.as_ref() else { return Ok(()) };
        let line = group.map(|group| group.to_string()).unwrap_or_default();
        writeln!(input, "{line}").doing("watch over", &self.path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes the sweeper's input first, which sets it to work.
        let _ = self.sweeper.wait();
    }
}

//! A program that runs beside a test, and never outlives it.

use std::fs::{self, OpenOptions};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use local_postgres::Scratch;
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use tokio::process::Command;

use crate::wait_for;

/// A running program. It and its children are killed on drop, or when the test program dies.
pub struct Background {
    /// Not tokio's, because a shared cluster outlives the runtime of the test that started it.
    child: Mutex<Child>,
    pid: Pid,
    log: PathBuf,
    guard: Scratch,
    /// Once the process group is empty, its number may be given to a stranger.
    group_is_gone: AtomicBool,
}

impl Background {
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_with_log(command, None)
    }

    /// Appends the program's output to `log`, if given, instead of a file of its own.
    pub fn spawn_with_log(command: &mut Command, log: Option<&Path>) -> Self {
        let guard = Scratch::new().expect("a scratch folder");
        let log = log.map_or_else(|| guard.path().join("output"), Path::to_owned);
        let open = || OpenOptions::new().create(true).append(true).open(&log).expect("a log file");
        let command = command.as_std_mut();
        command.process_group(0).stdin(Stdio::null()).stdout(open()).stderr(open());
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        guard.own_group(Some(child.id())).expect("the guard is alive");
        let pid = Pid::from_raw(child.id().cast_signed());
        Self { child: Mutex::new(child), pid, log, guard, group_is_gone: AtomicBool::new(false) }
    }

    pub fn pid(&self) -> Pid {
        self.pid
    }

    /// All that the program has printed so far.
    pub fn log(&self) -> String {
        read_log(&self.log)
    }

    /// None while it runs.
    pub fn status(&self) -> Option<ExitStatus> {
        let mut child = self.child.lock().unwrap_or_else(PoisonError::into_inner);
        let status = child.try_wait().expect("the child can be waited for")?;
        if killpg(self.pid, None).is_err() {
            self.forget_group();
        }
        Some(status)
    }

    fn forget_group(&self) {
        self.group_is_gone.store(true, Ordering::Relaxed);
        let _ = self.guard.own_group(None);
    }

    pub fn signal(&self, signal: Signal) {
        assert!(self.status().is_none(), "the program has ended already:\n{}", self.log());
        kill(self.pid, signal).expect("the program can be signalled");
    }

    pub async fn wait(&self) -> ExitStatus {
        wait_for("a program to end", async || self.status().is_some()).await;
        self.status().expect("it has ended")
    }

    /// Sends SIGTERM and waits.
    pub async fn stop(&self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.wait().await
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if !self.group_is_gone.load(Ordering::Relaxed) {
            let _ = killpg(self.pid, Signal::SIGKILL);
            self.forget_group();
        }
        let _ = self.child.get_mut().unwrap_or_else(PoisonError::into_inner).wait();
    }
}

pub(crate) fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

//! Starts, watches and stops the process of one node.

use std::fs::{self, OpenOptions};
use std::io;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use super::layout::Place;
use crate::commands::failure::{Failure, OrFail};
use crate::commands::{say, shell_word};

/// A resumed node may have a long log to apply first.
const START_TIMEOUT: Duration = Duration::from_secs(600);
/// After this, a node that was asked to stop is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const LOG_LINES_SHOWN: usize = 10;

pub struct Process {
    pub place: Place,
    child: Child,
}

impl Process {
    pub fn spawn(place: &Place) -> Result<Self, Failure> {
        let spawn = || {
            let log = OpenOptions::new().create(true).append(true).open(place.log_file())?;
            Command::new(std::env::current_exe()?)
                .args(["run", "--config"])
                .arg(place.config_file())
                .stdin(Stdio::null())
                .stdout(log.try_clone()?)
                .stderr(log)
                .kill_on_drop(true)
                .spawn()
        };
        let child = spawn().or_fail(format_args!("cannot start node {}", place.member.name))?;
        Ok(Self { place: place.clone(), child })
    }

    /// None once the process has ended.
    pub fn pid(&self) -> Option<u32> {
        self.child.id()
    }

    pub async fn until_ready(&mut self) -> Result<(), Failure> {
        let ready = async {
            while !is_ready(&self.place).await.unwrap_or(false) {
                sleep(POLL_INTERVAL).await;
            }
        };
        let (is_usage, what) = tokio::select! {
            () = ready => return Ok(()),
            () = sleep(START_TIMEOUT) => (false, format!("is not ready after {START_TIMEOUT:?}")),
            status = self.child.wait() => {
                let status = status.or_fail("cannot wait for a node")?;
                (status.code() == Some(2), format!("ended while starting ({status})"))
            }
        };
        let (name, path) = (&self.place.member.name, self.place.log_file());
        let log = String::from_utf8_lossy(&fs::read(&path).unwrap_or_default()).into_owned();
        let skipped = log.lines().count().saturating_sub(LOG_LINES_SHOWN);
        let tail = log.lines().skip(skipped).collect::<Vec<_>>().join("\n");
        Err(Failure::new(is_usage, format!("node {name} {what}; {} ends:\n{tail}", path.display())))
    }

    /// Waits for the process to end, and says how to bring it back.
    pub async fn watch(&mut self) {
        let Ok(status) = self.child.wait().await else { return };
        say(format!(
            "Node {} ended ({status}). Its log is {}. To start it again: pgchorus run --config {}",
            self.place.member.name,
            self.place.log_file().display(),
            shell_word(&self.place.config_file()),
        ));
    }

    pub async fn stop(&mut self) {
        let Some(pid) = self.pid().and_then(|pid| i32::try_from(pid).ok()) else { return };
        // SIGCONT lets a node that somebody paused act on the request.
        for signal in [Signal::SIGTERM, Signal::SIGCONT] {
            let _ = kill(Pid::from_raw(pid), signal);
        }
        if timeout(STOP_TIMEOUT, self.child.wait()).await.is_err() {
            let _ = self.child.kill().await;
        }
    }
}

async fn is_ready(place: &Place) -> io::Result<bool> {
    let mut socket = TcpStream::connect(place.http_listen).await?;
    socket.write_all(b"GET /ready HTTP/1.0\r\n\r\n").await?;
    let mut status = [0; b"HTTP/1.0 200".len()];
    socket.read_exact(&mut status).await?;
    Ok(status.ends_with(b" 200"))
}

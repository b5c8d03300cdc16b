//! A server's processes, as `/proc` shows them. Each is in a process group of its own.

use std::fs;
use std::path::Path;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pgchorus_tests::wait_for;

/// The process's state, as one letter, and its parent.
fn status(pid: Pid) -> Option<(char, Pid)> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace();
    Some((fields.next()?.chars().next()?, Pid::from_raw(fields.next()?.parse().ok()?)))
}

pub fn exists(pid: Pid) -> bool {
    status(pid).is_some()
}

pub fn is_alive(pid: Pid) -> bool {
    status(pid).is_some_and(|(state, _)| !matches!(state, 'Z' | 'X'))
}

/// The postmaster that this program started in the folder, if it still runs.
pub fn postmaster(pgdata: &Path) -> Option<Pid> {
    let file = fs::read_to_string(pgdata.join("postmaster.pid")).ok()?;
    let pid = Pid::from_raw(file.lines().next()?.parse().ok()?);
    (status(pid)?.1 == Pid::this()).then_some(pid)
}

/// Stops a process, so that it neither starts nor reaps children, and returns those.
pub async fn freeze(parent: Pid) -> Vec<Pid> {
    signal(&[parent], Signal::SIGSTOP);
    let is_still = async || status(parent).is_none_or(|(state, _)| matches!(state, 'T' | 'Z'));
    wait_for("a postmaster to pause", is_still).await;
    let names = fs::read_dir("/proc").expect("/proc").flatten().map(|entry| entry.file_name());
    let pids = names.filter_map(|name| name.to_str()?.parse().ok()).map(Pid::from_raw);
    pids.filter(|pid| status(*pid).is_some_and(|(_, its)| its == parent)).collect()
}

/// Passes over those that have ended.
pub fn signal(pids: &[Pid], signal: Signal) {
    for pid in pids {
        let _ = kill(*pid, signal);
    }
}

/// In bytes.
pub fn resident_memory(pid: Pid) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    Some(line.trim().parse::<u64>().ok()? << 10)
}

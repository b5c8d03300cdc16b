//! The CPU time that processes have used, from Linux's `/proc`.

use std::fs;
use std::path::Path;

use nix::unistd::{SysconfVar, sysconf};

/// Times are in clock ticks, for user and system together.
struct Stat {
    own: u64,
    /// Of children that have ended and been waited for.
    reaped: u64,
}

fn stat(pid: i32) -> Option<Stat> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // The name, in brackets, is the second field and may hold anything.
    let fields: Vec<_> = text.rsplit_once(')')?.1.split_whitespace().collect();
    let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
    Some(Stat { own: field(14)? + field(15)?, reaped: field(16)? + field(17)? })
}

/// Seconds used by a process, its threads and its children, ended ones included, except `observer`.
pub fn of_family(pid: i32, observer: Option<i32>) -> f64 {
    let ticks = sysconf(SysconfVar::CLK_TCK).ok().flatten().expect("the length of a tick");
    let head = || stat(pid).unwrap_or_else(|| panic!("the process {pid} has ended"));
    loop {
        let before = head();
        let list = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children"));
        let list = list.expect("the kernel lists a process's children");
        let pids = list.split_whitespace().filter_map(|child| child.parse().ok());
        let others = pids.filter(|child| Some(*child) != observer).filter_map(stat);
        let children: u64 = others.map(|it| it.own + it.reaped).sum();
        // A child that was reaped meanwhile may have been missed.
        if head().reaped == before.reaped {
            return (before.own + before.reaped + children) as f64 / ticks as f64;
        }
    }
}

/// Clock ticks of all cores so far: those with work, and all.
pub fn of_machine() -> (u64, u64) {
    let text = fs::read_to_string("/proc/stat").expect("/proc is there");
    let ticks: Vec<u64> = text.split_whitespace().skip(1).map_while(|it| it.parse().ok()).collect();
    // The fourth and fifth are idle, and those after the eighth are counted twice.
    let all: u64 = ticks.iter().take(8).sum();
    (all - ticks.iter().skip(3).take(2).sum::<u64>(), all)
}

pub fn postmaster(pgdata: &Path) -> i32 {
    let file = fs::read_to_string(pgdata.join("postmaster.pid")).expect("the server runs");
    file.lines().next().and_then(|pid| pid.parse().ok()).expect("the file starts with a pid")
}

//! The operating-system user that servers run as.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::unistd::{Uid, User};

use crate::error::{Doing, Result};

/// The customary id of `nobody`, for systems whose user database lacks that name.
const NOBODY: u32 = 65534;

/// The user and group to switch to, if this process is root's.
fn unprivileged() -> Option<(u32, u32)> {
    Uid::effective().is_root().then(|| match User::from_name("nobody") {
        Ok(Some(user)) => (user.uid.as_raw(), user.gid.as_raw()),
        _ => (NOBODY, NOBODY),
    })
}

/// A command that runs as the servers' user, unaffected by the caller's `PG*` variables.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    command.current_dir("/").env("LC_ALL", "C");
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"PG") {
            command.env_remove(name);
        }
    }
    if let Some((user, group)) = unprivileged() {
        command.uid(user).gid(group);
    }
    command
}

/// Makes the servers' user the owner of one file or folder.
pub fn give(path: &Path) -> Result<()> {
    let Some((user, group)) = unprivileged() else { return Ok(()) };
    std::os::unix::fs::lchown(path, Some(user), Some(group)).doing("change the owner of", path)
}

/// Whether the servers' user may enter this folder and all above it.
pub fn can_enter(folder: &Path) -> bool {
    unprivileged().is_none()
        || command("test").arg("-x").arg(folder).status().is_ok_and(|status| status.success())
}

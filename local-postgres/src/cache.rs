//! Keeps what is slow to make, in a folder that the servers' user can reach.

use std::fs::{self, File, Permissions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};

use nix::unistd::Uid;

use crate::error::{Doing, Result, run};

/// Entries are made anew this often, well before a cleaner of old files could thin them out.
const LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);

/// This user's folder under `/var/tmp`. `$TMPDIR` will not do: it is often private.
pub fn root() -> Result<PathBuf> {
    let user = Uid::effective().as_raw();
    let root = PathBuf::from(format!("/var/tmp/pgchorus-{user}"));
    fs::create_dir_all(&root).doing("create", &root)?;
    // The name is predictable, so somebody else may have planted it.
    let found = fs::symlink_metadata(&root).doing("inspect", &root)?;
    if !found.is_dir() || found.uid() != user {
        return Err(io::Error::other("it belongs to another user; remove it")).doing("use", &root);
    }
    open_to_all(&root)?;
    Ok(root)
}

/// The entry of this kind for the programs in `bin`. `make` fills an empty folder if there is none.
pub fn entry(kind: &str, bin: &Path, make: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let root = root()?;
    let lock = File::open(&root).doing("open", &root)?;
    lock.lock().doing("lock", &root)?;

    let built = fs::metadata(bin.join("postgres")).doing("inspect", bin)?;
    let mut hasher = DefaultHasher::new();
    (bin, built.mtime(), built.len(), env!("CARGO_PKG_VERSION")).hash(&mut hasher);
    let prefix = format!("{kind}-{:016x}-", hasher.finish());
    let today = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / LIFETIME.as_secs();
    let entry = root.join(format!("{prefix}{today}"));
    if !entry.exists() {
        let draft = root.join(format!("{prefix}draft"));
        let _ = fs::remove_dir_all(&draft);
        fs::create_dir(&draft).doing("create", &draft)?;
        open_to_all(&draft)?;
        make(&draft)?;
        fs::rename(&draft, &entry).doing("rename", &draft)?;
        remove_old(&root, &prefix);
    }
    Ok(entry)
}

/// Removes superseded entries, late enough that nobody is likely to use them still.
fn remove_old(root: &Path, prefix: &str) {
    for entry in fs::read_dir(root).into_iter().flatten().flatten() {
        let age = entry.metadata().and_then(|found| found.modified()).map(|time| time.elapsed());
        let old = matches!(age, Ok(Ok(age)) if age > 7 * LIFETIME);
        if old && entry.file_name().to_string_lossy().starts_with(prefix) {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}

/// Lets every user enter and list a folder, whatever the umask.
pub fn open_to_all(folder: &Path) -> Result<()> {
    fs::set_permissions(folder, Permissions::from_mode(0o755)).doing("set the mode of", folder)
}

/// Copies a folder, with owners and modes, to a path that does not exist yet.
pub fn copy_tree(from: &Path, to: &Path) -> Result<()> {
    run(Command::new("cp").arg("-RPp").arg("--").arg(from).arg(to)).map(drop)
}

/// Moves a folder, also between file systems.
pub fn move_tree(from: &Path, to: &Path) -> Result<()> {
    run(Command::new("mv").arg("--").arg(from).arg(to)).map(drop)
}

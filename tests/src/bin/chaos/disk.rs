//! Controls the imitated disk of `disk.c`.

use std::ffi::OsString;
use std::fs::{self, File, Metadata, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Four native 64-bit integers, as in `struct undo`.
const UNDO_HEADER: usize = 32;

/// Compiles the library to preload, into `folder`.
pub fn build_library(folder: &Path) -> PathBuf {
    let (source, library) = (folder.join("disk.c"), folder.join("disk.so"));
    fs::write(&source, include_str!("disk.c")).expect("the folder is writable");
    let mut cc = Command::new("cc");
    let status = cc.args(["-O1", "-shared", "-fPIC", "-o"]).arg(&library).arg(source).status();
    assert!(status.expect("a C compiler named cc").success(), "disk.c did not compile");
    open_to_all(&library, 0o755);
    library
}

/// Root's servers run as another user.
pub fn open_to_all(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).expect("the file is ours");
}

/// Every file below a folder, skipping those that vanish meanwhile.
pub fn files_in(folder: &Path) -> Vec<(PathBuf, Metadata)> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        match entry.metadata() {
            Ok(metadata) if metadata.is_dir() => files.extend(files_in(&entry.path())),
            Ok(metadata) => files.push((entry.path(), metadata)),
            Err(_) => {}
        }
    }
    files
}

pub struct Disk {
    library: PathBuf,
    control: PathBuf,
    pub files: PathBuf,
}

/// A write that was not flushed.
struct Undo {
    offset: u64,
    length: u64,
    size_before: u64,
    replaced: Vec<u8>,
}

impl Disk {
    /// A disk that holds the folder `files`, and keeps its own state in the new folder `control`.
    pub fn new(library: &Path, control: PathBuf, files: &Path) -> Self {
        fs::create_dir(&control).and_then(|()| fs::create_dir_all(files)).expect("new folders");
        open_to_all(&control, 0o777);
        let files = files.canonicalize().expect("the folder exists");
        Self { library: library.to_owned(), control, files }
    }

    /// What puts a program on this disk.
    pub fn environment(&self) -> Vec<(OsString, OsString)> {
        [("LD_PRELOAD", &self.library), ("CHAOS_DISK", &self.control), ("CHAOS_FILES", &self.files)]
            .map(|(name, path)| (name.into(), path.into()))
            .into()
    }

    pub fn fill(&self) {
        self.raise("full");
    }

    pub fn stall(&self) {
        self.raise("stalled");
    }

    pub fn heal(&self) {
        self.lower("full");
        self.lower("stalled");
    }

    /// Whether a write has failed since the last call.
    pub fn take_refusal(&self) -> bool {
        self.lower("refused")
    }

    fn raise(&self, flag: &str) {
        File::create(self.control.join(flag)).expect("the folder is writable");
    }

    fn lower(&self, flag: &str) -> bool {
        fs::remove_file(self.control.join(flag)).is_ok()
    }

    fn journals(&self) -> impl Iterator<Item = PathBuf> {
        let paths = files_in(&self.control).into_iter().map(|(path, _)| path);
        paths.filter(|path| path.extension().is_some_and(|it| it == "undo"))
    }

    /// Call before a killed program starts again: it may have left half an undo record.
    pub fn mend_journals(&self) {
        for path in self.journals() {
            let whole = read_journal(&path).into_iter().map(|it| UNDO_HEADER + it.replaced.len());
            let journal = File::options().write(true).open(path).expect("a journal");
            journal.set_len(whole.sum::<usize>() as u64).expect("a journal can be cut");
        }
    }

    /// Of each file's unflushed bytes, keeps the share `surviving` that was written first, and takes
    /// the rest back. The program must be dead. Returns how many bytes were lost.
    pub fn lose_unflushed(&self, surviving: f64) -> u64 {
        let mut lost = 0;
        for (path, metadata) in files_in(&self.files) {
            let writes = read_journal(&self.control.join(format!("{}.undo", metadata.ino())));
            // An empty file's journal may be that of a deleted file with the same inode.
            if writes.is_empty() || metadata.len() == 0 {
                continue;
            }
            let file = File::options().write(true).open(path).expect("the file is writable");
            let total: u64 = writes.iter().map(|write| write.length).sum();
            let mut to_lose = total - (total as f64 * surviving) as u64;
            lost += to_lose;
            for write in writes.iter().rev() {
                let part = to_lose.min(write.length);
                if part > 0 {
                    write.take_back(&file, write.length - part).expect("the file is writable");
                }
                to_lose -= part;
            }
        }
        self.journals().try_for_each(fs::remove_file).expect("journals can be removed");
        lost
    }
}

impl Undo {
    /// Takes back all but the first `kept` bytes. A later truncation stays in force.
    fn take_back(&self, file: &File, kept: u64) -> std::io::Result<()> {
        let end_of_kept = if kept == 0 { 0 } else { self.offset + kept };
        let size = file.metadata()?.len().min(self.size_before.max(end_of_kept));
        let replaced = self.replaced.get(kept as usize..).unwrap_or_default();
        file.write_all_at(replaced, self.offset + kept)?;
        file.set_len(size)
    }
}

/// The whole records, oldest first. The write of a torn one never began.
fn read_journal(path: &Path) -> Vec<Undo> {
    let bytes = fs::read(path).unwrap_or_default();
    let (mut rest, mut writes) = (bytes.as_slice(), Vec::new());
    while let Some((header, after)) = rest.split_first_chunk::<UNDO_HEADER>() {
        let field = |index: usize| u64::from_ne_bytes(header.as_chunks().0[index]);
        let Some((replaced, after)) = after.split_at_checked(field(3) as usize) else { break };
        let replaced = replaced.to_vec();
        writes.push(Undo { offset: field(0), length: field(1), size_before: field(2), replaced });
        rest = after;
    }
    writes
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Has `dd` write `text` at an offset of the disk's one file, and says whether it could.
    fn write(disk: &Disk, offset: u64, text: &str, conversions: &str) -> bool {
        let input = disk.control.join("input");
        fs::write(&input, text).unwrap();
        let mut dd = Command::new("dd");
        dd.envs(disk.environment()).stdin(File::open(input).unwrap());
        dd.arg(format!("of={}", disk.files.join("file").display())).arg("oflag=seek_bytes");
        dd.args([format!("seek={offset}"), format!("conv={conversions}")]);
        dd.output().unwrap().status.success()
    }

    #[test]
    fn a_power_cut_loses_what_was_not_flushed_and_nothing_else() {
        let folder = tempfile::tempdir().unwrap();
        let (library, files) = (build_library(folder.path()), folder.path().join("files"));
        let disk = Disk::new(&library, folder.path().join("control"), &files);
        let content = || fs::read_to_string(files.join("file")).unwrap();

        for (surviving, lost, left) in [(0.0, 8, "durable"), (0.75, 2, "dXXXXleYY")] {
            assert!(write(&disk, 0, "dura", "notrunc"));
            assert!(write(&disk, 4, "ble", "notrunc,fdatasync"));
            assert!(write(&disk, 1, "XXXX", "notrunc") && write(&disk, 7, "YYYY", "notrunc"));
            assert_eq!(content(), "dXXXXleYYYY");
            disk.mend_journals();
            assert_eq!((disk.lose_unflushed(surviving), content().as_str()), (lost, left));
        }

        disk.fill();
        assert!(!write(&disk, 0, "1234", "notrunc") && disk.take_refusal());
        assert_eq!(content(), "12XXXleYY");
        disk.heal();
        assert!(write(&disk, 0, "1234", "notrunc") && !disk.take_refusal());
    }
}

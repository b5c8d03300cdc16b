//! What can go wrong with a private server.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The programs are missing or unusable. The text gives the remedy.
    #[error("{0}")]
    Programs(String),
    #[error("cannot {action} {}: {source}", path.display())]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error("{what}:\n{output}")]
    Failed { what: String, output: String },
    #[error("found no free port on loopback; stop some servers and try again")]
    NoPort,
}

/// Says what was being done to which file.
pub(crate) trait Doing<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> Doing<T> for io::Result<T> {
    fn doing(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|source| Error::Io { action, path: path.to_owned(), source })
    }
}

/// Runs a program to its end and returns what it printed.
pub(crate) fn run(command: &mut Command) -> Result<String> {
    let output = command.output().doing("run", Path::new(command.get_program()))?;
    if output.status.success() {
        return Ok(String::from_utf8_lossy(&output.stdout).into_owned());
    }
    Err(Error::Failed {
        what: format!("{} failed ({})", command.get_program().display(), output.status),
        output: String::from_utf8_lossy(&output.stderr).trim_end().to_owned(),
    })
}

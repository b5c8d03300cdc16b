//! How a wrong configuration is reported.

use std::fmt;
use std::path::PathBuf;

/// One message with the place, the cause and the remedy. It never quotes a value that could be or
/// hold a password.
#[derive(Debug, thiserror::Error)]
pub struct ConfigError {
    pub file: PathBuf,
    pub line: Option<usize>,
    pub message: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        if let Some(line) = self.line {
            write!(f, ", line {line}")?;
        }
        write!(f, ": {}", self.message)
    }
}

/// What is wrong, and at which byte of the text.
#[derive(Debug)]
pub(super) struct Fault {
    pub at: Option<usize>,
    pub message: String,
}

pub(super) type Result<T> = std::result::Result<T, Fault>;

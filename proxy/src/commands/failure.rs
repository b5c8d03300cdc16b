//! Why a command failed, and the exit status that says so.

use std::fmt::Display;
use std::process::ExitCode;

use crate::cluster::ClusterError;
use crate::config::ConfigError;
use crate::node::NodeError;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Wrong usage or configuration: trying again will not help.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Other(String),
}

impl Failure {
    pub fn new(is_usage: bool, cause: impl Display) -> Self {
        if is_usage { Self::Usage(cause.to_string()) } else { Self::Other(cause.to_string()) }
    }

    pub fn exit_code(&self) -> ExitCode {
        match self {
            Self::Usage(_) => ExitCode::from(2),
            Self::Other(_) => ExitCode::FAILURE,
        }
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<NodeError> for Failure {
    fn from(error: NodeError) -> Self {
        Self::new(error.is_configuration(), error)
    }
}

impl From<ClusterError> for Failure {
    fn from(error: ClusterError) -> Self {
        Self::new(error.is_configuration(), error)
    }
}

impl From<sql_triggers::Error> for Failure {
    fn from(error: sql_triggers::Error) -> Self {
        Self::new(error.is_configuration(), error)
    }
}

impl From<local_postgres::Error> for Failure {
    fn from(error: local_postgres::Error) -> Self {
        Self::new(matches!(error, local_postgres::Error::Programs(_)), error)
    }
}

/// Puts what was being tried before an error's own text.
pub trait OrFail<T> {
    fn or_fail(self, attempt: impl Display) -> Result<T, Failure>;
}

impl<T, E: Display> OrFail<T> for Result<T, E> {
    fn or_fail(self, attempt: impl Display) -> Result<T, Failure> {
        self.map_err(|error| Failure::Other(format!("{attempt}: {error}")))
    }
}

//! Why a node's part in the cluster cannot start or go on.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use protocols::Position;
use protocols::peer::Refusal;

/// Each text gives the cause and the remedy.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ClusterError {
    #[error("cannot use {}: {cause}; check its permissions and the free disk space", path.display())]
    Disk { path: PathBuf, cause: String },
    #[error(
        "the data directory {} is in use by another process; stop that one, or give each node a \
         directory of its own",
        .0.display()
    )]
    Locked(PathBuf),
    #[error(
        "the log is damaged in {} at byte {offset}",
        path.display()
    )]
    Damaged { path: PathBuf, offset: u64 },
    #[error(
        "{} has log format {found}, which this release cannot read; run the release that wrote it",
        path.display()
    )]
    LogFormat { path: PathBuf, found: u32 },
    #[error(
        "{} was written for another cluster id or other starting data; correct data_dir, or empty \
         it if this database was set up anew",
        .0.display()
    )]
    ForeignLog(PathBuf),
    #[error(
        "this node is the sequencer, but its log ends at position {log} and {holder} has commits \
         up to {known}, so going on would fork the history"
    )]
    LogBehind { log: Position, known: Position, holder: String },
    #[error(
        "the commits after position {wanted} are needed, but this node's log starts after {base}"
    )]
    Purged { wanted: Position, base: Position },
    #[error("this node and the sequencer {sequencer} refuse each other: {refusal}")]
    Refused { sequencer: String, refusal: Refusal },
    #[error("cannot listen for peers on {address}: {cause}; free that port or choose another")]
    Listen { address: SocketAddr, cause: String },
    #[error("{0}")]
    Configuration(String),
    #[error("replication stopped on an internal error, logged above; restart the node")]
    Panicked,
    #[error("the node is shutting down")]
    Stopped,
}

impl ClusterError {
    /// Whether the remedy is a change to the configuration.
    pub fn is_configuration(&self) -> bool {
        match self {
            Self::Refused { refusal, .. } => matches!(
                refusal,
                Refusal::Cluster { .. }
                    | Refusal::Membership { .. }
                    | Refusal::NotSequencer
                    | Refusal::Protocol
                    | Refusal::MainSite
                    | Refusal::Certificate { .. }
            ),
            other => matches!(other, Self::Configuration(_) | Self::ForeignLog(_)),
        }
    }
}

/// Names the file that an I/O error is about.
pub(super) trait AtPath<T> {
    fn at(self, path: &Path) -> Result<T, ClusterError>;
}

impl<T> AtPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, ClusterError> {
        self.map_err(|error| ClusterError::Disk { path: path.to_owned(), cause: error.to_string() })
    }
}

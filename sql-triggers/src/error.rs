//! What can go wrong, with its cause and remedy.

use std::error::Error as _;
use std::io;

use protocols::{NodeId, Position};
use tokio_postgres::error::SqlState;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "cannot connect to PostgreSQL: {}; check that the server runs, and the database's \
         address and login in the configuration",
        describe(.0)
    )]
    Connect(tokio_postgres::Error),
    #[error(
        "the role chorus_applier cannot log in: {}; let pg_hba.conf admit it by password from \
         this host",
        describe(.0)
    )]
    ApplierLogin(tokio_postgres::Error),
    #[error("PostgreSQL: {}", describe(.0))]
    Database(tokio_postgres::Error),
    #[error("the server runs PostgreSQL {0}; pgchorus needs version 15 to 18")]
    Version(i32),
    #[error("the role {0} is not a superuser; name a superuser in the configuration")]
    NotSuperuser(String),
    #[error("the server is a read-only standby; name a primary in the configuration")]
    Standby,
    #[error("the database is not set up; run `pgchorus setup` with this configuration")]
    NotSetUp,
    #[error("the schema {0} exists, but pgchorus did not make it; rename it and run setup again")]
    NameTaken(String),
    #[error(
        "the database was set up in format {found}, and this program uses format {wanted}; run \
         the version of pgchorus that set it up"
    )]
    Format { found: i32, wanted: i32 },
    #[error(
        "the database was set up as node {node} of cluster {cluster}; use that node's \
         configuration, or run `pgchorus teardown` first"
    )]
    OtherNode { cluster: String, node: NodeId },
    #[error(
        "a crash of PostgreSQL emptied unlogged tables that hold rows on the other nodes ({0})"
    )]
    UnloggedRowsLost(String),
    #[error(
        "the writesets from position {from} on cannot be applied: {}",
        describe(.cause)
    )]
    Apply { from: Position, cause: tokio_postgres::Error },
    #[error("backend {0} of PostgreSQL was told to end, and has not; check the server's health")]
    Lingering(i32),
    #[error("cannot read a writeset from the log: {0}")]
    Log(io::Error),
    #[error("malformed {0}; check that all nodes run the same version of pgchorus")]
    Malformed(&'static str),
}

impl Error {
    /// Whether the server is merely away or short of resources, so that `recover` may succeed later.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Connect(error) | Self::ApplierLogin(error) | Self::Database(error) => {
                passes(error)
            }
            Self::Lingering(_) => true,
            _ => false,
        }
    }

    /// Whether the remedy lies in the configuration, or in running `setup`.
    pub fn is_configuration(&self) -> bool {
        match self {
            Self::Connect(error) | Self::ApplierLogin(error) => !passes(error),
            Self::Version(_)
            | Self::NotSuperuser(_)
            | Self::Standby
            | Self::NotSetUp
            | Self::NameTaken(_)
            | Self::Format { .. }
            | Self::OtherNode { .. } => true,
            _ => false,
        }
    }

    /// The server's SQLSTATE, if it reported this error.
    pub fn code(&self) -> Option<&SqlState> {
        match self {
            Self::Database(error) | Self::Apply { cause: error, .. } => error.code(),
            _ => None,
        }
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Database(error)
    }
}

fn passes(error: &tokio_postgres::Error) -> bool {
    match error.code() {
        // Connection exceptions, insufficient resources, and shutdown or start.
        Some(state) => ["08", "53", "57P"].iter().any(|class| state.code().starts_with(class)),
        None => error.is_closed() || error.source().is_some_and(|cause| cause.is::<io::Error>()),
    }
}

/// Leaves out the server's detail and context, which quote rows.
fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(report), _) => {
            let hint = report.hint().map(|hint| format!(" {hint}")).unwrap_or_default();
            format!("{} (SQLSTATE {}){hint}", report.message(), report.code().code())
        }
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

//! What one node, or a command in its name, can ask of another.

use std::time::Duration;

use futures_util::future::join_all;
use protocols::Position;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::Appointment;
use crate::cache::protocol::Call;
use crate::cluster::{Channel, ChannelError, Errand};
use crate::config::{Config, Member};

/// A node that has not reported by then counts as away.
pub const REPORT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
pub struct Opening {
    pub cluster: String,
    pub name: String,
    /// Of the starting data, unless the caller's data is about to be replaced.
    pub fingerprint: Option<[u8; 16]>,
    pub request: Request,
}

impl Opening {
    /// Whether the caller is who it says, and of that cluster.
    pub fn check(&self, cluster: &str, errand: &Errand) -> Answer<()> {
        let never = |cause: &str| Err(Denial::Never(cause.to_owned()));
        if self.cluster != cluster {
            never("it belongs to another cluster; correct `cluster` or its address")
        } else if !errand.may_be(&self.name) {
            never("the caller's certificate was issued for another name")
        } else {
            Ok(())
        }
    }
}

/// Each is answered by one or more values of [`Answer`].
#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    /// Passes on the caller's latest appointment, and asks for a [`Report`].
    Report(Option<Appointment>),
    Admit(Member),
    Remove(String),
    /// A copy of the database. A firm one holds schema changes back, and does not give way to them.
    Copy {
        at_least: Position,
        firm: bool,
    },
    /// The log after that position, or from its start if it does not reach back.
    Log {
        after: Position,
    },
    /// The channels that the caller listens on follow, and whether it wants to know the other's.
    Channels,
    /// The caller is a cache node, and no member.
    Cache(Call),
    /// The node's own part of the status.
    Vitals,
    /// That of all nodes, as this one finds it.
    Status,
    /// Takes a snapshot at the mark with that number, and answers questions about it.
    Verify(u64),
    /// Commits that mark.
    Mark(u64),
    /// Replaces the database with a copy of that node's.
    Repair(String),
}

pub type Answer<T> = Result<T, Denial>;

#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
pub enum Denial {
    #[error(
        "this node was removed from the cluster; to use its host again, join it under a new name"
    )]
    Removed,
    /// Asking again will not help.
    #[error("{0}")]
    Never(String),
    #[error("{0}")]
    NotNow(String),
    #[error("it gave way to a schema change")]
    GaveWay,
}

pub fn not_now(cause: impl std::fmt::Display) -> Denial {
    Denial::NotNow(cause.to_string())
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub condition: Condition,
    /// The end of its log.
    pub received: Position,
    pub applied: Position,
    /// The one that it follows now. No earlier sequencer can add to its log.
    pub appointment: Option<Appointment>,
    pub members: Vec<Member>,
}

/// The state of a node's database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    /// It can be copied.
    Intact,
    LostUnloggedRows,
    Unreachable,
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error(transparent)]
    Channel(#[from] ChannelError),
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error("no answer within {} s", REPORT_TIMEOUT.as_secs())]
    Silent,
}

/// Makes calls in the name of the configured node.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub config: &'a Config,
    pub fingerprint: Option<[u8; 16]>,
}

impl Caller<'_> {
    pub async fn open(self, to: &Member, request: Request) -> Result<Channel, ChannelError> {
        let Self { config, fingerprint } = self;
        let (cluster, name) = (config.cluster.clone(), config.node.name.clone());
        Channel::open(config, to, &Opening { cluster, name, fingerprint, request }).await
    }

    pub async fn ask<T: DeserializeOwned>(
        self,
        to: &Member,
        request: Request,
    ) -> Result<T, CallError> {
        Ok(self.open(to, request).await?.receive::<Answer<T>>().await??)
    }

    /// Asks all other nodes at once.
    pub async fn survey(
        self,
        appointment: Option<&Appointment>,
    ) -> Vec<(Member, Result<Report, CallError>)> {
        let others = self.config.nodes.iter().filter(|node| node.name != self.config.node.name);
        join_all(others.map(|node| async move {
            let report = self.ask(node, Request::Report(appointment.cloned()));
            (node.clone(), timeout(REPORT_TIMEOUT, report).await.unwrap_or(Err(CallError::Silent)))
        }))
        .await
    }

    /// The reports of the nodes that answer. Fails only if one says that this node was removed.
    pub async fn reports(self) -> Result<Vec<(Member, Report)>, Denial> {
        let mut reports = Vec::new();
        for (node, answer) in self.survey(None).await {
            match answer {
                Ok(report) => reports.push((node, report)),
                Err(CallError::Denied(Denial::Removed)) => return Err(Denial::Removed),
                Err(error) => tracing::debug!("no report from {}: {error}", node.name),
            }
        }
        Ok(reports)
    }
}

impl Report {
    /// The greatest appointment that any of them follows.
    pub fn latest_appointment(reports: &[(Member, Self)]) -> Option<&Appointment> {
        let followed = reports.iter().filter_map(|(_, report)| report.appointment.as_ref());
        followed.max_by_key(|it| (Appointment::rank(Some(it)), it.from))
    }
}

#[cfg(test)]
mod tests {
    use protocols::NodeId;

    use super::*;

    /// Changing any of these bytes needs a new version of the peer protocol.
    #[test]
    fn requests_keep_their_encoding() {
        let at = Position::from_raw(5);
        let (name, site, address) = ("n".into(), "s".into(), "a".into());
        let samples: [(_, &[u8]); 12] = [
            (Request::Report(None), b"\0\0"),
            (
                Request::Admit(Member { name, id: NodeId(2), site, address }),
                b"\x01\x01n\x02\x01s\x01a",
            ),
            (Request::Remove("n".into()), b"\x02\x01n"),
            (Request::Copy { at_least: at, firm: true }, b"\x03\x05\x01"),
            (Request::Log { after: at }, b"\x04\x05"),
            (Request::Channels, b"\x05"),
            (Request::Cache(Call::Session), b"\x06\x01"),
            (Request::Vitals, b"\x07"),
            (Request::Status, b"\x08"),
            (Request::Verify(7), b"\x09\x07"),
            (Request::Mark(7), b"\x0a\x07"),
            (Request::Repair("n".into()), b"\x0b\x01n"),
        ];
        for (request, bytes) in samples {
            let opening =
                Opening { cluster: "c".into(), name: "n".into(), fingerprint: None, request };
            assert_eq!(postcard::to_stdvec(&opening).unwrap(), [b"\x01c\x01n\0", bytes].concat());
        }
    }
}

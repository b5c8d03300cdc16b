//! Gives a sequencer every commit that other nodes have: after a promotion, or the loss of its log.

use std::time::Duration;

use bytes::Bytes;
use protocols::{Certified, Position, Tip};
use serde::{Deserialize, Serialize};
use sql_triggers::Change;
use tokio::time::sleep;

use super::{Answer, Appointment, CallError, Caller, Denial, Notes, Report, Request};
use crate::cluster::{Body, Channel, ChannelError, Cluster, ClusterError, Extent, Offline};
use crate::config::{Config, Member};

/// Between surveys, while a node that must be heard is away.
const SURVEY_PAUSE: Duration = Duration::from_millis(200);
/// Fetched entries are flushed when there are this many, or they hold this many bytes.
const GROUP_ENTRIES: usize = 1000;
const GROUP_SIZE: usize = 8 << 20;

/// The answers to [`Request::Log`].
#[derive(Serialize, Deserialize)]
enum Piece {
    Start(Tip),
    /// Part of the next entry's body.
    Chunk(Bytes),
    Entry(Certified),
    End,
}

#[derive(Debug, thiserror::Error)]
pub enum SuccessionError {
    #[error(transparent)]
    Cluster(#[from] ClusterError),
    #[error("it holds other commits than {node} at position {at}")]
    Forked { node: String, at: Position },
    #[error("cannot fetch the log of {node}: {cause}")]
    Fetch { node: String, cause: String },
}

/// A sequencer that is not running yet.
pub struct Successor<'a> {
    /// The one in force.
    pub config: &'a Config,
    pub offline: &'a mut Offline,
    pub fingerprint: [u8; 16],
    /// Its database's position.
    pub database: Position,
}

impl Successor<'_> {
    /// Waits for every node that must be heard, and extends the log to the latest commit that any
    /// of them has. Returns that position.
    pub async fn gather(mut self) -> Result<Position, SuccessionError> {
        let notes = Notes::of(self.config);
        let appointment = notes.appointment()?;
        let reports = self.hear_all(appointment.as_ref()).await;
        let own = self.offline.open(self.fingerprint)?;
        let own_end = own.map(|own| own.tip.position);
        let theirs = reports.iter().flat_map(|(_, report)| [report.received, report.applied]);
        let target = theirs.chain(own_end).fold(self.database, Position::max);
        // From here on, a crash leaves a sequencer that comes back to this.
        self.offline.require(target)?;

        let mut holders = reports.iter().filter(|(_, report)| report.received == target);
        match holders.next() {
            Some((node, _)) if own.is_some_and(|own| own.tip.digest.is_none()) => {
                self.fetch(node, own).await?;
                // The first may have no digest either.
                for (node, _) in holders {
                    let own = self.offline.open(self.fingerprint)?;
                    if own.is_some_and(|own| own.tip.digest.is_some()) {
                        break;
                    }
                    self.fetch(node, own).await?;
                }
            }
            _ if own_end == Some(target) => {}
            Some((node, _)) => self.fetch(node, own).await?,
            // Only a database has got that far. The others will be copied from it.
            None => self.restart(Tip::at(target), own)?,
        }
        if let Some(appointment) = appointment.filter(|it| it.from.is_none()) {
            notes.hear(&Appointment { from: Some(target), ..appointment })?;
        }
        tracing::info!("the sequencer's log now ends at position {target}");
        Ok(target)
    }

    async fn hear_all(&self, appointment: Option<&Appointment>) -> Vec<(Member, Report)> {
        let promotion = appointment.filter(|it| it.from.is_none());
        let mut config = self.config.clone();
        config.nodes.retain(|node| promotion.is_none_or(|it| it.consulted.contains(&node.id)));
        let caller = Caller { config: &config, fingerprint: Some(self.fingerprint) };
        let is_fenced = |report: &Report| {
            Appointment::rank(report.appointment.as_ref()) == Appointment::rank(appointment)
        };
        let mut last_missing = Vec::new();
        loop {
            let (mut reports, mut missing) = (Vec::new(), Vec::new());
            for (node, answer) in caller.survey(appointment).await {
                match answer {
                    Ok(report) if is_fenced(&report) => reports.push((node, report)),
                    _ => missing.push(node.name),
                }
            }
            if missing.is_empty() {
                return reports;
            }
            if missing != last_missing {
                tracing::warn!(
                    "the sequencer is waiting for {}, which may have commits that it lacks; \
                     `pgchorus promote --force` goes on without a node that is gone",
                    missing.join(", ")
                );
                last_missing = missing;
            }
            sleep(SURVEY_PAUSE).await;
        }
    }

    /// A log that could not be read is kept for the operator.
    fn restart(&mut self, base: Tip, own: Option<Extent>) -> Result<(), ClusterError> {
        if own.is_none() {
            self.offline.discard(true)?;
        }
        self.offline.start(self.fingerprint, base)
    }

    async fn fetch(&mut self, from: &Member, own: Option<Extent>) -> Result<(), SuccessionError> {
        let failed = |cause: &dyn std::error::Error| SuccessionError::Fetch {
            node: from.name.clone(),
            cause: cause.to_string(),
        };
        let caller = Caller { config: self.config, fingerprint: Some(self.fingerprint) };
        let after = own.map_or(Position::START, |own| own.tip.position);
        let mut channel =
            caller.open(from, Request::Log { after }).await.map_err(|e| failed(&e))?;
        let (mut body, mut size) = (self.offline.body(), 0);
        let mut group: Vec<(Certified, Body)> = Vec::new();
        loop {
            match next_piece(&mut channel).await.map_err(|error| failed(&error))? {
                Piece::Start(start) => match own.map(|own| own.tip) {
                    Some(tip) if tip.contradicts(start) => {
                        return Err(SuccessionError::Forked { node: from.name.clone(), at: after });
                    }
                    // A log without a digest is empty, so it loses nothing by taking theirs.
                    Some(tip) if tip.position == start.position && tip.digest.is_some() => {}
                    _ => self.restart(start, own)?,
                },
                Piece::Chunk(chunk) => {
                    size += chunk.len();
                    body.push(chunk).await.map_err(|error| failed(&error))?;
                }
                Piece::Entry(certified) => {
                    size += size_of_val(certified.keys.as_slice());
                    let whole = std::mem::replace(&mut body, self.offline.body()).finish().await;
                    group.push((certified, whole.map_err(|error| failed(&error))?));
                    if group.len() >= GROUP_ENTRIES || size >= GROUP_SIZE {
                        self.offline.append(std::mem::take(&mut group))?;
                        size = 0;
                    }
                }
                Piece::End => return Ok(self.offline.append(group)?),
            }
        }
    }
}

async fn next_piece(channel: &mut Channel) -> Result<Piece, CallError> {
    Ok(channel.receive::<Answer<Piece>>().await??)
}

/// Answers [`Request::Log`].
pub async fn send_log(
    cluster: &Cluster,
    after: Position,
    channel: &mut Channel,
) -> Result<(), CallError> {
    let unreadable = |error: &dyn std::error::Error| Denial::NotNow(error.to_string());
    let end = cluster.received();
    let mut sent = after.max(cluster.base()).min(end);
    let mut reader = cluster.read(sent);
    send(channel, Piece::Start(cluster.tip_at(sent).await.map_err(|error| unreadable(&error))?))
        .await?;
    while sent < end {
        for entry in reader.next().await.map_err(|error| unreadable(&error))? {
            for index in 0..entry.chunks() {
                send(channel, Piece::Chunk(entry.chunk(index).await.map_err(|e| unreadable(&e))?))
                    .await?;
            }
            send(channel, Piece::Entry(entry.certified().clone())).await?;
            sent = entry.position;
        }
    }
    Ok(send(channel, Piece::End).await?)
}

async fn send(channel: &mut Channel, piece: Piece) -> Result<(), ChannelError> {
    channel.send(&Answer::Ok(piece)).await
}

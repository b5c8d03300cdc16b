//! Runs the follower's state machine: holds this node's requests, and keeps a link to send them on.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use protocols::peer::{self, DecodeError, Hello, Message, Refusal};
use protocols::{Position, Tip, seq};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::body::Chunks;
use super::error::ClusterError;
use super::link::{self, Inbound, LinkError, Outbound, in_time};
use super::{Shared, lock, uplink};
use crate::config::Member;
use crate::tls;

/// The pause before dialling again doubles from the first of these up to the second.
const FIRST_REDIAL: Duration = Duration::from_millis(10);
const LONGEST_REDIAL: Duration = Duration::from_millis(200);

pub(super) struct Follower {
    pub shared: Arc<Shared>,
    pub upstream: Member,
    machine: Mutex<seq::Follower<Chunks>>,
    /// Wakes the link when the machine has something to send.
    pub has_outgoing: Notify,
    /// While there is no link, when the sequencer was last heard.
    cut_off_since: Mutex<Option<Instant>>,
}

impl Follower {
    pub fn new(shared: Arc<Shared>, upstream: Member, tip: Tip) -> Self {
        Self {
            shared,
            upstream,
            machine: Mutex::new(seq::Follower::new(tip)),
            has_outgoing: Notify::new(),
            cut_off_since: Mutex::new(Some(Instant::now())),
        }
    }

    /// Feeds the machine an event.
    pub fn step<T>(&self, event: impl FnOnce(&mut seq::Follower<Chunks>) -> T) -> T {
        let mut machine = lock(&self.machine);
        let had_outgoing = machine.has_outgoing();
        let result = event(&mut machine);
        let wake = !had_outgoing && machine.has_outgoing();
        drop(machine);
        if wake {
            self.has_outgoing.notify_one();
        }
        result
    }

    pub fn cut_off_since(&self) -> Option<Instant> {
        *lock(&self.cut_off_since)
    }

    /// Makes one link after another, and returns only if the node must stop.
    pub async fn run(&self) -> ClusterError {
        let Member { name, address, .. } = &self.upstream;
        let refused = |refusal| ClusterError::Refused { sequencer: name.clone(), refusal };
        let (mut pause, mut last_complaint) = (FIRST_REDIAL, String::new());
        loop {
            let ended = match self.dial().await {
                Err(error) => Err(error),
                Ok((head, inbound, outbound)) => {
                    tracing::info!("following the sequencer {name} at {address}");
                    last_complaint.clear();
                    let began = Instant::now();
                    let ended = self.follow(head, inbound, outbound).await;
                    if began.elapsed() > LONGEST_REDIAL {
                        pause = FIRST_REDIAL;
                    }
                    ended
                }
            };
            let complaint = match ended {
                Ok(()) => continue,
                Err(LinkError::Fatal(error)) => return error,
                Err(LinkError::Refused(refusal)) => return refused(refusal),
                Err(LinkError::Decode(DecodeError::Version(sequencer))) => {
                    return refused(Refusal::Version { follower: peer::VERSION, sequencer });
                }
                Err(error) => error.to_string(),
            };
            if complaint != last_complaint {
                tracing::warn!(
                    "no link to the sequencer {name} at {address}: {complaint}; writes wait until \
                     it runs and both nodes have the same peer TLS settings"
                );
                last_complaint = complaint;
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(LONGEST_REDIAL);
        }
    }

    async fn dial(&self) -> Result<(Position, Inbound, Outbound), LinkError> {
        let (mut inbound, mut outbound) =
            link::split(self.connect().await?, self.shared.metrics.clone());
        let config = &self.shared.config;
        let hello = Hello {
            cluster: config.cluster.clone(),
            fingerprint: self.shared.fingerprint,
            node: config.node.id,
            name: config.node.name.clone(),
            to: self.upstream.id,
            tip: self.step(|machine| machine.tip()),
            applied: self.shared.applied_at_start,
        };
        in_time(outbound.send(&Message::Hello(hello))).await?;
        match inbound.greeting().await? {
            Message::Welcome { head } => Ok((head, inbound, outbound)),
            Message::Refuse(refusal) => Err(refusal.into()),
            _ => Err(LinkError::Protocol("its first message is not a welcome")),
        }
    }

    async fn connect(&self) -> Result<Box<dyn link::Socket>, LinkError> {
        let socket = in_time(TcpStream::connect(&self.upstream.address)).await?;
        socket.set_nodelay(true)?;
        let Some(peers) = &self.shared.tls else { return Ok(Box::new(socket)) };
        let name = tls::node_name(&self.upstream.name).ok_or_else(|| {
            ClusterError::Configuration(format!(
                "no certificate can name the node {:?}; give nodes names that are valid in DNS",
                self.upstream.name
            ))
        })?;
        Ok(Box::new(in_time(peers.connector.connect(name, socket)).await?))
    }

    async fn follow(
        &self,
        head: Position,
        mut inbound: Inbound,
        outbound: Outbound,
    ) -> Result<(), LinkError> {
        *lock(&self.cut_off_since) = None;
        self.step(|machine| machine.connected(head));
        let ended = uplink::run(self, &mut inbound, outbound).await;
        self.step(seq::Follower::disconnected);
        *lock(&self.cut_off_since) = Some(inbound.heard());
        ended
    }
}

//! Runs the follower's state machine: holds this node's requests, and keeps a link to send them on.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use protocols::peer::{Message, Refusal};
use protocols::{Certified, History, Position, Tip, seq};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::body::Chunks;
use super::entry::Entry;
use super::error::ClusterError;
use super::link::{Inbound, LinkError, Outbound};
use super::{Shared, dial, lock, uplink};
use crate::config::Member;

/// The pause before dialling again doubles from the first of these up to the second.
const FIRST_REDIAL: Duration = Duration::from_millis(10);
const LONGEST_REDIAL: Duration = Duration::from_millis(200);

pub(super) struct Follower {
    pub shared: Arc<Shared>,
    machine: Mutex<seq::Follower<Chunks>>,
    /// Under HYBRID, where any node may come to lead or to relay.
    history: Option<Mutex<History>>,
    /// Wakes the link when the machine has something to send.
    pub has_outgoing: Notify,
    /// While there is no link, when the sequencer was last heard.
    cut_off_since: Mutex<Option<Instant>>,
}

impl Follower {
    pub fn new(shared: Arc<Shared>, tip: Tip, history: Option<History>) -> Self {
        Self {
            shared,
            history: history.map(Mutex::new),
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

    pub fn tip(&self) -> Tip {
        self.step(|machine| machine.tip())
    }

    pub fn history<T>(&self, look: impl FnOnce(&History) -> T) -> Option<T> {
        self.history.as_ref().map(|history| look(&lock(history)))
    }

    /// Lets a reign of this node go on from the true digest, though its log has none.
    pub fn learn(&self, tip: Tip) {
        if let Some(history) = &self.history {
            lock(history).learn(tip);
        }
    }

    /// Takes the next entry into the log, and tells its session.
    pub async fn accept(&self, certified: Certified, body: Chunks) -> Result<(), Refusal> {
        self.shared.log.room().await;
        self.accept_now(certified, body)
    }

    /// [`Self::accept`], for a caller that has waited for room in the log.
    pub fn accept_now(&self, certified: Certified, body: Chunks) -> Result<(), Refusal> {
        let entry = Entry::new(certified, body);
        self.step(|machine| {
            // A voter can get an entry both from Raft and from another voter's log.
            if self.history.is_some() && entry.position <= machine.tip().position {
                return Ok(());
            }
            machine.entry(entry.certified()).map_err(|it| Refusal::Forked { at: it.after })?;
            if let Some(history) = &self.history {
                lock(history).record(entry.certified());
            }
            self.shared.log.append(entry.clone());
            if entry.id.node == self.shared.config.node.id {
                self.shared.replies.committed(&entry);
            }
            Ok(())
        })
    }

    /// Under SEQ, makes one link after another, and returns only if the node must stop.
    pub async fn run(&self, sequencer: &Member) -> ClusterError {
        let Member { name, address, .. } = sequencer;
        let refused = |refusal| ClusterError::Refused { sequencer: name.clone(), refusal };
        let (mut pause, mut last_complaint) = (FIRST_REDIAL, String::new());
        loop {
            let ended = match self.dial(sequencer).await {
                Err(error) => Err(error),
                Ok((head, inbound, outbound)) => {
                    tracing::info!("following the sequencer {name} at {address}");
                    last_complaint.clear();
                    let began = Instant::now();
                    let ended = self.follow(sequencer, head, true, inbound, outbound).await;
                    if began.elapsed() > LONGEST_REDIAL {
                        pause = FIRST_REDIAL;
                    }
                    ended
                }
            };
            let complaint = match ended {
                Ok(()) => continue,
                Err(LinkError::Fatal(error)) => return error,
                Err(error) => match error.refusal() {
                    Some(refusal) => return refused(refusal),
                    None => error.to_string(),
                },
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

    async fn dial(&self, sequencer: &Member) -> Result<(Position, Inbound, Outbound), LinkError> {
        let hello = Message::Hello(dial::hello(&self.shared, sequencer.id, self.tip()));
        match dial::open(&self.shared, sequencer, &hello).await? {
            (Message::Welcome { head }, inbound, outbound) => Ok((head, inbound, outbound)),
            _ => Err(LinkError::Protocol("its first message is not a welcome")),
        }
    }

    /// Uses a link that was accepted at `head`, until it fails or the future is dropped.
    pub async fn follow(
        &self,
        via: &Member,
        head: Position,
        with_entries: bool,
        inbound: Inbound,
        outbound: Outbound,
    ) -> Result<(), LinkError> {
        *lock(&self.cut_off_since) = None;
        self.step(|machine| machine.connected(head));
        let mut linked = Linked { follower: self, inbound };
        let is_far = via.site != self.shared.config.node.site;
        uplink::run(self, with_entries, is_far, &mut linked.inbound, outbound).await
    }
}

/// Tells the machine that its link has ended, however it did.
struct Linked<'a> {
    follower: &'a Follower,
    inbound: Inbound,
}

impl Drop for Linked<'_> {
    fn drop(&mut self) {
        self.follower.step(seq::Follower::disconnected);
        *lock(&self.follower.cut_off_since) = Some(self.inbound.heard());
    }
}

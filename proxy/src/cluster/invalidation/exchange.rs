//! The links between the members of a view: one in each direction, made once. If one ends, so
//! does the view.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use protocols::invalidation::Signal;
use protocols::peer::{Message, Payload, Purpose};
use protocols::{NodeId, Position};
use tokio::task::JoinSet;
use tokio::time::{sleep_until, timeout};

use super::outboxes::Outbox;
use super::{Invalidation, Phase};
use crate::cluster::body::{BodyBuilder, Chunks};
use crate::cluster::link::{Inbound, LinkError, Outbound};
use crate::cluster::{dial, lock};

/// How long a link waits for this node to enter its view. The steward gives up sooner.
const ENTRY_TIMEOUT: Duration = Duration::from_secs(10);

impl Invalidation {
    pub(super) async fn keep_links(self: &Arc<Self>) -> Infallible {
        loop {
            self.until(|phase| !phase.is_sealed).await;
            let (view, outboxes) = {
                let mut state = lock(&self.state);
                (state.node.member.view(), std::mem::take(&mut state.outboxes.unlinked))
            };
            let mut links = JoinSet::new();
            for (peer, outbox) in outboxes {
                let this = self.clone();
                links.spawn(async move {
                    let ended = this.speak(peer, view, outbox).await;
                    this.lose_link(peer, view, &ended);
                });
            }
            self.until(|phase| is_over(phase, view)).await;
        }
    }

    /// Takes in another member's messages, until the link or the view ends.
    pub async fn listen(
        &self,
        peer: NodeId,
        view: u64,
        inbound: &mut Inbound,
    ) -> Result<(), LinkError> {
        let entered = timeout(ENTRY_TIMEOUT, self.until(|phase| phase.view >= view)).await;
        entered.map_err(|_| LinkError::Unavailable)?;
        let ended = tokio::select! {
            biased;
            _ = self.until(|phase| is_over(phase, view)) => return Ok(()),
            ended = self.receive(peer, view, inbound) => ended,
        };
        self.lose_link(peer, view, &ended);
        ended
    }

    fn lose_link(&self, peer: NodeId, view: u64, ended: &Result<(), LinkError>) {
        self.step(|node| {
            if node.member.view() == view && !node.member.is_sealed() {
                if let Err(error) = ended {
                    tracing::info!("lost the link with node {peer}: {error}");
                }
                node.member.seal();
            }
        });
    }

    async fn speak(&self, peer: NodeId, view: u64, mut outbox: Outbox) -> Result<(), LinkError> {
        let peer = self.shared().member(peer).ok_or(LinkError::Unavailable)?;
        let (_, _inbound, mut out) =
            dial::call(self.shared(), &peer, self.follower.tip(), Purpose::Exchange(view)).await?;
        let beat = sleep_until(out.next_beat());
        tokio::pin!(beat);
        loop {
            tokio::select! {
                signal = outbox.recv() => {
                    let Some(signal) = signal else { return Ok(()) };
                    put(&mut out, signal).await?;
                    while let Ok(signal) = outbox.try_recv() {
                        put(&mut out, signal).await?;
                    }
                }
                () = &mut beat => {
                    out.beat(Position::default).await?;
                    beat.as_mut().reset(out.next_beat());
                }
            }
            out.flush().await?;
        }
    }

    async fn receive(
        &self,
        peer: NodeId,
        view: u64,
        inbound: &mut Inbound,
    ) -> Result<(), LinkError> {
        let (shared, mut download) = (self.shared(), None);
        loop {
            let signal = match inbound.message().await? {
                Message::Heartbeat { .. } => continue,
                Message::Block { data, ends_chunk, .. } => {
                    let body = download.get_or_insert_with(|| shared.certified_body());
                    body.push_block(data, ends_chunk).await.map_err(|e| shared.cannot_spool(&e))?;
                    continue;
                }
                Message::Note(note) => Signal::Note(note),
                Message::Inv(mut inv) => {
                    let payload = std::mem::replace(&mut inv.submission.body, Payload::Blocks);
                    let body = self.body(payload, download.take()).await?;
                    shared.log.room().await;
                    Signal::Inv(Arc::new(inv.with_body(body)))
                }
                _ => return Err(LinkError::Protocol("a message that no member sends")),
            };
            self.step(|node| {
                if node.member.view() == view {
                    node.member.receive(peer, signal);
                }
            });
        }
    }

    async fn body(
        &self,
        payload: Payload,
        download: Option<BodyBuilder>,
    ) -> Result<Chunks, LinkError> {
        match (payload, download) {
            (Payload::Inline(chunks), None) => Ok(Chunks::Inline(chunks)),
            (Payload::Blocks, Some(body)) => {
                Ok(body.finish().await.map_err(|error| self.shared().cannot_spool(&error))?.0)
            }
            _ => Err(LinkError::Protocol("a request without its body")),
        }
    }
}

fn is_over(phase: &Phase, view: u64) -> bool {
    phase.is_sealed || phase.view != view
}

async fn put(out: &mut Outbound, signal: Signal<Chunks>) -> Result<(), LinkError> {
    let inv = match signal {
        Signal::Note(note) => return out.put(&Message::Note(note)).await,
        Signal::Inv(inv) => inv,
    };
    let payload = match &inv.submission.body {
        Chunks::Inline(chunks) => Payload::Inline(chunks.clone()),
        Chunks::Spooled(spool) => {
            for index in 0..spool.blocks().len() {
                out.put_block(inv.submission.id, spool, index).await?;
            }
            Payload::Blocks
        }
    };
    out.put(&Message::Inv(inv.with_body(payload))).await
}

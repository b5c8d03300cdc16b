//! A follower's end of an accepted link: sends its requests and takes in the stream.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use protocols::peer::{Message, Payload};
use protocols::seq::{self, Outgoing};
use protocols::{Reply, Submission, TxnId};
use tokio::time::sleep_until;

use super::body::{BodyBuilder, Chunks};
use super::downlink::MAX_UPLOADS;
use super::follower::Follower;
use super::link::{Inbound, LinkError, Outbound};
use super::lock;
use super::spool::Spool;

/// Runs until the link fails.
pub(super) async fn run(
    follower: &Follower,
    with_entries: bool,
    is_far: bool,
    inbound: &mut Inbound,
    outbound: Outbound,
) -> Result<(), LinkError> {
    let uplink = Uplink { follower, with_entries, is_far, uploaded: Mutex::default() };
    tokio::select! {
        ended = uplink.receive(inbound) => ended,
        ended = uplink.send(outbound) => ended,
    }
}

/// Takes in a stream and sends nothing, until the link fails.
pub(super) async fn listen(follower: &Follower, inbound: &mut Inbound) -> Result<(), LinkError> {
    let uplink = Uplink { follower, with_entries: true, is_far: false, uploaded: Mutex::default() };
    uplink.receive(inbound).await
}

struct Uplink<'a> {
    follower: &'a Follower,
    with_entries: bool,
    /// The other end is in another site.
    is_far: bool,
    /// Large bodies sent on this link, kept until their verdicts because they do not come back.
    uploaded: Mutex<HashMap<TxnId, Arc<Spool>>>,
}

struct Upload {
    submission: Submission<Payload>,
    spool: Arc<Spool>,
    blocks_sent: usize,
}

impl Uplink<'_> {
    async fn send(&self, mut out: Outbound) -> Result<(), LinkError> {
        let mut uploads = VecDeque::new();
        let beat = sleep_until(out.next_beat());
        tokio::pin!(beat);
        loop {
            while let Some(outgoing) = self.follower.step(seq::Follower::next_outgoing) {
                match outgoing {
                    Outgoing::Request(request) => out.put(&Message::Request(request)).await?,
                    Outgoing::Submission(submission) => match submission.body.clone() {
                        Chunks::Inline(chunks) => {
                            let submission = submission.with_body(Payload::Inline(chunks));
                            out.put(&Message::Submit(submission)).await?;
                        }
                        Chunks::Spooled(spool) => {
                            let submission = submission.with_body(Payload::Blocks);
                            uploads.push_back(Upload { submission, spool, blocks_sent: 0 });
                        }
                    },
                }
            }
            out.beat(|| self.follower.shared.log.flushed_here()).await?;
            out.flush().await?;
            if let Some(upload) = uploads.pop_front() {
                if let Some(unfinished) = self.advance(upload, &mut out).await? {
                    // Only the first few take turns; the rest have not begun.
                    uploads.insert(uploads.len().min(MAX_UPLOADS - 1), unfinished);
                }
                continue;
            }
            if beat.deadline() != out.next_beat() {
                beat.as_mut().reset(out.next_beat());
            }
            tokio::select! {
                () = self.follower.has_outgoing.notified() => {}
                () = &mut beat => {}
            }
        }
    }

    /// Sends an upload's next block, or its submission after the last one.
    async fn advance(
        &self,
        upload: Upload,
        out: &mut Outbound,
    ) -> Result<Option<Upload>, LinkError> {
        let Upload { submission, spool, blocks_sent } = upload;
        if blocks_sent < spool.blocks().len() {
            out.put_block(submission.id, &spool, blocks_sent).await?;
            return Ok(Some(Upload { submission, spool, blocks_sent: blocks_sent + 1 }));
        }
        if self.with_entries {
            lock(&self.uploaded).insert(submission.id, spool);
        }
        out.put(&Message::Submit(submission)).await?;
        Ok(None)
    }

    async fn receive(&self, inbound: &mut Inbound) -> Result<(), LinkError> {
        let shared = &self.follower.shared;
        let mut download = None;
        loop {
            match inbound.message().await? {
                Message::Entry(certified, payload) => {
                    let body = self.body(certified.id, payload, download.take()).await?;
                    shared.metrics.entries_from_other_sites.inc_by(self.is_far.into());
                    self.follower.accept(certified, body).await?;
                }
                Message::Block { id, data, ends_chunk } => {
                    let (_, builder) =
                        download.get_or_insert_with(|| (id, shared.certified_body()));
                    builder
                        .push_block(data, ends_chunk)
                        .await
                        .map_err(|e| shared.cannot_spool(&e))?;
                }
                Message::Reply(reply) => {
                    if let Reply::Verdict(id, _) = reply {
                        lock(&self.uploaded).remove(&id);
                    }
                    self.follower.step(|machine| machine.reply(reply));
                    shared.replies.deliver(reply);
                }
                Message::Heartbeat { flushed } => shared.log.set_flushed_by_all(flushed),
                Message::Refuse(refusal) => return Err(refusal.into()),
                _ => return Err(LinkError::Protocol("the sequencer sent a follower's message")),
            }
        }
    }

    async fn body(
        &self,
        id: TxnId,
        payload: Payload,
        download: Option<(TxnId, BodyBuilder)>,
    ) -> Result<Chunks, LinkError> {
        let own = lock(&self.uploaded).remove(&id);
        match (payload, download, own) {
            (Payload::Inline(chunks), None, _) => Ok(Chunks::Inline(chunks)),
            (Payload::Yours, None, Some(spool)) => Ok(Chunks::Spooled(spool)),
            (Payload::Blocks, Some((of, builder)), _) if of == id => Ok(builder
                .finish()
                .await
                .map_err(|error| self.follower.shared.cannot_spool(&error))?
                .0),
            _ => Err(LinkError::Protocol("an entry without its body")),
        }
    }
}

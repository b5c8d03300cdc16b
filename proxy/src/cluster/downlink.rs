//! The sequencer's end of an accepted link: takes in a follower's requests and feeds it the log.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use protocols::hybrid::Reign;
use protocols::peer::{Hello, Message, Payload};
use protocols::seq::Link;
use protocols::{Submission, TxnId};
use tokio::task::JoinSet;

use super::body::{BodyBuilder, BodyError, Chunks};
use super::feed::Feed;
use super::link::{Inbound, LinkError, Outbound};
use super::lock;
use super::sequencer::Sequencer;

/// Large bodies that one link may carry at a time, block by block in turn.
pub(super) const MAX_UPLOADS: usize = 8;

/// What sets a link to an elected sequencer apart.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub reign: Option<Reign>,
    pub with_entries: bool,
}

/// Runs until the link fails.
pub(super) async fn run(
    sequencer: &Arc<Sequencer>,
    hello: &Hello,
    Terms { reign, with_entries }: Terms,
    inbound: &mut Inbound,
    out: &mut Outbound,
) -> Result<(), LinkError> {
    let (link, head, replies) = sequencer.connect(hello.node);
    let uploaded = Mutex::default();
    let mut intake = Intake {
        sequencer,
        link,
        uploads: HashMap::new(),
        uploaded: with_entries.then_some(&uploaded),
        syncing: JoinSet::new(),
    };
    out.send(&reign.map_or(Message::Welcome { head }, |reign| Message::Admit { head, reign }))
        .await?;
    let feed = Feed { log: &sequencer.shared.log, out, replies, uploaded: &uploaded };
    tokio::select! {
        ended = intake.run(inbound) => ended,
        ended = feed.run(with_entries.then_some(hello.tip.position)) => ended,
    }
}

struct Intake<'a> {
    sequencer: &'a Arc<Sequencer>,
    link: Link,
    /// An upload that failed is kept as its error until its submission comes to be answered.
    uploads: HashMap<TxnId, Result<BodyBuilder, BodyError>>,
    uploaded: Option<&'a Mutex<HashSet<TxnId>>>,
    /// Large submissions, which wait for the disk without holding up the link.
    syncing: JoinSet<()>,
}

impl Intake<'_> {
    async fn run(&mut self, inbound: &mut Inbound) -> Result<(), LinkError> {
        loop {
            match inbound.message().await? {
                Message::Submit(submission) => self.submit(submission).await?,
                Message::Block { id, data, ends_chunk } => self.block(id, data, ends_chunk).await?,
                Message::Request(request) => {
                    self.sequencer.ready().await;
                    self.sequencer.request(self.link, request);
                }
                Message::Heartbeat { flushed } => self.sequencer.flushed(self.link.node(), flushed),
                _ => return Err(LinkError::Protocol("a follower sent a sequencer's message")),
            }
        }
    }

    async fn submit(&mut self, mut submission: Submission<Payload>) -> Result<(), LinkError> {
        if submission.id.node != self.link.node() {
            return Err(LinkError::Protocol("a submission in another node's name"));
        }
        if let Payload::Inline(chunks) = std::mem::replace(&mut submission.body, Payload::Blocks) {
            self.sequencer.submit(self.link, submission.with_body(Chunks::Inline(chunks))).await;
            return Ok(());
        }
        let upload = self.uploads.remove(&submission.id);
        let upload = upload.ok_or(LinkError::Protocol("a submission without its body"))?;
        match async { upload?.finish().await }.await {
            Err(error) => self.sequencer.discard(self.link, submission.with_body(()), &error),
            Ok(body) => {
                if let Some(uploaded) = self.uploaded {
                    lock(uploaded).insert(submission.id);
                }
                while self.syncing.try_join_next().is_some() {}
                if self.syncing.len() >= MAX_UPLOADS {
                    self.syncing.join_next().await;
                }
                let (sequencer, link) = (self.sequencer.clone(), self.link);
                let submission = submission.with_body(body.0);
                self.syncing.spawn(async move { sequencer.submit(link, submission).await });
            }
        }
        Ok(())
    }

    async fn block(&mut self, id: TxnId, data: Bytes, ends_chunk: bool) -> Result<(), LinkError> {
        if self.uploads.len() >= MAX_UPLOADS && !self.uploads.contains_key(&id) {
            return Err(LinkError::Protocol("too many uploads at once"));
        }
        let upload = self.uploads.entry(id).or_insert_with(|| Ok(self.sequencer.shared.body()));
        if let Ok(builder) = upload
            && let Err(error) = builder.push_block(data, ends_chunk).await
        {
            *upload = Err(error);
        }
        Ok(())
    }
}

impl Drop for Intake<'_> {
    fn drop(&mut self) {
        self.sequencer.disconnect(self.link);
    }
}

//! Serves the links that other nodes make to this one, as leader, relay or voter.

use std::sync::Mutex;

use protocols::peer::{Hello, Message, Payload, Purpose, Refusal};
use protocols::{Position, Reply};
use tokio::sync::mpsc;

use super::Hybrid;
use crate::cluster::feed::Feed;
use crate::cluster::link::{Inbound, LinkError, Outbound, in_time};
use crate::cluster::listener::{check_identity, check_prefix};
use crate::cluster::{dial, downlink};

/// Replies that may wait at a relay for one node. Past that, the relay stops reading for it.
const UNREAD_REPLIES: usize = 1024;

impl Hybrid {
    /// Runs until the link fails. The caller is known to be who `hello` says.
    pub async fn serve(
        &self,
        hello: &Hello,
        purpose: Purpose,
        inbound: &mut Inbound,
        out: &mut Outbound,
    ) -> Result<(), LinkError> {
        match (purpose, &self.voter) {
            (Purpose::Watch, _) => self.be_watched(inbound, out).await,
            (Purpose::Consensus, Some(voter)) => {
                out.send(&Message::Standing(self.standing())).await?;
                voter.consensus.serve(inbound, out).await
            }
            (Purpose::Fetch, _) => {
                check_prefix(hello.tip, self.shared()).await?;
                out.send(&Message::Standing(self.standing())).await?;
                let (_no_replies, replies) = mpsc::channel(1);
                self.feed(hello.tip.position, replies, out).await
            }
            (Purpose::Exchange(view), _) => {
                let invalidation = self.invalidation.as_ref().ok_or(Refusal::Protocol)?;
                out.send(&Message::Standing(self.standing())).await?;
                invalidation.listen(hello.node, view, inbound).await
            }
            (Purpose::Steward, _) => self.be_polled(hello.node, inbound, out).await,
            (Purpose::Commit { with_entries }, Some(_)) => {
                self.lead(hello, with_entries, inbound, out).await
            }
            (Purpose::Commit { .. }, None) => self.relay(hello, inbound, out).await,
            (Purpose::CommitFor(mate), Some(_)) => {
                let mate = Hello { to: self.id(), ..*mate };
                check_identity(&mate, &None, self.shared())?;
                self.lead(&mate, false, inbound, out).await
            }
            (Purpose::Consensus | Purpose::CommitFor(_), None) => Err(Refusal::MainSite.into()),
        }
    }

    /// Makes a link to this node's sequencer, for as long as its reign lasts.
    pub(super) async fn lead(
        &self,
        hello: &Hello,
        with_entries: bool,
        inbound: &mut Inbound,
        out: &mut Outbound,
    ) -> Result<(), LinkError> {
        let (reign, sequencer) =
            self.view.borrow().reigning.clone().ok_or(LinkError::Unavailable)?;
        let serve = async {
            // Under invalidation the leader's log is no further than any other.
            if self.invalidation.is_none() {
                self.check_not_ahead(hello.tip.position.max(hello.applied)).await?;
                match check_prefix(hello.tip, self.shared()).await {
                    // The log that it does read from may reach further back.
                    Err(LinkError::Refused(Refusal::Purged { .. })) if !with_entries => {}
                    checked => checked?,
                }
            }
            let terms = downlink::Terms { reign: Some(reign), with_entries };
            downlink::run(&sequencer, hello, terms, inbound, out).await
        };
        tokio::select! {
            ended = serve => ended,
            () = self.until(|view| view.reigning.as_ref().is_none_or(|(now, _)| *now != reign)) => {
                Err(LinkError::Unavailable)
            }
        }
    }

    /// A caller can hear of a commit just before the leader applies it, or from a later leader.
    async fn check_not_ahead(&self, known: Position) -> Result<(), LinkError> {
        let log = &self.shared().log;
        if let Some(voter) = self.voter.as_ref().filter(|_| known > log.end()) {
            voter.consensus.linearize().await;
        }
        if known > log.end() { Err(Refusal::Forked { at: known }.into()) } else { Ok(()) }
    }

    /// Passes a site mate's requests to the leader on a link of their own, which carries no
    /// entries: those come from this node's log. The leader thus fences the mate as under SEQ.
    async fn relay(
        &self,
        mate: &Hello,
        inbound: &mut Inbound,
        out: &mut Outbound,
    ) -> Result<(), LinkError> {
        let _counted = Relayed::new(self);
        let leader = self.surroundings().leader().and_then(|it| self.shared().member(it.via));
        let (leader, tip) = (leader.ok_or(LinkError::Unavailable)?, self.follower.tip());
        let purpose = Purpose::CommitFor(Box::new(mate.clone()));
        let (admit, mut from_leader, mut to_leader) =
            dial::call(self.shared(), &leader, tip, purpose).await?;
        in_time(out.send(&admit)).await?;

        let (to_mate, replies) = mpsc::channel(UNREAD_REPLIES);
        let pass_down = async {
            loop {
                if let Message::Reply(reply) = from_leader.message().await? {
                    to_mate.send(reply).await.map_err(|_| LinkError::Dropped)?;
                }
            }
        };
        let pass_up = async {
            loop {
                let mut message = inbound.message().await?;
                match self.screen(&mut message) {
                    Some(loss) => to_mate.send(loss).await.map_err(|_| LinkError::Dropped)?,
                    None => to_leader.send(&message).await?,
                }
            }
        };
        tokio::select! {
            ended = pass_up => ended,
            ended = pass_down => ended,
            ended = self.feed(mate.tip.position, replies, out) => ended,
        }
    }

    /// The answer to a submission that has already lost.
    fn screen(&self, message: &mut Message) -> Option<Reply> {
        let Message::Submit(submission) = message else { return None };
        // The leader has a large body by now, and lets go of it only when the submission comes.
        let is_inline = matches!(submission.body, Payload::Inline(_));
        let verdict = self.follower.history(|it| it.screen(submission))?.filter(|_| is_inline)?;
        self.shared().metrics.relay_conflicts.inc();
        Some(Reply::Verdict(submission.id, verdict))
    }

    async fn feed(
        &self,
        after: Position,
        replies: mpsc::Receiver<Reply>,
        out: &mut Outbound,
    ) -> Result<(), LinkError> {
        let uploaded = Mutex::default();
        Feed { log: &self.shared().log, out, replies, uploaded: &uploaded }.run(Some(after)).await
    }
}

/// Counts a link through this relay while it lasts.
struct Relayed<'a>(&'a Hybrid);

impl<'a> Relayed<'a> {
    fn new(node: &'a Hybrid) -> Self {
        node.view.send_modify(|view| view.relayed += 1);
        Self(node)
    }
}

impl Drop for Relayed<'_> {
    fn drop(&mut self) {
        self.0.view.send_modify(|view| view.relayed -= 1);
    }
}

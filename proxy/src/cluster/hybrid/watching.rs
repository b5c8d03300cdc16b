//! Every node hears the standing of the voters and of its own site, as soon as it changes.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use protocols::hybrid::Standing;
use protocols::peer::{Message, Purpose, Refusal};
use protocols::{NodeId, Position};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Hybrid;
use crate::cluster::dial;
use crate::cluster::error::ClusterError;
use crate::cluster::link::{HEARTBEAT, Inbound, LinkError, Outbound, SILENCE};
use crate::config::Member;

/// How often peers that are not being watched are dialled.
const REDIAL: Duration = Duration::from_millis(100);
/// A relay that is silent for this long is replaced.
const MATE_SILENCE: Duration = Duration::from_millis(1500);
/// How long a starting node waits to hear its peers before it picks a route without them.
const FIRST_LOOK: Duration = Duration::from_secs(1);

impl Hybrid {
    /// Returns only once most voters refuse this node. One that alone does may be the wrong one.
    pub(super) async fn watch_peers(self: &Arc<Self>) -> ClusterError {
        let began = Instant::now();
        let (mut watches, mut watched) = (JoinSet::new(), BTreeSet::new());
        let mut endings = BTreeMap::<NodeId, LinkError>::new();
        let mut complaints = HashMap::new();
        loop {
            while let Some(ended) = watches.try_join_next() {
                let Ok((peer, error)): Result<(Member, LinkError), _> = ended else {
                    return ClusterError::Panicked;
                };
                let (Member { id, name, address, .. }, text) = (peer, error.to_string());
                if complaints.insert(id, text.clone()).as_ref() != Some(&text) {
                    tracing::warn!("no link to {name} at {address}: {text}");
                }
                watched.remove(&id);
                endings.insert(id, error);
            }
            let heard: Vec<_> = self.view.borrow().peers.keys().copied().collect();
            endings.retain(|id, _| !heard.contains(id));
            complaints.retain(|id, _| !heard.contains(id));
            if let Some((voter, refusal)) = self.refusal_by_most(&endings) {
                return self.refused_by(voter, refusal);
            }
            let peers = self.peers();
            let is_tried = |it: &Member| heard.contains(&it.id) || endings.contains_key(&it.id);
            if peers.iter().all(is_tried) || began.elapsed() > FIRST_LOOK {
                self.view.send_if_modified(|view| !std::mem::replace(&mut view.has_looked, true));
            }
            for peer in peers.into_iter().filter(|peer| watched.insert(peer.id)) {
                let node = self.clone();
                watches.spawn(async move {
                    let Err(error) = node.watch(&peer).await;
                    node.view.send_if_modified(|view| view.peers.remove(&peer.id).is_some());
                    (peer, error)
                });
            }
            sleep(REDIAL).await;
        }
    }

    /// Tells a watcher this node's standing until the link fails.
    pub(super) async fn be_watched(
        &self,
        inbound: &mut Inbound,
        out: &mut Outbound,
    ) -> Result<(), LinkError> {
        // Positions move with every commit, and can wait for the next heartbeat.
        let roles = |it| Standing { base: Position::START, end: Position::START, ..it };
        let tell = async {
            let mut changes = self.view.subscribe();
            loop {
                let (told, due) = (self.standing(), Instant::now() + HEARTBEAT);
                out.send(&Message::Standing(told)).await?;
                while Instant::now() < due && roles(self.standing()) == roles(told) {
                    tokio::select! {
                        _ = changes.changed() => {}
                        () = sleep_until(due) => {}
                    }
                }
            }
        };
        let hear = async {
            loop {
                inbound.message().await?;
            }
        };
        tokio::select! {
            ended = tell => ended,
            ended = hear => ended,
        }
    }

    fn peers(&self) -> Vec<Member> {
        let me = &self.shared().config.node;
        let mut members = self.shared().members();
        let is_near = |it: &Member| [&me.site, &self.main_site].contains(&&it.site);
        members.retain(|it| it.id != me.id && (self.invalidation.is_some() || is_near(it)));
        members
    }

    async fn watch(&self, peer: &Member) -> Result<std::convert::Infallible, LinkError> {
        let is_voter = peer.site == self.main_site;
        let silence = if is_voter || self.invalidation.is_some() { SILENCE } else { MATE_SILENCE };
        let (mut message, mut inbound, mut out) =
            dial::call(self.shared(), peer, self.follower.tip(), Purpose::Watch).await?;
        while self.shared().member(peer.id).as_ref() == Some(peer) {
            let Message::Standing(standing) = message else {
                return Err(LinkError::Protocol("it did not tell its standing"));
            };
            if standing.seat.is_some() != is_voter {
                return Err(Refusal::MainSite.into());
            }
            self.view.send_if_modified(|it| it.peers.insert(peer.id, standing) != Some(standing));
            out.beat(Position::default).await?;
            out.flush().await?;
            message =
                timeout(silence, inbound.message()).await.map_err(|_| LinkError::Silent)??;
        }
        Err(LinkError::Unavailable)
    }

    fn refusal_by_most(&self, endings: &BTreeMap<NodeId, LinkError>) -> Option<(NodeId, Refusal)> {
        let voters = self.voters();
        let refusal = |voter: &Member| Some((voter.id, endings.get(&voter.id)?.refusal()?));
        let mut refusals: Vec<_> = voters.iter().filter_map(refusal).collect();
        if refusals.len() > voters.len() / 2 { refusals.pop() } else { None }
    }
}

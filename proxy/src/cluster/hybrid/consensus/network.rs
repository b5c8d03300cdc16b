//! Raft's calls between voters. Entries, heartbeats and each vote have a link of their own, so
//! that none waits behind a large writeset.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use protocols::hybrid::{Ledger, Seat};
use protocols::peer::{DecodeError, Message, Purpose, TooLong};
use protocols::{Position, Tip};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::sleep;

use super::{Consensus, Meta, Snapshot, Types, Vote};
use crate::cluster::Shared;
use crate::cluster::dial;
use crate::cluster::hybrid::replica::Replica;
use crate::cluster::link::{Inbound, LinkError, Outbound, SILENCE, in_time};

/// How often a snapshot is offered to a voter that is still fetching the entries that it covers.
const OFFER_PAUSE: Duration = Duration::from_millis(100);

#[derive(Serialize, serde::Deserialize)]
enum Call {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    Transfer(TransferLeaderRequest<Types>),
    /// Answered with `None` until the voter's certified log has all that the snapshot covers.
    Snapshot(Vote, Meta, Ledger),
}

pub(super) struct Network(pub Arc<Shared>);

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, target: Seat, _: &EmptyNode) -> Client {
        Client { shared: self.0.clone(), target, link: None }
    }
}

pub(super) struct Client {
    shared: Arc<Shared>,
    target: Seat,
    link: Option<(Inbound, Outbound)>,
}

impl Client {
    async fn call<T: DeserializeOwned>(&mut self, call: &Call) -> Result<T, RPCError<Types>> {
        let exchange = async {
            // Taken out, so that a call that is cancelled leaves no answer for the next to read.
            let link =
                self.link.take().filter(|(inbound, _)| inbound.heard().elapsed() < SILENCE / 2);
            let (mut inbound, mut outbound) = match link {
                Some(link) => link,
                None => self.dial().await?,
            };
            in_time(outbound.send(&encode(call)?)).await?;
            let answer = decode(inbound.message().await?)?;
            self.link = Some((inbound, outbound));
            Ok::<T, LinkError>(answer)
        };
        exchange.await.map_err(|error| Unreachable::new(&error).into())
    }

    /// Nothing is sent before the voter has answered. So a leader that can speak but not hear falls
    /// silent, and is replaced.
    async fn dial(&self) -> Result<(Inbound, Outbound), LinkError> {
        let member = self.shared.member(self.target.node()).ok_or(LinkError::Unavailable)?;
        let tip = Tip::at(Position::START);
        match dial::call(&self.shared, &member, tip, Purpose::Consensus).await? {
            (Message::Standing(it), inbound, outbound) if it.seat == Some(self.target) => {
                Ok((inbound, outbound))
            }
            _ => Err(LinkError::Unavailable),
        }
    }
}

impl RaftNetworkV2<Types> for Client {
    type SnapshotData = Ledger;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        self.call(&Call::Append(request)).await
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.call(&Call::Vote(request)).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.call(&Call::PreVote(request)).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        self.call(&Call::Transfer(request)).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        Snapshot { meta, snapshot }: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let call = Call::Snapshot(vote, meta, snapshot);
        let offer = async {
            loop {
                match self.call(&call).await? {
                    Some(vote) => return Ok(SnapshotResponse::new(vote)),
                    None => sleep(OFFER_PAUSE).await,
                }
            }
        };
        tokio::select! {
            answer = offer => answer,
            closed = cancel => Err(closed.into()),
        }
    }
}

impl Consensus {
    /// Answers another voter's calls until the link fails.
    pub async fn serve(&self, inbound: &mut Inbound, out: &mut Outbound) -> Result<(), LinkError> {
        loop {
            let answer = self.answer(decode(inbound.message().await?)?).await;
            in_time(out.send(&answer.ok_or(LinkError::Unavailable)?)).await?;
        }
    }

    /// `None` if Raft has stopped.
    async fn answer(&self, call: Call) -> Option<Message> {
        let raft = &self.raft;
        let answer = match call {
            Call::Append(request) => {
                self.note_leader(request.vote);
                encode(&raft.append_entries(request).await.ok()?)
            }
            Call::Vote(request) => encode(&raft.vote(request).await.ok()?),
            Call::PreVote(request) => encode(&raft.pre_vote(request).await.ok()?),
            Call::Transfer(request) => encode(&raft.handle_transfer_leader(request).await.ok()?),
            Call::Snapshot(vote, meta, snapshot) => {
                self.note_leader(vote);
                if self.log.has_stored(snapshot.position()).ok()? {
                    let installed = raft.install_full_snapshot(vote, Snapshot { meta, snapshot });
                    encode(&Some(installed.await.ok()?.vote))
                } else {
                    encode(&None::<Vote>)
                }
            }
        };
        answer.ok()
    }

    /// On arrival, so that this voter's own slow disk does not look like a silent leader.
    fn note_leader(&self, vote: Vote) {
        if vote >= self.raft.server_metrics().borrow_watched().vote {
            self.silent_ticks.store(0, Ordering::Relaxed);
        }
    }
}

fn encode(value: &impl Serialize) -> Result<Message, LinkError> {
    Ok(Message::Consensus(postcard::to_stdvec(value).map_err(|_| TooLong)?.into()))
}

fn decode<T: DeserializeOwned>(message: Message) -> Result<T, LinkError> {
    let Message::Consensus(bytes) = message else { return Err(DecodeError::Malformed.into()) };
    postcard::from_bytes(&bytes).map_err(|_| DecodeError::Malformed.into())
}

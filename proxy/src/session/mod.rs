//! One client's conversation with its own PostgreSQL backend.
//!
//! A session handles the client's messages one at a time. It passes most of them on without
//! waiting, and keeps a queue of the replies that the server owes. Where its next step depends on
//! the outcome so far, it first *settles*: it waits until that queue is empty. Because it settles at
//! every Sync and Query, it always knows the transaction state in which a message will run.

mod ask;
mod claims;
mod client;
mod commit;
mod concurrent;
mod contention;
mod control;
mod copy;
mod errors;
mod extended;
mod extract;
mod freshness;
mod hidden;
mod listen;
mod locks;
mod prepared;
mod pump;
mod reach;
mod recording;
mod replay;
mod replies;
mod request;
mod rewrite;
mod route;
mod schema;
mod settings;
mod simple;
mod transaction;
mod transcript;
mod vouch;

use std::sync::Arc;
use std::time::{Duration, Instant};

use protocols::TxnId;
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use self::client::Client;
use self::contention::Lease;
use self::prepared::Names;
use self::recording::Recording;
use self::replay::Replay;
use self::replies::{Replies, Request, Route};
use self::settings::Settings;
use self::transaction::{Block, Transaction};
use self::transcript::Mode;
use crate::login::{Admitted, CancelWatch, Stream};
use crate::node::{Node, Rivals, Term};
use crate::wire::frame::Frame;
use crate::wire::messages::ServerError;
use crate::wire::pipe::Pipe;

/// How long a session that is ending tries to deliver its last messages.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(5);

/// Why a session ends.
#[derive(Debug)]
enum End {
    /// The client said goodbye or went away.
    ClientLeft,
    ServerLeft,
    /// The proxy ends it, and tells the client why.
    Fatal(Box<ServerError>),
}

impl From<ServerError> for End {
    fn from(error: ServerError) -> Self {
        Self::Fatal(Box::new(error))
    }
}

type Flow<T = ()> = Result<T, End>;

/// Which statement of the current request failed. The rest of the request is skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Failure {
    Clients,
    Ours,
}

struct Session {
    node: Arc<Node>,
    term: Arc<Term>,
    client: Client,
    server: Pipe<Stream>,
    server_gone: bool,
    /// The error with which the server ended the connection.
    last_words: Option<Frame>,
    /// The backend's BackendKeyData.
    backend_key: Option<Frame>,
    cancels: CancelWatch,
    replies: Replies,
    /// What the running statement has asked the node.
    asked: Option<ask::Asked>,
    locks: Option<locks::Locks>,
    listening: listen::Listening,
    names: Names,
    txn: Transaction,
    failure: Option<Failure>,
    settings: Settings,
    /// The client's [`Client::arrivals`] when the node last caught up for it.
    fresh_at: Option<u64>,
    request: request::Request,
    recording: Recording,
    replay: Replay,
    /// What the transaction has lost to, or stands in the way of.
    rivals: Option<Arc<Rivals>>,
    /// Since its last commit.
    losses: u32,
    lease: Option<Lease>,
    reserver: Option<TxnId>,
    /// Moments at which the backend was seen blocking the applier. Closes when the term ends.
    blocking: mpsc::Receiver<Instant>,
    is_draining: watch::Receiver<bool>,
    /// A commit or rollback is under way, which the client can neither stall nor interrupt.
    shielded: bool,
    has_temporary_schema: bool,
    /// The connection has had timeouts to lift at commit, or tables that the node does not know.
    needs_run_deferred: bool,
    /// Those of the statements that SQL's PREPARE has made.
    prepared_locks: sql_triggers::Locks,
    /// Only if the client is a cache node.
    vouching: Option<Box<vouch::Vouching>>,
}

/// Serves a client that has logged in, until either side leaves or the term ends.
pub async fn serve(node: Arc<Node>, term: Arc<Term>, admitted: Admitted) {
    let Admitted { client, server, permit: _permit } = admitted;
    let (notify, blocking) = mpsc::channel(1);
    let mut session = Session {
        cancels: node.gate.watch_cancels(&[]),
        node,
        term: term.clone(),
        vouching: client.is_tunnel().then(Box::default),
        client: Client::new(client),
        server: Pipe::new(server),
        server_gone: false,
        last_words: None,
        backend_key: None,
        replies: Replies::default(),
        asked: None,
        locks: None,
        listening: listen::Listening::default(),
        names: Names::default(),
        txn: Transaction::default(),
        failure: None,
        settings: Settings::default(),
        fresh_at: None,
        request: Default::default(),
        recording: Recording::default(),
        replay: Replay::default(),
        rivals: None,
        losses: 0,
        lease: None,
        reserver: None,
        blocking,
        is_draining: term.sessions.is_draining(),
        shielded: false,
        has_temporary_schema: false,
        needs_run_deferred: false,
        prepared_locks: sql_triggers::Locks::default(),
    };
    let end = match session.greet().await {
        Ok(()) => {
            let _registration = term.sessions.register(session.backend_pid(), notify);
            session.converse().await
        }
        Err(end) => end,
    };
    session.leave(end).await;
}

impl Session {
    /// Relays what the server sends between a login and its first ReadyForQuery.
    async fn greet(&mut self) -> Flow {
        self.replies.expect(Request::Query, Route::CLIENT);
        let limit = self.node.config.limits.get().login_timeout;
        let greeted = async {
            self.settle().await?;
            self.define_settings().await?;
            self.review_for_cache().await
        };
        timeout(limit, Box::pin(greeted)).await.map_err(|_| errors::slow_greeting())??;
        let key = self.backend_key.as_ref().map(Frame::body);
        self.cancels = self.node.gate.watch_cancels(key.unwrap_or_default());
        self.ready();
        Ok(())
    }

    async fn converse(&mut self) -> End {
        loop {
            if let Err(end) = self.take_turn().await {
                return end;
            }
        }
    }

    async fn take_turn(&mut self) -> Flow {
        let has_room = self.server_has_room();
        let frame = if has_room { self.next_frame()? } else { None };
        match frame {
            Some(frame) => self.handle(&frame).await,
            None if has_room && self.client.mode() != Mode::Live => Box::pin(self.recover()).await,
            None if self.txn.must_give_way => self.give_way().await,
            None => {
                self.client.pipe.shrink();
                self.server.shrink();
                if self.client.is_at_rest() { self.rest().await } else { self.step(has_room).await }
            }
        }
    }

    /// Waits for the next transaction, unless the node is draining its clients.
    async fn rest(&mut self) -> Flow {
        let mut is_draining = self.is_draining.clone();
        tokio::select! {
            biased;
            _ = is_draining.wait_for(|&it| it) => Err(errors::term_ended().into()),
            stepped = self.step(self.server_has_room()) => stepped,
        }
    }

    async fn handle(&mut self, frame: &Frame) -> Flow {
        match frame.tag() {
            b'X' => return Err(End::ClientLeft),
            // Like PostgreSQL, drop what is left of a COPY that failed.
            b'd' | b'c' | b'f' => return Ok(()),
            b'S' => {}
            _ if self.failure.is_some() => return Ok(()),
            _ => {}
        }
        if self.vouching.is_some() {
            Box::pin(self.watch_frame(frame)).await;
        }
        self.client.begin_request();
        self.enter_transaction();
        let rewritten = self.rewrite(frame);
        let frame = rewritten.as_ref().unwrap_or(frame);
        match frame.tag() {
            b'Q' => self.query(frame).await,
            b'F' => self.function_call(frame).await,
            b'P' => self.parse(frame).await,
            b'B' => self.bind(frame).await,
            b'D' => self.describe(frame).await,
            b'E' => self.execute(frame).await,
            b'C' => self.close(frame),
            b'H' => self.flush().await,
            _ => self.sync().await,
        }
    }

    /// Ends the current request.
    fn ready(&mut self) {
        if self.txn.block == Block::None {
            self.end_transaction(Block::None);
        }
        self.ready_as(self.txn.block);
    }

    fn backend_pid(&self) -> i32 {
        let pid = self.backend_key.as_ref().and_then(|key| key.body().first_chunk());
        pid.map_or(0, |pid| i32::from_be_bytes(*pid))
    }

    async fn leave(mut self, end: End) {
        let last_words = match end {
            End::ClientLeft => None,
            End::ServerLeft => {
                Some(self.last_words.take().unwrap_or_else(|| errors::server_lost().frame()))
            }
            End::Fatal(error) => Some(error.frame()),
        };
        if self.client.mode() != Mode::Live {
            self.client.resume(Some(Default::default()));
        }
        // After half a frame, more bytes would be taken for its rest.
        if let Some(frame) = last_words.filter(|_| !self.server.input.in_parts()) {
            self.client.drop_tag();
            self.client.send(&frame);
        }
        self.client.release();
        // The server goes first, and is not waited for: its locks must not outlast a slow client.
        let Self { mut client, mut server, txn, asked, locks, .. } = self;
        crate::wire::frame::put(&mut server.output, b'X', &[]);
        server.release();
        let _ = futures_util::FutureExt::now_or_never(server.close());
        drop((server, txn, asked, locks));
        let _ = timeout(FAREWELL_TIMEOUT, client.pipe.close()).await;
    }
}

//! One client's conversation on a cache node: a relay to its session upstream, which steps in only
//! between transactions, when every request has had its answer.

mod replies;
mod requests;

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::timeout;

use super::lookup::Fill;
use super::protocol::{Prepared, Standing};
use super::{Cache, Link, lock};
use crate::login::{Admitted, CancelWatch, Stream};
use crate::wire::frame::Frame;
use crate::wire::messages::ServerError;
use crate::wire::pipe::Pipe;

/// A side is not read while the other has this many bytes waiting to be written.
const BACKLOG_LIMIT: usize = 256 << 10;
/// How long a session that is ending tries to deliver its last messages.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(5);

/// What the client is told as its session ends, if it has not been told already.
struct End(Option<Box<ServerError>>);

impl From<ServerError> for End {
    fn from(error: ServerError) -> Self {
        Self(Some(Box::new(error)))
    }
}

type Flow<T = ()> = Result<T, End>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Input {
    Open,
    /// The client will send no more. It still gets the replies that are owed.
    Ended,
    /// The upstream knows that.
    Closed,
}

/// What hits have done to the unnamed statement, which the upstream has not heard of.
enum Debt {
    Close,
    Parse(Frame),
}

struct Session {
    cache: Arc<Cache>,
    link: Arc<Link>,
    client: Pipe<Stream>,
    server: Pipe<Stream>,
    input: Input,
    /// The client is another cache node, and wants standings of its own.
    serves_cache: bool,
    /// The client has broken the protocol, which is left to the upstream to say.
    is_garbled: bool,
    /// One side has said that the connection ends.
    is_closing: bool,
    backend_key: Vec<u8>,
    cancels: CancelWatch,
    /// Frames from the client, and to the upstream, as [`Standing::frames`] counts them.
    taken: u64,
    sent: u64,
    /// The latest, brought up to date after each hit.
    standing: Option<Standing>,
    /// The last reply was that standing.
    has_new_standing: bool,
    /// That standing's `frames`, once its ReadyForQuery has come.
    answered: Option<u64>,
    statements: HashMap<Vec<u8>, Prepared>,
    /// Changes to those that a cache node downstream has not heard of.
    untold: Vec<(Vec<u8>, Option<Prepared>)>,
    debt: Option<Debt>,
    /// Hits have shown the client more than the upstream knows of.
    owes_floor: bool,
    may_have_unnamed: bool,
    /// The next replies are to the messages that pay the debt.
    is_paying: bool,
    fill: Option<Fill>,
}

/// Serves a client that has logged in, until either side leaves.
pub async fn serve(cache: Arc<Cache>, link: Arc<Link>, admitted: Admitted) {
    let Admitted { client, server, permit: _permit } = admitted;
    let (silenced, mut is_draining) = (link.silenced.clone(), cache.is_draining.subscribe());
    let mut session = Session {
        cancels: cache.gate.watch_cancels(&[]),
        cache,
        link,
        serves_cache: client.is_tunnel(),
        client: Pipe::new(client),
        server: Pipe::new(server),
        input: Input::Open,
        is_garbled: false,
        is_closing: false,
        backend_key: Vec::new(),
        taken: 0,
        sent: 0,
        standing: None,
        has_new_standing: false,
        answered: None,
        statements: HashMap::new(),
        untold: Vec::new(),
        debt: None,
        owes_floor: false,
        may_have_unnamed: false,
        is_paying: false,
        fill: None,
    };
    let converse = async {
        let mut drained = std::pin::pin!(is_draining.wait_for(|&it| it));
        loop {
            session.route_requests().await?;
            let is_idle = session.is_at_rest() && session.client.input.is_drained();
            tokio::select! {
                biased;
                _ = &mut drained, if is_idle => return Err(stopping().into()),
                stepped = session.step(true) => stepped?,
            }
        }
    };
    let Err(end): Flow<std::convert::Infallible> = tokio::select! {
        ended = converse => ended,
        () = silenced.cancelled() => Err(upstream_lost().into()),
    };
    session.leave(end).await;
}

impl Session {
    fn is_at_rest(&self) -> bool {
        self.answered == Some(self.sent)
            && !(self.is_garbled || self.client.input.in_parts() || self.server.input.in_parts())
    }

    /// Waits until something happens on either side, and routes the replies that arrived.
    async fn step(&mut self, read_client: bool) -> Flow {
        self.client.release();
        self.server.release();
        let stepped = poll_fn(|cx| match self.poll_sides(cx, read_client) {
            Ok(false) => Poll::Pending,
            progress => Poll::Ready(progress),
        });
        stepped.await?;
        self.route_replies()
    }

    fn has_room(&self) -> bool {
        self.server.output.len() < BACKLOG_LIMIT
            // Hits fill the client's side, but a client may well not read until it has written all.
            && (self.client.output.len() < BACKLOG_LIMIT || !self.is_at_rest())
    }

    fn poll_sides(&mut self, cx: &mut Context<'_>, read_client: bool) -> Flow<bool> {
        let had_room = self.has_room();
        // An upstream that is gone may have said why, so only reading ends the session.
        if self.server.has_released() && matches!(self.server.poll_write(cx), Poll::Ready(Err(_))) {
            self.server.discard();
        }
        if self.client.has_released() && matches!(self.client.poll_write(cx), Poll::Ready(Err(_))) {
            return Err(End(None));
        }
        if !had_room && self.has_room() {
            return Ok(true);
        }
        // By then the session has dealt with all that it can.
        if self.input == Input::Ended && read_client && had_room {
            self.forward_rest();
            if self.server.poll_close(cx).is_ready() {
                self.input = Input::Closed;
            }
        }
        self.client.shrink();
        self.server.shrink();
        if self.client.output.len() < BACKLOG_LIMIT
            && self.server.poll_read(cx).map_err(|_| self.upstream_left())?.is_ready()
        {
            return Ok(true);
        }
        if !(read_client && had_room && self.input == Input::Open) {
            return Ok(false);
        }
        let read = self.client.poll_read(cx);
        if matches!(read, Poll::Ready(Err(_))) {
            self.input = Input::Ended;
        }
        Ok(read.is_ready())
    }

    fn upstream_left(&self) -> End {
        let is_expected = self.is_closing || self.input != Input::Open;
        if is_expected { End(None) } else { upstream_lost().into() }
    }

    async fn leave(self, End(error): End) {
        let Self { cache, mut client, server, fill, backend_key, .. } = self;
        lock(&cache.routes).remove(&backend_key);
        // After half a frame, more bytes would be taken for its rest.
        if let Some(error) = error.filter(|_| !server.input.in_parts()) {
            error.encode(&mut client.output);
        }
        drop((server, fill));
        client.release();
        let _ = timeout(FAREWELL_TIMEOUT, client.close()).await;
    }
}

fn upstream_lost() -> ServerError {
    ServerError::fatal("08006", "the pgchorus cache node lost its upstream")
        .hint("Connect again. A commit that was under way may have succeeded.")
}

fn stopping() -> ServerError {
    ServerError::fatal("57P01", "terminating connection because the pgchorus node stops serving")
}

//! Answers the client's requests from the cache, or sends them upstream.

use std::pin::pin;
use std::time::Duration;

use bytes::{Buf, BufMut};
use protocols::Position;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Debt, Flow, Input, Session};
use crate::cache::lookup::{Fill, Found};
use crate::cache::protocol::{Digest, FLOOR, Prepared, Voucher, WANTED};
use crate::cache::shape::{MAX_REQUEST, Mismatch, Shape, Source};
use crate::cache::store::Entry;
use crate::sql::Dialect;
use crate::wire::frame::{self, Frame, Header};
use crate::wire::messages::{self, ServerError};

/// How long the start of a request waits for its rest, before it goes upstream as it is.
const GRACE: Duration = Duration::from_millis(2);
/// How long a read waits for the feed to catch up with its connection.
const FEED_PATIENCE: Duration = Duration::from_millis(20);

/// A request at the start of the client's input that may be cached.
#[derive(Clone, Copy)]
struct Request {
    key: Digest,
    length: usize,
    frames: u64,
}

impl Session {
    /// Deals with as much of the client's input as there is room for.
    pub(super) async fn route_requests(&mut self) -> Flow {
        let mut patience = None;
        while self.has_room() {
            if let Some(part) = self.client.input.take_part() {
                self.server.output.put_slice(&part);
            }
            let header = match self.client.input.peek() {
                Ok(None) if !self.is_garbled => break,
                Ok(Some(header)) if !self.is_garbled => header,
                _ => {
                    self.is_garbled = true;
                    self.forward_rest();
                    break;
                }
            };
            if matches!(header.tag, WANTED | FLOOR) {
                if self.take_private(header)? { continue } else { break }
            }
            match self.recognize() {
                Ok(request) => self.serve(request).await?,
                Err(Mismatch::Incomplete) if self.input == Input::Open => {
                    let deadline = *patience.get_or_insert_with(|| Instant::now() + GRACE);
                    match timeout_at(deadline, self.step(true)).await {
                        Ok(stepped) => stepped?,
                        Err(_) => self.forward(header),
                    }
                }
                Err(_) => self.forward(header),
            }
        }
        Ok(())
    }

    /// Deals with a frame that only a cache node may send. Returns whether all of it has arrived.
    fn take_private(&mut self, header: Header) -> Flow<bool> {
        if !self.serves_cache || header.body > MAX_REQUEST {
            let problem = format!("invalid frontend message type {}", header.tag);
            return Err(ServerError::fatal("08P01", problem).into());
        } else if header.tag == WANTED {
            return Ok(self.client.input.unpack(header).is_some());
        }
        let Some(frame) = self.client.input.take(header) else { return Ok(false) };
        if let Some(&floor) = frame.body().first_chunk() {
            self.raise_floor(Position::from_raw(u64::from_be_bytes(floor)));
        }
        Ok(true)
    }

    fn raise_floor(&mut self, position: Position) {
        if let Some(standing) = self.standing.as_mut().filter(|it| it.visible < position) {
            (standing.visible, self.owes_floor) = (position, true);
        }
    }

    fn recognize(&self) -> Result<Request, Mismatch> {
        let context = self.standing.as_ref().and_then(|it| it.context.as_ref());
        let context = context.filter(|_| self.is_at_rest()).ok_or(Mismatch::Other)?;
        let shape = Shape::of(self.client.input.unread())?;
        let key = shape.key(context, |name| Some(self.statements.get(name)?.digest));
        Ok(Request { key: key.ok_or(Mismatch::Other)?, length: shape.length, frames: shape.frames })
    }

    async fn serve(&mut self, request: Request) -> Flow {
        match self.find(request) {
            Found::Hit(entry, until) => self.answer(request, &entry, until),
            _ => Box::pin(self.serve_slowly(request)).await?,
        }
        Ok(())
    }

    fn find(&self, request: Request) -> Found {
        let standing = self.standing.as_ref().filter(|it| it.context.is_some());
        standing.map_or(Found::Barred, |standing| self.cache.find(&request.key, standing))
    }

    /// Waits at most once for another's miss, and once for the feed.
    async fn serve_slowly(&mut self, request: Request) -> Flow {
        let (cache, mut may_share, mut may_lag) = (self.cache.clone(), self.looks_pure(), true);
        self.cancels.clear();
        let fill = loop {
            let is_wanted = match self.find(request) {
                Found::Hit(entry, until) => {
                    self.answer(request, &entry, until);
                    return Ok(());
                }
                Found::Behind(floor) if std::mem::take(&mut may_lag) => {
                    let mut position = cache.position.subscribe();
                    let reached = async move { position.wait_for(|&it| it >= floor).await.is_ok() };
                    self.wait(FEED_PATIENCE, reached).await?
                }
                Found::Nothing if std::mem::take(&mut may_share) => {
                    match Fill::shared(cache.clone(), request.key) {
                        // The flight before may have landed just now.
                        Ok(_) if matches!(self.find(request), Found::Hit(..)) => true,
                        Ok(fill) => break fill,
                        Err(mut flight) => {
                            self.wait(cache.config.limits.get().commit_timeout, flight.changed())
                                .await?
                        }
                    }
                }
                _ => break Fill::alone(cache, request.key),
            };
            if !is_wanted {
                self.consume(request);
                messages::cancelled().encode(&mut self.client.output);
                self.finish(|| None);
                return Ok(());
            }
        };
        self.pay_debt();
        let bytes = self.client.input.unread().get(..request.length).unwrap_or_default();
        frame::put(&mut self.server.output, WANTED, &[bytes]);
        self.may_have_unnamed |= bytes.starts_with(b"P");
        self.consume(request);
        (self.sent, self.fill) = (self.sent + request.frames, Some(fill));
        Ok(())
    }

    /// Whether the request is likely to be vouched for. Others could wait for each other's locks.
    fn looks_pure(&self) -> bool {
        Shape::of(self.client.input.unread()).is_ok_and(|shape| match shape.source {
            Source::Query(text) | Source::Parse { text, .. } => {
                self.link.purity.holds(text, Dialect::default())
            }
            Source::Prepared(name) => self.statements.get(name).is_some_and(|it| it.looks_pure),
        })
    }

    /// Returns false if the client has cancelled its request.
    async fn wait(&mut self, limit: Duration, done: impl Future) -> Flow<bool> {
        let mut done = pin!(self.cancels.unless_cancelled(timeout(limit, done)));
        loop {
            tokio::select! {
                done = &mut done => return Ok(done.is_some()),
                stepped = self.step(false) => stepped?,
            }
        }
    }

    fn answer(&mut self, request: Request, entry: &Entry, until: Position) {
        self.cache.counters.hits.inc();
        let first = self.client.input.upcoming().next();
        if let Some((tag @ (b'Q' | b'P'), body)) = first {
            self.debt = match tag {
                b'P' => Some(Debt::Parse(Frame::new(tag, &[body]))),
                _ => self.may_have_unnamed.then_some(Debt::Close),
            };
            if self.statements.contains_key(&[][..]) {
                self.note_statement(Vec::new(), None);
            }
        }
        self.consume(request);
        self.client.output.put_slice(&entry.reply);
        if let Some(standing) = self.standing.as_ref().filter(|it| it.floor() < entry.voucher.high)
        {
            let token = standing.lineage.write(entry.voucher.high);
            self.client.output.put_slice(messages::position(&token).bytes());
        }
        self.raise_floor(entry.voucher.high);
        self.finish(|| Some(Voucher { low: until, ..entry.voucher.clone() }));
    }

    fn consume(&mut self, request: Request) {
        self.client.input.buffer().advance(request.length);
        self.taken += request.frames;
    }

    /// Ends a request that the upstream has not seen.
    fn finish(&mut self, voucher: impl FnOnce() -> Option<Voucher>) {
        self.tell_standing(0, voucher);
        frame::put(&mut self.client.output, b'Z', &[b"I"]);
    }

    pub(super) fn note_statement(&mut self, name: Vec<u8>, prepared: Option<Prepared>) {
        self.untold.extend(self.serves_cache.then(|| (name.clone(), prepared)));
        match prepared {
            Some(prepared) => self.statements.insert(name, prepared),
            None => self.statements.remove(&name),
        };
    }

    /// Sends the next frame upstream, or as much of it as has arrived.
    fn forward(&mut self, header: Header) {
        self.pay_debt();
        self.may_have_unnamed |= header.tag == b'P';
        self.is_closing |= header.tag == b'X';
        let count = u64::from(header.tag != b'd');
        (self.taken, self.sent) = (self.taken + count, self.sent + count);
        self.client.input.pass_on(header, &mut self.server.output);
    }

    /// Sends input that will never be a frame.
    pub(super) fn forward_rest(&mut self) {
        self.server.output.put_slice(&self.client.input.buffer().split());
        self.server.release();
    }

    /// Tells the upstream what hits have done to the connection.
    fn pay_debt(&mut self) {
        let out = &mut self.server.output;
        if let (true, Some(standing)) = (std::mem::take(&mut self.owes_floor), &self.standing) {
            frame::put(out, FLOOR, &[&standing.visible.raw().to_be_bytes()]);
        }
        let next = self.client.input.unread();
        let is_moot = matches!(next, [b'Q' | b'X', ..]);
        let Some(debt) = self.debt.take().filter(|_| !is_moot) else { return };
        let debt = if matches!(next, [b'P', _, _, _, _, 0, ..]) { Debt::Close } else { debt };
        if matches!(debt, Debt::Close) && !self.may_have_unnamed {
            return;
        }
        // Should the Parse fail, no earlier statement must be left to run in its place.
        messages::close(out, b'S', b"");
        self.may_have_unnamed = matches!(debt, Debt::Parse(_));
        if let Debt::Parse(parse) = debt {
            out.put_slice(parse.bytes());
        }
        frame::put(out, b'S', &[]);
        (self.sent, self.is_paying) = (self.sent + 2 + u64::from(self.may_have_unnamed), true);
    }
}

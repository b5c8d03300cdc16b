//! The client's side of a session: which of its frames are valid, and when it may see a reply.

use std::task::{Context, Waker};

use bytes::{BufMut, BytesMut};

use super::transcript::{Mode, Transcript};
use super::{Flow, errors};
use crate::cache::protocol::{FLOOR, WANTED};
use crate::cache::shape::MAX_REQUEST;
use crate::login::Stream;
use crate::sql::{Dialect, Encoding};
use crate::wire::frame::{self, Frame, Header};
use crate::wire::pipe::Pipe;
use crate::wire::view;

/// Output is held until its request ends or this much has gathered.
const HOLD_LIMIT: usize = 32 << 10;
/// CopyData past this size is relayed in parts instead of being held whole.
const WHOLE_COPY_DATA: usize = 64 << 10;
/// PostgreSQL's limit for messages that carry no SQL or data.
const SMALL_MESSAGE: usize = 10_000;

pub struct Client {
    pub pipe: Pipe<Stream>,
    /// Writing failed; output is dropped from now on.
    pub gone: bool,
    /// The latest success tag. It waits for the next reply, because a commit may yet fail.
    tag: Option<Frame>,
    /// Asynchronous messages that PostgreSQL sends only at the end of a request. Hidden Syncs make
    /// them arrive early.
    notifications: BytesMut,
    changed_settings: Vec<Frame>,
    reported_settings: Vec<Frame>,
    dialect: Dialect,
    /// No request and no transaction is open.
    idle: bool,
    transcript: Transcript,
    /// How often bytes have come from it.
    pub arrivals: u64,
    /// How many frames have been taken from it, CopyData aside.
    pub frames: u64,
    is_cache: bool,
    /// The request that is next, if it is a cache node's and wants a voucher.
    pub wanted: Option<Box<[u8]>>,
}

impl Client {
    pub fn new(stream: Stream) -> Self {
        Self {
            is_cache: stream.is_tunnel(),
            pipe: Pipe::new(stream),
            gone: false,
            tag: None,
            notifications: BytesMut::new(),
            changed_settings: Vec::new(),
            reported_settings: Vec::new(),
            dialect: Dialect::default(),
            idle: false,
            transcript: Transcript::default(),
            arrivals: 0,
            frames: 0,
            wanted: None,
        }
    }

    /// The next frame, if it has arrived. Large CopyData comes out as several frames.
    pub fn next_frame(&mut self, max_size: usize) -> Flow<Option<Frame>> {
        let input = &mut self.pipe.input;
        if let Ok(Some(header @ Header { tag: FLOOR, body: 8 })) = input.peek()
            && self.is_cache
            && input.take(header).is_none()
        {
            return Ok(None);
        }
        if let Ok(Some(header @ Header { tag: WANTED, body: ..=MAX_REQUEST })) = input.peek()
            && self.is_cache
        {
            let Some(request) = input.unpack(header) else { return Ok(None) };
            self.wanted = self.idle.then(|| request.into());
        }
        if let Some(header) = input.peek().map_err(errors::malformed)? {
            check(header, max_size)?;
            if header.tag != b'd' || header.body <= WHOLE_COPY_DATA {
                let frame = input.take(header);
                self.frames += u64::from(frame.is_some() && header.tag != b'd');
                return Ok(frame);
            }
            input.start_parts(header);
        }
        Ok(input.take_part().map(|part| Frame::new(b'd', &[&part])))
    }

    pub fn next_is_sync(&self) -> bool {
        self.pipe.input.peek().is_ok_and(|header| header.is_some_and(|header| header.tag == b'S'))
    }

    /// Whether it is between transactions, and has sent nothing of the next.
    pub fn is_at_rest(&self) -> bool {
        self.idle && self.pipe.input.is_drained()
    }

    /// Looks at the socket too, without waiting.
    pub fn has_sent_more(&mut self) -> bool {
        if self.pipe.input.is_drained() {
            // An error comes again at the next read.
            let read = self.pipe.poll_read(&mut Context::from_waker(Waker::noop()));
            self.arrivals += u64::from(read.is_ready());
        }
        !self.pipe.input.is_drained()
    }

    /// Writes what the socket takes at once, ahead of a wait in which nothing is pumped.
    pub fn hand_over(&mut self) {
        let _ = self.pipe.poll_write(&mut Context::from_waker(Waker::noop()));
    }

    pub fn begin_request(&mut self) {
        self.idle = false;
    }

    /// How the server reads this client's SQL.
    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    /// The value of a setting that the server reports.
    pub fn setting(&self, name: &[u8]) -> Option<&[u8]> {
        let settings = self.changed_settings.iter().chain(&self.reported_settings);
        let mut pairs = settings.filter_map(|frame| view::two_strings(frame.body()));
        pairs.find(|pair| pair.0 == name).map(|pair| pair.1)
    }

    /// The server's major version.
    pub fn server_version(&self) -> u32 {
        let version = self.setting(b"server_version").unwrap_or_default();
        let major = version.split(|byte| !byte.is_ascii_digit()).next().unwrap_or_default();
        String::from_utf8_lossy(major).parse().unwrap_or_default()
    }

    /// Where the next reply goes.
    pub fn output(&mut self) -> &mut BytesMut {
        if let Some(tag) = self.tag.take() {
            self.pipe.output.put_slice(tag.bytes());
        }
        &mut self.pipe.output
    }

    pub fn send(&mut self, frame: &Frame) {
        self.output().put_slice(frame.bytes());
    }

    /// Sends a frame that PostgreSQL would not let wait in its buffer.
    pub fn send_now(&mut self, frame: &Frame) {
        self.send(frame);
        self.release();
    }

    pub fn hold_tag(&mut self, tag: Frame) {
        self.output();
        self.tag = Some(tag);
    }

    pub fn drop_tag(&mut self) -> Option<Frame> {
        self.tag.take()
    }

    /// Lets the client see all replies so far, but for a held tag.
    pub fn release(&mut self) {
        if self.idle { self.pipe.release() } else { self.transcript.release(&mut self.pipe) }
    }

    pub fn release_if_full(&mut self) {
        if self.has_caught_up() && self.pipe.unreleased().len() >= HOLD_LIMIT {
            self.release();
        }
    }

    /// Bytes of output that wait for the client to read.
    pub fn backlog(&self) -> usize {
        self.pipe.output.len() - self.pipe.unreleased().len()
    }

    pub fn mode(&self) -> Mode {
        self.transcript.mode
    }

    pub fn has_whole_transcript(&self) -> bool {
        self.transcript.is_whole()
    }

    /// Whether no replay is under way, or it has repeated all that the client has seen.
    pub fn has_caught_up(&mut self) -> bool {
        self.transcript.compare(&mut self.pipe);
        self.mode() == Mode::Live
    }

    /// Shows the client nothing more until [`Self::resume`] or [`Self::rewind`].
    pub fn withhold(&mut self) {
        self.transcript.compare(&mut self.pipe);
        self.transcript.withhold();
    }

    /// Starts a replay. Returns the replies that were withheld, if any.
    pub fn rewind(&mut self) -> Option<BytesMut> {
        self.output();
        self.transcript.rewind(&mut self.pipe)
    }

    /// Releases what was withheld, or `replies` in the place of a replay's.
    pub fn resume(&mut self, replies: Option<BytesMut>) {
        if let Some(replies) = replies {
            self.tag = None;
            self.pipe.retract();
            self.pipe.output.put_slice(&replies);
        }
        self.transcript.mode = Mode::Live;
        self.release();
    }

    pub fn notification(&mut self, frame: &Frame) {
        self.notifications.put_slice(frame.bytes());
        if self.mode() == Mode::Live && (self.idle || self.notifications.len() >= HOLD_LIMIT) {
            self.release();
            self.send_notifications();
            self.pipe.release();
        }
    }

    fn send_notifications(&mut self) {
        self.pipe.output.put_slice(&std::mem::take(&mut self.notifications));
    }

    /// Has a ParameterStatus sent with the next ReadyForQuery.
    pub fn report(&mut self, frame: Frame) {
        replace_setting(&mut self.changed_settings, frame);
    }

    pub fn parameter_status(&mut self, frame: &Frame) {
        self.report(frame.detached());
        let value = |name: &[u8]| self.setting(name).unwrap_or_default();
        self.dialect = Dialect {
            standard_conforming_strings: value(b"standard_conforming_strings") != b"off",
            encoding: Encoding::of_session(value(b"client_encoding"), value(b"server_encoding")),
        };
    }

    /// Reports the settings whose value is not the one that the client knows.
    pub fn send_settings(&mut self) {
        for frame in std::mem::take(&mut self.changed_settings) {
            if !self.reported_settings.contains(&frame) {
                self.send(&frame);
                replace_setting(&mut self.reported_settings, frame);
            }
        }
    }

    /// Sends ReadyForQuery, and all that was waiting for it.
    pub fn ready(&mut self, status: u8, standing: Option<Frame>) {
        self.output();
        let is_live = self.has_caught_up();
        self.idle = is_live && status == b'I';
        if self.idle {
            self.transcript.clear();
            self.send_notifications();
            self.send_settings();
            standing.inspect(|standing| self.send(standing));
        } else if is_live && !self.changed_settings.is_empty() {
            // Settings are no part of the transcript: a replay need not report the same.
            self.release();
            self.send_settings();
            self.pipe.release();
        }
        frame::put(&mut self.pipe.output, b'Z', &[&[status]]);
        self.release();
    }
}

fn replace_setting(settings: &mut Vec<Frame>, frame: Frame) {
    fn name(frame: &Frame) -> Option<&[u8]> {
        view::string(frame.body()).map(|parts| parts.0)
    }
    settings.retain(|known| name(known) != name(&frame));
    settings.push(frame);
}

/// Refuses a frame by its header, before its body is waited for.
fn check(Header { tag, body }: Header, max_size: usize) -> Flow {
    let limit = match tag {
        b'd' => return Ok(()),
        b'Q' | b'F' | b'P' | b'B' if body > max_size => {
            return Err(errors::message_too_large(body, max_size).into());
        }
        b'Q' | b'F' | b'P' | b'B' => max_size,
        b'D' | b'E' | b'C' | b'c' | b'f' | b'X' => SMALL_MESSAGE,
        b'S' | b'H' => 0,
        _ => return Err(errors::malformed(format!("invalid frontend message type {tag}")).into()),
    };
    if body > limit { Err(errors::malformed("invalid message length").into()) } else { Ok(()) }
}

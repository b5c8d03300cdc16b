//! Passes the upstream's replies to the client, keeping a copy of those that may be cached.

use bytes::BufMut;

use super::{Flow, Session, upstream_lost};
use crate::cache::lock;
use crate::cache::protocol::{STANDING, Standing, Voucher};
use crate::wire::frame::Frame;
use crate::wire::view::Report;

impl Session {
    pub(super) fn route_replies(&mut self) -> Flow {
        if let Some(part) = self.server.input.take_part() {
            self.pass_on(&part);
        }
        while let Some(header) = self.server.input.peek().map_err(|_| upstream_lost())? {
            if matches!(header.tag, b'D' | b'd') {
                // Rows stream through, however large they are.
                let start = self.client.output.len();
                self.server.input.pass_on(header, &mut self.client.output);
                if let Some(fill) = &mut self.fill {
                    fill.extend(self.client.output.get(start..).unwrap_or_default());
                }
            } else if let Some(frame) = self.server.input.take(header) {
                self.route_reply(&frame)?;
            } else {
                break;
            }
        }
        Ok(())
    }

    fn pass_on(&mut self, bytes: &[u8]) {
        self.client.output.put_slice(bytes);
        if let Some(fill) = &mut self.fill {
            fill.extend(bytes);
        }
    }

    fn route_reply(&mut self, frame: &Frame) -> Flow {
        match frame.tag() {
            STANDING => {
                self.take_standing(
                    postcard::from_bytes(frame.body()).map_err(|_| upstream_lost())?,
                );
                return Ok(());
            }
            b'E' if Report(frame).is_fatal() => self.is_closing = true,
            b'S' => {}
            // The client may now read what the notifier committed, which the feed may not have told.
            b'A' => self.standing.iter_mut().for_each(|standing| standing.context = None),
            b'Z' => {
                let is_new = std::mem::take(&mut self.has_new_standing);
                self.answered = self.standing.as_ref().filter(|_| is_new).map(|it| it.frames);
                if std::mem::take(&mut self.is_paying) {
                    return Ok(());
                }
                self.fill = None;
            }
            _ if self.is_paying => return Ok(()),
            b'1' | b'2' | b't' | b'T' | b'n' | b'C' => {
                self.pass_on(frame.bytes());
                return Ok(());
            }
            b'K' => {
                self.backend_key = frame.body().to_vec();
                self.cancels = self.cache.gate.watch_cancels(frame.body());
                lock(&self.cache.routes).insert(frame.body().to_vec(), self.link.clone());
            }
            _ => self.fill.iter_mut().for_each(|fill| fill.give_up()),
        }
        self.client.output.put_slice(frame.bytes());
        Ok(())
    }

    fn take_standing(&mut self, mut standing: Standing) {
        for (name, prepared) in std::mem::take(&mut standing.statements) {
            self.note_statement(name, prepared);
        }
        if !self.is_paying {
            if standing.voucher.is_some() {
                self.cache.counters.misses.inc();
            } else {
                self.cache.counters.passes.inc_by(u64::from(self.standing.is_some()));
                self.cache.note_pass(&standing);
            }
            if let Some(fill) = self.fill.take() {
                fill.finish(&standing);
            }
        }
        let voucher = standing.voucher.take();
        let unanswered = self.sent.saturating_sub(standing.frames);
        (self.standing, self.has_new_standing) = (Some(standing), true);
        if !self.is_paying {
            self.tell_standing(unanswered, || voucher);
        }
    }

    /// Tells a cache node downstream how things stand, after all but `unanswered` of its frames.
    pub(super) fn tell_standing(
        &mut self,
        unanswered: u64,
        voucher: impl FnOnce() -> Option<Voucher>,
    ) {
        if let Some(own) = self.standing.as_ref().filter(|_| self.serves_cache) {
            let (frames, voucher) = (self.taken.saturating_sub(unanswered), voucher());
            let statements = std::mem::take(&mut self.untold);
            let standing = Standing { frames, statements, voucher, ..own.clone() };
            self.client.output.put_slice(standing.frame().bytes());
        }
    }
}

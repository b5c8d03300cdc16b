//! Decides whether a connection may be given an entry, and fills the store after a miss.

use std::sync::Arc;
use std::time::Instant;

use protocols::Position;
use tokio::sync::watch;

use super::protocol::{Digest, Standing};
use super::store::Entry;
use super::{Cache, State};
use crate::config::Freshness;

pub enum Found {
    /// The entry holds up to that position.
    Hit(Arc<Entry>, Position),
    /// An entry may do once the feed has reached that position.
    Behind(Position),
    Nothing,
    /// No entry would do.
    Barred,
}

/// A reply that is being copied on its way to the client.
pub struct Fill {
    cache: Arc<Cache>,
    key: Digest,
    /// `None` once it cannot be kept.
    reply: Option<Vec<u8>>,
    /// Others may be waiting for it.
    leads: bool,
}

impl Cache {
    pub(super) fn find(&self, key: &Digest, standing: &Standing) -> Found {
        let (mut state, now) = (self.state(), Instant::now());
        if state.lineage != Some(standing.lineage) || !self.may_answer(&state, now) {
            return Found::Barred;
        }
        let Some(fresh) = self.as_fresh_as(standing.freshness, &mut state, now) else {
            return Found::Barred;
        };
        let floor = standing.floor().max(state.floor).max(fresh);
        match state.store.get(key, now) {
            Some((entry, until)) if until >= floor => Found::Hit(entry, until),
            Some(_) if state.store.position() < floor => Found::Behind(floor),
            _ => Found::Nothing,
        }
    }

    /// A position that is fresh enough, if one is known without a round trip.
    fn as_fresh_as(&self, need: Freshness, state: &mut State, now: Instant) -> Option<Position> {
        let age = match need {
            Freshness::Local => return Some(Position::START),
            Freshness::STRONG => return None,
            Freshness::Within(age) => age,
        };
        let known = self.confirmed.borrow().map(|it| (now.duration_since(it.as_of), it.position));
        // Early, so that the answer is here before this one is too old.
        if known.is_none_or(|known| known.0 > age / 4) {
            self.ask_for_confirmation(state);
        }
        known.filter(|known| known.0 <= age).map(|known| known.1)
    }

    /// Notes the end of a transaction that may have written.
    pub(super) fn note_pass(&self, standing: &Standing) {
        let mut state = self.state();
        if state.lineage == Some(standing.lineage) {
            state.floor = state.floor.max(standing.visible);
        }
    }
}

impl Fill {
    pub fn alone(cache: Arc<Cache>, key: Digest) -> Self {
        Self { cache, key, reply: Some(Vec::new()), leads: false }
    }

    /// A fill that others can wait for, or else a channel that closes with the one under way.
    pub fn shared(cache: Arc<Cache>, key: Digest) -> Result<Self, watch::Receiver<()>> {
        let mut fill = Self::alone(cache.clone(), key);
        let flights = &mut cache.state().flights;
        if !flights.is_declined(&key) {
            flights.start(key)?;
            fill.leads = true;
        }
        Ok(fill)
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        let limit = self.cache.config.cache.get().max_entry_size;
        match &mut self.reply {
            Some(reply) if reply.len() + bytes.len() <= limit => reply.extend_from_slice(bytes),
            _ => self.give_up(),
        }
    }

    pub fn give_up(&mut self) {
        self.reply = None;
        self.land();
    }

    /// Takes the standing that ends the request.
    pub fn finish(mut self, standing: &Standing) {
        let entry = self.reply.take().zip(standing.voucher.clone());
        self.cache.change(|state| {
            state.flights.set_declined(self.key, entry.is_none());
            if let Some((reply, voucher)) = entry
                && state.lineage == Some(standing.lineage)
            {
                let reply = reply.as_slice().into();
                state.store.insert(self.key, Entry { reply, voucher }, Instant::now());
            }
        });
    }

    fn land(&mut self) {
        if std::mem::take(&mut self.leads) {
            self.cache.state().flights.land(&self.key);
        }
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.land();
    }
}

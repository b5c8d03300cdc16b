//! A cache node: it has no database, answers repeated reads from memory, and sends all else upstream.
//!
//! It understands nothing of the schema. The full node at the top vouches for each reply that may be
//! kept, and names the rows that it rests on. `docs/cache.md` explains the whole.

mod branch;
pub mod feed;
mod flights;
mod lookup;
mod metrics;
pub mod protocol;
mod runtime;
mod session;
pub mod shape;
mod store;
mod uplink;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use protocols::Position;
use tokio::sync::{Notify, broadcast, watch};
use tokio_util::sync::CancellationToken;

use self::feed::Event;
use self::flights::Flights;
use self::metrics::CacheMetrics;
pub use self::runtime::run;
use self::store::Store;
use crate::config::{CacheConfig, Live, Upstream};
use crate::login::Gate;
use crate::metrics::Metrics;
use crate::node::Lineage;
use crate::sql::Purity;
use crate::tls;

struct Cache {
    config: CacheConfig,
    gate: Gate,
    tls: Option<Live<tls::Peers>>,
    metrics: Arc<Metrics>,
    counters: CacheMetrics,
    state: Mutex<State>,
    /// The store's position.
    position: watch::Sender<Position>,
    /// There may be something to ask the upstream.
    has_asks: Notify,
    link: watch::Sender<Option<Arc<Link>>>,
    /// For the cache nodes downstream.
    events: broadcast::Sender<Event>,
    confirmed: watch::Sender<Option<Confirmation>>,
    /// The link that each session came by, under its cancel key.
    routes: Mutex<HashMap<Vec<u8>, Arc<Link>>>,
    is_draining: watch::Sender<bool>,
}

struct State {
    store: Store,
    flights: Flights,
    /// The history that the store's positions are in.
    lineage: Option<Lineage>,
    /// The store has all that the full node upstream knew at this moment.
    heard: Option<Instant>,
    /// Covers every commit made through this node, so that a pool's connections read each other's.
    floor: Position,
    wants_confirmation: bool,
}

/// One feed's time with one upstream. Sessions that began in it may outlast it.
struct Link {
    upstream: Upstream,
    lineage: Lineage,
    /// Tells which requests are worth waiting for another's reply. It may be out of date.
    purity: Purity,
    /// The upstream has gone silent, so its sessions would wait for ever.
    silenced: CancellationToken,
}

/// `position` covers every commit that was acknowledged before `as_of`.
#[derive(Clone, Copy)]
struct Confirmation {
    as_of: Instant,
    position: Position,
}

impl Cache {
    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Changes the store, and lets all know who wait for that.
    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let changed = change(&mut state);
        self.counters.publish(&mut state.store);
        if !state.store.asks.is_empty() {
            self.has_asks.notify_one();
        }
        let position = state.store.position();
        self.metrics.applied_position.set(i64::try_from(position.raw()).unwrap_or(i64::MAX));
        self.position.send_if_modified(|known| std::mem::replace(known, position) != position);
        changed
    }

    /// For how long the store may have missed commits.
    fn silence(&self, state: &State, now: Instant) -> Duration {
        state.heard.map_or(self.config.cache.get().max_silence, |heard| now.duration_since(heard))
    }

    fn may_answer(&self, state: &State, now: Instant) -> bool {
        self.silence(state, now) < self.config.cache.get().max_silence
    }

    fn ask_for_confirmation(&self, state: &mut State) {
        if !std::mem::replace(&mut state.wants_confirmation, true) {
            self.has_asks.notify_one();
        }
    }
}

/// No code panics while it holds one of these.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

//! The replies that a cache node holds, and the subscriptions that keep them true.
//!
//! An entry shows the database at its voucher's `low`, and goes with the first later write to what it
//! read. So once its tables are subscribed to, it also shows the database at the store's position.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use protocols::{Position, Space};

use super::protocol::{Ask, Changes, Digest, Rows, Voucher};

/// What an entry takes besides its reply, and each of its reads, in bytes. Both are on the high side.
const ENTRY_OVERHEAD: usize = 256;
const READ_OVERHEAD: usize = 144;
/// How many written keys are remembered for fills that are on their way. A fill that is older than
/// these counts as having raced with any write to its table.
const RECENT_KEYS: usize = 4096;
/// How long a table without entries stays subscribed to, since they may have just been invalidated.
const LINGER: Duration = Duration::from_secs(5);

pub struct Entry {
    pub reply: Box<[u8]>,
    pub voucher: Voucher,
}

impl Entry {
    fn size(&self) -> usize {
        // The allocator rounds up by as much as a quarter.
        let reply = self.reply.len() + self.reply.len() / 4;
        ENTRY_OVERHEAD + reply + READ_OVERHEAD * self.voucher.reads.len()
    }
}

struct Table {
    /// Reads of entries, and subscriptions of cache nodes downstream.
    holders: usize,
    /// When the last of those came.
    held_at: Instant,
    is_subscribed: bool,
    /// Its last write.
    written: Position,
    /// Its last write whose key is not among the recent ones.
    blurred: Position,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub evictions: u64,
    pub invalidations: u64,
}

pub struct Store {
    max_size: usize,
    max_idle: Duration,
    /// With the time of their last use.
    entries: LruCache<Digest, (Arc<Entry>, Instant)>,
    readers: BTreeSet<(Rows, Digest)>,
    tables: HashMap<Space, Table>,
    recent: LruCache<Rows, Position>,
    /// All writes up to here to subscribed tables have been seen.
    position: Position,
    /// No fill from before this can be trusted.
    horizon: Position,
    size: usize,
    pub tally: Tally,
    /// For the upstream. A table has at most two here.
    pub asks: Vec<Ask>,
}

impl Store {
    pub fn new(max_size: usize, max_idle: Duration) -> Self {
        Self {
            max_size,
            max_idle,
            entries: LruCache::unbounded(),
            readers: BTreeSet::new(),
            tables: HashMap::new(),
            recent: LruCache::unbounded(),
            position: Position::START,
            horizon: Position::START,
            size: 0,
            tally: Tally::default(),
            asks: Vec::new(),
        }
    }

    pub fn position(&self) -> Position {
        self.position
    }

    /// Its bytes, entries and tables.
    pub fn extent(&self) -> [usize; 3] {
        [self.size, self.entries.len(), self.tables.len()]
    }

    /// An entry, and the last position at which it is known to hold.
    pub fn get(&mut self, key: &Digest, now: Instant) -> Option<(Arc<Entry>, Position)> {
        let (entry, used) = self.entries.get_mut(key)?;
        *used = now;
        let Voucher { low, reads, .. } = &entry.voucher;
        let is_watched = |it: &Rows| self.tables.get(&it.table).is_some_and(|it| it.is_subscribed);
        let until = if reads.iter().all(is_watched) { self.position.max(*low) } else { *low };
        Some((entry.clone(), until))
    }

    /// Keeps an entry, unless a write has overtaken it.
    pub fn insert(&mut self, key: Digest, entry: Entry, now: Instant) {
        let Voucher { low, reads, .. } = &entry.voucher;
        let is_overtaken = |rows: &Rows| {
            self.tables.get(&rows.table).is_some_and(|table| match rows.key {
                None => table.written > *low,
                Some(_) => table.blurred > *low || self.recent.peek(rows) > Some(low),
            })
        };
        if *low < self.horizon || reads.iter().any(is_overtaken) || entry.size() > self.max_size {
            return;
        }
        self.remove(&key);
        for rows in reads {
            self.hold(rows.table, now);
            self.readers.insert((*rows, key));
        }
        self.size += entry.size();
        self.entries.put(key, (Arc::new(entry), now));
        self.shrink();
    }

    pub fn set_limits(&mut self, max_size: usize, max_idle: Duration) {
        (self.max_size, self.max_idle) = (max_size, max_idle);
        self.shrink();
    }

    fn shrink(&mut self) {
        while self.size > self.max_size && self.evict_if(|_| true) {}
    }

    fn remove(&mut self, key: &Digest) {
        let Some((entry, _)) = self.entries.pop(key) else { return };
        self.size -= entry.size();
        for rows in &entry.voucher.reads {
            self.readers.remove(&(*rows, *key));
            self.release(rows.table);
        }
    }

    /// Evicts the entry that was used longest ago, if that time passes the test.
    fn evict_if(&mut self, test: impl FnOnce(Instant) -> bool) -> bool {
        let oldest = self.entries.peek_lru().filter(|(_, (_, used))| test(*used));
        let Some((&key, _)) = oldest else { return false };
        self.remove(&key);
        self.tally.evictions += 1;
        true
    }

    /// Evicts idle entries, and unsubscribes from tables that nothing reads.
    pub fn sweep(&mut self, now: Instant) {
        let max_idle = self.max_idle;
        while self.evict_if(|used| now.duration_since(used) >= max_idle) {}
        self.tables.retain(|&space, table| {
            // An answer that is still on its way would be taken for that of the next subscription.
            let is_spare = table.holders == 0
                && table.is_subscribed
                && now.duration_since(table.held_at) >= LINGER.min(max_idle);
            self.asks.extend(is_spare.then_some(Ask::Unsubscribe(space)));
            !is_spare
        });
    }

    /// Keeps a table subscribed to until [`Self::release`].
    pub fn hold(&mut self, space: Space, now: Instant) {
        let table = self.tables.entry(space).or_insert_with(|| {
            self.asks.push(Ask::Subscribe(space));
            let (written, blurred) = Default::default();
            Table { holders: 0, held_at: now, is_subscribed: false, written, blurred }
        });
        (table.holders, table.held_at) = (table.holders + 1, now);
    }

    pub fn release(&mut self, space: Space) {
        if let Some(table) = self.tables.get_mut(&space) {
            table.holders -= 1;
        }
    }

    /// A position after which the table was not written, once it is subscribed to.
    pub fn written(&self, space: Space) -> Option<Position> {
        self.tables.get(&space).filter(|it| it.is_subscribed).map(|it| it.written.max(self.horizon))
    }

    pub fn note_subscribed(&mut self, space: Space, written: Position) {
        self.note_write(Rows { table: space, key: None }, written);
        if let Some(table) = self.tables.get_mut(&space) {
            table.is_subscribed = true;
        }
    }

    pub fn note_changes(&mut self, changes: &Changes) {
        if let Some(at) = changes.catalog {
            self.horizon = self.horizon.max(at);
            self.invalidate(self.entries.iter().map(|(key, _)| *key).collect(), at);
        }
        changes.writes.iter().for_each(|&(rows, at)| self.note_write(rows, at));
        self.position = self.position.max(changes.position);
    }

    fn note_write(&mut self, rows: Rows, at: Position) {
        let Some(table) = self.tables.get_mut(&rows.table) else { return };
        table.written = table.written.max(at);
        let readers = |first: Option<u64>, last: Option<u64>| {
            let bound = |key, byte| (Rows { key, ..rows }, [byte; 32]);
            self.readers.range(bound(first, 0)..=bound(last, u8::MAX)).map(|reader| reader.1)
        };
        let keys = if rows.key.is_some() {
            self.recent.put(rows, at);
            readers(None, None).chain(readers(rows.key, rows.key)).collect()
        } else {
            table.blurred = table.blurred.max(at);
            readers(None, Some(u64::MAX)).collect()
        };
        self.invalidate(keys, at);
        if self.recent.len() > RECENT_KEYS
            && let Some((rows, at)) = self.recent.pop_lru()
            && let Some(table) = self.tables.get_mut(&rows.table)
        {
            table.blurred = table.blurred.max(at);
        }
    }

    fn invalidate(&mut self, keys: Vec<Digest>, at: Position) {
        for key in keys {
            if self.entries.peek(&key).is_some_and(|(entry, _)| entry.voucher.low < at) {
                self.remove(&key);
                self.tally.invalidations += 1;
            }
        }
    }

    /// The tables whose news a new feed is to go on with.
    pub fn subscriptions(&self) -> Vec<Space> {
        self.tables.iter().filter(|(_, table)| table.is_subscribed).map(|it| *it.0).collect()
    }

    /// Goes on with a new feed, which tells of `subscriptions` from the store's position on.
    pub fn resume(&mut self, subscriptions: &[Space]) {
        let told: BTreeSet<_> = subscriptions.iter().collect();
        let is_told = |space: &Space| self.tables.get(space).is_some_and(|it| it.is_subscribed);
        let dropped = told.iter().filter(|space| !is_told(space)).map(|it| Ask::Unsubscribe(**it));
        let added = self.tables.keys().filter(|it| !is_told(it)).map(|it| Ask::Subscribe(*it));
        self.asks = dropped.chain(added).collect();
    }

    /// Forgets all entries, for a new feed that starts after `position`.
    pub fn start_over(&mut self, position: Position) {
        let keys: Vec<_> = self.entries.iter().map(|(key, _)| *key).collect();
        self.tally.invalidations += keys.len() as u64;
        keys.iter().for_each(|key| self.remove(key));
        self.recent.clear();
        (self.position, self.horizon) = (position, position);
        self.tables.retain(|_, table| {
            (table.is_subscribed, table.written, table.blurred) = Default::default();
            table.holders > 0
        });
        self.resume(&[]);
    }
}

#[cfg(test)]
mod tests;

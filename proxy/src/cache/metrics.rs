//! What only a cache node counts.

use prometheus::{IntCounter, IntGauge, Result};

use super::store::Store;
use crate::metrics::Metrics;

pub struct CacheMetrics {
    pub hits: IntCounter,
    pub misses: IntCounter,
    pub passes: IntCounter,
    evictions: IntCounter,
    invalidations: IntCounter,
    /// In the order of [`Store::extent`].
    extent: [IntGauge; 3],
}

impl CacheMetrics {
    pub fn register(all: &Metrics) -> Result<Self> {
        let hits = all.counter("cache_hits", "Requests answered from memory")?;
        let misses =
            all.counter("cache_misses", "Requests that could be cached but went upstream")?;
        let (hit, missed) = (hits.clone(), misses.clone());
        all.computed("cache_hit_ratio", "Hits over hits and misses, since the start", move || {
            hit.get() as f64 / (hit.get() + missed.get()).max(1) as f64
        })?;
        Ok(Self {
            hits,
            misses,
            passes: all.counter("cache_passes", "Transactions that could not be cached")?,
            evictions: all.counter("cache_evictions", "Entries dropped for size or idle time")?,
            invalidations: all.counter("cache_invalidations", "Entries dropped as out of date")?,
            extent: [
                all.gauge("cache_size_bytes", "The memory that entries take")?,
                all.gauge("cache_entries", "Replies in memory")?,
                all.gauge("cache_tables", "Tables subscribed to")?,
            ],
        })
    }

    pub fn publish(&self, store: &mut Store) {
        let tally = std::mem::take(&mut store.tally);
        self.evictions.inc_by(tally.evictions);
        self.invalidations.inc_by(tally.invalidations);
        for (gauge, value) in self.extent.iter().zip(store.extent()) {
            gauge.set(i64::try_from(value).unwrap_or(i64::MAX));
        }
    }
}

//! Counts what is in use against a limit that may change.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

#[derive(Default)]
pub struct Places(Arc<AtomicUsize>);

/// Free again when dropped.
pub struct Place(Arc<AtomicUsize>);

impl Places {
    pub fn taken(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }

    pub fn take(&self, limit: usize) -> Option<Place> {
        let one_more = |taken| (taken < limit).then_some(taken + 1);
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more).ok()?;
        Some(Place(self.0.clone()))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

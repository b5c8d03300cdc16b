//! A setting that a reload may change.

use std::sync::{Arc, PoisonError, RwLock};

/// Clones share the value. Keep the cell, and ask it each time that the value is needed.
#[derive(Clone, Debug, Default)]
pub struct Live<T>(Arc<RwLock<T>>);

impl<T: Clone> Live<T> {
    pub fn new(value: T) -> Self {
        Self(Arc::new(RwLock::new(value)))
    }

    pub fn get(&self) -> T {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn update(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.0.write().unwrap_or_else(PoisonError::into_inner));
    }

    pub fn set(&self, value: T) {
        self.update(|old| *old = value);
    }
}

//! Tells sessions of their clients' cancel requests, for the waits that PostgreSQL knows nothing of.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::watch;

/// By the body of each session's BackendKeyData.
#[derive(Clone, Default)]
pub(super) struct Cancels(Arc<Mutex<HashMap<Vec<u8>, watch::Sender<()>>>>);

/// One session's cancel requests.
pub struct CancelWatch {
    all: Cancels,
    key: Vec<u8>,
    requests: watch::Receiver<()>,
}

impl Cancels {
    pub fn watch(&self, key: &[u8]) -> CancelWatch {
        let (sender, requests) = watch::channel(());
        self.lock().insert(key.to_vec(), sender);
        CancelWatch { all: self.clone(), key: key.to_vec(), requests }
    }

    pub fn announce(&self, key: &[u8]) {
        if let Some(session) = self.lock().get(key) {
            session.send_replace(());
        }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Vec<u8>, watch::Sender<()>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl CancelWatch {
    /// Forgets the requests so far.
    pub fn clear(&mut self) {
        self.requests.mark_unchanged();
    }

    pub fn is_cancelled(&self) -> bool {
        self.requests.has_changed().unwrap_or(false)
    }

    /// `None` if a request has come, or comes first.
    pub fn unless_cancelled<F: Future>(
        &self,
        work: F,
    ) -> impl Future<Output = Option<F::Output>> + use<F> {
        let mut requests = self.requests.clone();
        async move {
            tokio::select! {
                biased;
                done = work => Some(done),
                Ok(()) = requests.changed() => None,
            }
        }
    }
}

impl Drop for CancelWatch {
    fn drop(&mut self) {
        self.all.lock().remove(&self.key);
    }
}

//! Finds the session that a backend belongs to.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::sync::{mpsc, watch};

#[derive(Default)]
pub struct Registry {
    sessions: Mutex<Sessions>,
    is_draining: watch::Sender<bool>,
}

#[derive(Default)]
struct Sessions {
    by_pid: HashMap<i32, mpsc::Sender<Instant>>,
    closed: bool,
}

/// Keeps a session in the registry.
pub struct Registration<'a> {
    registry: &'a Registry,
    pid: i32,
    blocking: mpsc::WeakSender<Instant>,
}

impl Registry {
    /// `blocking` gets the moments at which the backend blocks the applier. It closes with the term.
    pub fn register(&self, pid: i32, blocking: mpsc::Sender<Instant>) -> Registration<'_> {
        let registration = Registration { registry: self, pid, blocking: blocking.downgrade() };
        let mut sessions = self.lock();
        if !sessions.closed {
            sessions.by_pid.insert(pid, blocking);
        }
        registration
    }

    /// Tells a backend's session, if it has one, that it blocked the applier at `seen` or later.
    pub(super) fn report_blocking(&self, pid: i32, seen: Instant) {
        if let Some(session) = self.lock().by_pid.get(&pid) {
            // If an earlier report is still unread, this one is repeated at the next sighting.
            let _ = session.try_send(seen);
        }
    }

    /// Asks every session to end once it has no transaction open.
    pub(super) fn drain(&self) {
        self.is_draining.send_replace(true);
    }

    pub fn is_draining(&self) -> watch::Receiver<bool> {
        self.is_draining.subscribe()
    }

    /// Ends every session. One that is committing first delivers its verdict.
    pub(super) fn close(&self) {
        *self.lock() = Sessions { by_pid: HashMap::new(), closed: true };
    }

    fn lock(&self) -> MutexGuard<'_, Sessions> {
        self.sessions.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        let mut sessions = self.registry.lock();
        // Without a sender, the entry is gone or belongs to a later backend with the same pid.
        if self.blocking.strong_count() > 0 {
            sessions.by_pid.remove(&self.pid);
        }
    }
}

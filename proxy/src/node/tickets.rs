//! How the commit queue hands a session its turn to commit, and learns what came of it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use protocols::{Position, TxnId};
use tokio::sync::oneshot;

/// The submitted transactions that are still open on their backends. There is one per session at
/// most.
#[derive(Clone, Default)]
pub struct Tickets(Arc<Mutex<HashMap<TxnId, Holder>>>);

struct Holder {
    pid: i32,
    turn: oneshot::Sender<Turn>,
}

/// A session's claim to commit its own transaction. Dropping it leaves that to the applier.
pub struct Ticket {
    tickets: Tickets,
    id: TxnId,
    turn: oneshot::Receiver<Turn>,
}

/// All earlier positions are committed, and later ones wait until this is dropped.
pub struct Turn {
    position: Position,
    state: TurnEnd,
    report: Option<oneshot::Sender<TurnEnd>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TurnEnd {
    /// No COMMIT was sent.
    Unused,
    Committed,
    /// The transaction is over. The error may have come after its commit.
    EndedInError,
    /// The backend may be committing still.
    Unknown,
}

impl Tickets {
    pub fn issue(&self, id: TxnId, pid: i32) -> Ticket {
        let (sender, turn) = oneshot::channel();
        self.lock().insert(id, Holder { pid, turn: sender });
        Ticket { tickets: self.clone(), id, turn }
    }

    pub(super) fn is_held(&self, id: TxnId) -> bool {
        self.lock().contains_key(&id)
    }

    /// Gives the ticket's holder its turn. Returns its backend's pid and where it will report.
    pub(super) fn call(
        &self,
        id: TxnId,
        position: Position,
    ) -> Option<(i32, oneshot::Receiver<TurnEnd>)> {
        let holder = self.lock().remove(&id)?;
        let (report, end) = oneshot::channel();
        let turn = Turn { position, state: TurnEnd::Unused, report: Some(report) };
        holder.turn.send(turn).ok().map(|()| (holder.pid, end))
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<TxnId, Holder>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Ticket {
    /// Waits for the turn. Safe to cancel, but not to call again once it has returned.
    pub async fn turn(&mut self) -> Turn {
        match (&mut self.turn).await {
            Ok(turn) => turn,
            Err(_) => std::future::pending().await,
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.tickets.lock().remove(&self.id);
    }
}

impl Turn {
    pub fn position(&self) -> Position {
        self.position
    }

    /// To be called before the COMMIT is sent.
    pub fn begin(&mut self) {
        self.state = TurnEnd::Unknown;
    }

    pub fn committed(mut self) {
        self.state = TurnEnd::Committed;
    }

    pub fn ended_in_error(mut self) {
        self.state = TurnEnd::EndedInError;
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(report) = self.report.take() {
            let _ = report.send(self.state);
        }
    }
}

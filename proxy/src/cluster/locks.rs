//! Asks the lock manager for advisory locks, and keeps the lease under which they hold.

use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use protocols::locks::{self, Answer, Claim, LEASE, Lock, MAX_LOCKS, Owner};
use protocols::{Position, Request, Ticket};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::{Cluster, Role, lock};

/// How often the lease is renewed, and a waiter looks for a deadlock.
const INTERVAL: Duration = Duration::from_secs(1);

/// Why a lock was not granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotLocked {
    Taken,
    Deadlock,
    Unreachable,
    TooMany,
}

pub(super) struct Locks {
    lease: Mutex<Weak<watch::Sender<Standing>>>,
    room: Arc<Semaphore>,
}

impl Default for Locks {
    fn default() -> Self {
        Self { lease: Mutex::default(), room: Arc::new(Semaphore::new(MAX_LOCKS)) }
    }
}

/// The time for which this node's locks are certain. It is renewed while a clone exists, and once
/// it has lapsed it stays so.
#[derive(Clone)]
pub struct LockLease(Arc<watch::Sender<Standing>>);

#[derive(Clone, Copy)]
struct Standing {
    until: Instant,
    /// A `Head` was answered, so the manager is, or lately was, the current one.
    is_confirmed: bool,
}

impl LockLease {
    /// When it ends unless it is renewed, or `None` if it has.
    pub fn end(&self) -> Option<Instant> {
        // The clock is read under the lock, so that no renewal can follow a `None`.
        let standing = self.0.borrow();
        (Instant::now() < standing.until).then_some(standing.until)
    }

    pub async fn lapsed(&self) {
        while let Some(end) = self.end() {
            sleep_until(end).await;
        }
    }

    async fn confirmed(&self) {
        // The sender is ours, so the wait cannot fail.
        let _ = self.0.subscribe().wait_for(|standing| standing.is_confirmed).await;
    }
}

/// A lock, or a place in its queue. Dropping it releases either.
pub struct HeldLock {
    role: Role,
    ticket: Ticket,
    pub lease: LockLease,
    _room: OwnedSemaphorePermit,
}

impl Drop for HeldLock {
    fn drop(&mut self) {
        self.role.request(Request::Lock(locks::Request::Release(self.ticket)));
    }
}

impl Cluster {
    /// Returns the lock, and a position that covers its earlier holders' commits. While it `waits`,
    /// `blocked` is asked for the sessions that wait for the owner within this node's database.
    pub async fn acquire<F: Future<Output = Vec<Owner>>>(
        &self,
        owner: Owner,
        lock: Lock,
        waits: bool,
        blocked: impl Fn() -> F,
    ) -> Result<(HeldLock, Position), NotLocked> {
        let room = self.0.locks.room.clone().try_acquire_owned().map_err(|_| NotLocked::TooMany)?;
        let (role, ticket, lease) = (&self.0.role, Ticket(self.next_serial()), self.lock_lease());
        let held = HeldLock { role: role.clone(), ticket, lease: lease.clone(), _room: room };
        let mut expected = self.shared().replies.locks.expect(ticket);
        let claim = Claim { ticket, owner, lock };
        role.request(Request::Lock(locks::Request::Acquire { claim, waits }));
        let report = async {
            loop {
                sleep(INTERVAL).await;
                let mut owners = blocked().await;
                owners.truncate(MAX_LOCKS);
                role.request(Request::Lock(locks::Request::Blocks { ticket, owners }));
            }
        };
        let answer = tokio::select! {
            biased;
            () = lease.lapsed() => None,
            (answer, ()) = async { tokio::join!(&mut expected.answer, lease.confirmed()) } => answer.ok(),
            never = report => never,
        };
        match answer.ok_or(NotLocked::Unreachable)? {
            Answer::Granted(position) => Ok((held, position)),
            Answer::Taken => Err(NotLocked::Taken),
            Answer::Deadlock => Err(NotLocked::Deadlock),
        }
    }

    /// Waits until the lock manager has dealt with all that this node sent it so far. Returns false
    /// if that took longer than a lease.
    pub async fn reach_lock_manager(&self) -> bool {
        let ticket = Ticket(self.next_serial());
        self.0.role.ask(ticket, Request::Head(ticket), LEASE).await.is_some()
    }

    /// The running lease, or a new one. Nothing is granted under that before it is confirmed.
    fn lock_lease(&self) -> LockLease {
        let mut current = lock(&self.0.locks.lease);
        let running = current.upgrade().map(LockLease).filter(|lease| lease.end().is_some());
        running.unwrap_or_else(|| {
            let standing = Standing { until: Instant::now() + LEASE, is_confirmed: false };
            let lease = Arc::new(watch::Sender::new(standing));
            *current = Arc::downgrade(&lease);
            tokio::spawn(self.clone().renew(current.clone()));
            LockLease(lease)
        })
    }

    async fn renew(self, lease: Weak<watch::Sender<Standing>>) {
        while lease.upgrade().and_then(|lease| LockLease(lease).end()).is_some() {
            let sent = Instant::now();
            if self.reach_lock_manager().await
                && let Some(lease) = lease.upgrade()
            {
                lease.send_modify(|standing| {
                    if Instant::now() < standing.until {
                        *standing = Standing { until: sent + LEASE, is_confirmed: true };
                    }
                });
            }
            sleep_until(sent + INTERVAL).await;
        }
    }
}

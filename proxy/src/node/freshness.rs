//! What the node knows of how far behind it is, shared by all readers that ask.

use std::sync::Arc;
use std::time::{Duration, Instant};

use protocols::Position;
use tokio::time::sleep_until;

use super::Node;

/// Requests leave at most this often in a round trip, and readers in between share the next.
const REQUESTS_PER_ROUND_TRIP: u32 = 8;
const LONGEST_PAUSE: Duration = Duration::from_millis(25);
/// Timers are no finer than this.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);

/// `position` covers every commit that was acknowledged before `as_of`.
#[derive(Clone, Copy)]
struct Confirmation {
    as_of: Instant,
    position: Position,
}

#[derive(Default)]
pub struct Confirmations {
    latest: Option<Confirmation>,
    /// An earlier one that is applied, and may do for a reader that the latest would hold up.
    applied: Option<Confirmation>,
    /// When the latest request left, or is to leave.
    asked: Option<Instant>,
    round_trip: Duration,
}

impl Confirmations {
    fn since(&self, since: Option<Instant>) -> Option<Position> {
        let mut known = [self.applied, self.latest].into_iter().flatten();
        known.find(|it| Some(it.as_of) >= since).map(|it| it.position)
    }

    /// When to send a request, unless one that will do is on its way.
    fn plan(&mut self, since: Option<Instant>) -> Option<Instant> {
        if self.asked.is_some() && self.asked >= since {
            return None;
        }
        let (now, pause) = (Instant::now(), self.round_trip / REQUESTS_PER_ROUND_TRIP);
        let next =
            self.asked.filter(|_| pause >= SHORTEST_PAUSE).map(|it| it + pause.min(LONGEST_PAUSE));
        Some(*self.asked.insert(next.map_or(now, |next| next.max(now))))
    }
}

impl Node {
    /// A position that is known to cover all commits acknowledged before `since`.
    pub fn confirmed(&self, since: Option<Instant>) -> Option<Position> {
        self.confirmations.borrow().since(since)
    }

    /// Waits for such a position, for as long as it takes.
    pub async fn confirm(self: &Arc<Self>, since: Option<Instant>) -> Position {
        let mut news = self.confirmations.subscribe();
        loop {
            if let Some(position) = news.borrow_and_update().since(since) {
                return position;
            }
            self.confirmations.send_if_modified(|known| {
                if let Some(at) = known.plan(since) {
                    tokio::spawn(self.clone().ask_for_head(at));
                }
                false
            });
            // The sender is `self`, so the channel cannot close.
            let _ = news.changed().await;
        }
    }

    async fn ask_for_head(self: Arc<Self>, as_of: Instant) {
        if as_of > Instant::now() {
            sleep_until(as_of.into()).await;
        }
        self.metrics.position_requests.inc();
        let head = self.cluster.head().await;
        if head.is_none() {
            // A node that has halted answers at once.
            sleep_until((as_of + LONGEST_PAUSE).into()).await;
        }
        self.confirmations.send_modify(|known| match head {
            Some(position) if known.latest.is_none_or(|it| it.as_of < as_of) => {
                let earlier = known.latest.replace(Confirmation { as_of, position });
                known.applied =
                    earlier.filter(|it| it.position <= self.applied()).or(known.applied);
                known.round_trip = as_of.elapsed();
            }
            None if known.asked == Some(as_of) => known.asked = None,
            _ => {}
        });
    }
}

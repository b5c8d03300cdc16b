//! Replaces the database of a running node on an operator's order. Its log and links stay up.

use indicatif::ProgressBar;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::timeout;

use super::desk::Desk;
use crate::copy::Taker;
use crate::membership::{Answer, Condition, Denial, not_now};

pub struct Order {
    source: String,
    done: oneshot::Sender<Answer<()>>,
}

pub struct Orders(mpsc::Sender<Order>, Mutex<mpsc::Receiver<Order>>);

impl Default for Orders {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(1);
        Self(sender, receiver.into())
    }
}

impl Orders {
    /// The next one whose caller still waits. Cancel-safe.
    pub async fn next(&self) -> Option<Order> {
        let mut orders = self.1.lock().await;
        loop {
            let order = orders.recv().await?;
            if !order.done.is_closed() {
                return Some(order);
            }
        }
    }
}

impl Desk {
    /// Returns once the new database can be read.
    pub(super) async fn order_replacement(&self, source: String) -> Answer<()> {
        let (done, outcome) = oneshot::channel();
        let busy = |_| not_now("it is being repaired already");
        self.orders.0.try_send(Order { source, done }).map_err(busy)?;
        outcome.await.map_err(|_| not_now("it is starting again"))??;
        let mut condition = self.condition.subscribe();
        let intact = condition.wait_for(|&it| it == Condition::Intact);
        let late = |_| not_now("it has the copy, but has not recovered yet");
        timeout(self.node.config.limits.get().apply_timeout, intact).await.map(drop).map_err(late)
    }

    /// To be called between two terms.
    pub async fn replace_database(&self, Order { source, done }: Order) {
        tracing::warn!("replacing the database with a copy of {source:?}'s, as ordered");
        self.condition.send_replace(Condition::Unreachable);
        let config = self.config();
        let replaced = async {
            let caller = self.caller(&config);
            let mut reports = caller.reports().await?;
            reports.retain(|(node, _)| node.name == source);
            let taker =
                Taker { caller, connector: &self.connector, progress: ProgressBar::hidden() };
            taker.take(&reports, self.node.cluster.received()).await.map_err(not_now)?;
            Ok::<_, Denial>(())
        };
        let _ = done.send(replaced.await);
    }
}

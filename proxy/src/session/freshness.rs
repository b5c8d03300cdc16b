//! Holds a statement back until the node has applied all that it must see.

use std::pin::pin;
use std::time::Instant;

use protocols::{Position, Space};
use tokio::time::timeout;

use super::replies::Route;
use super::transaction::Block;
use super::{Flow, Session, errors};
use crate::config::Freshness;
use crate::node::Node;
use crate::sql::{self, Kind, Sight};
use crate::wire::messages::{self, ServerError};
use crate::wire::view;

/// Statements that are about to go to the server together.
#[derive(Clone, Copy)]
pub struct Upcoming<'a> {
    pub statements: &'a [(&'a Kind, &'a [u8])],
    /// They will run, and are not only being parsed.
    pub runs: bool,
}

impl Session {
    /// Returns whether the request is still sound. `is_alone` says that nothing else will share
    /// the statements' implicit transaction.
    pub(super) async fn catch_up(
        &mut self,
        upcoming: Upcoming<'_>,
        is_alone: impl FnOnce(&Self) -> bool,
    ) -> Flow<bool> {
        let dialect = self.client.dialect();
        let sights = upcoming.statements.iter().map(|(kind, text)| sql::sight(kind, text, dialect));
        let sight = sights.max().unwrap_or(Sight::Nothing);
        let is_blind = match sight {
            Sight::Nothing => true,
            Sight::Incidental => self.txn.block == Block::None && upcoming.statements.len() == 1,
            Sight::Catalog | Sight::Snapshot => false,
        };
        if is_blind || self.txn.block == Block::Failed || self.txn.lost {
            return Ok(self.failure.is_none());
        }
        if self.settings.is_stale {
            self.read_settings(true).await?;
        }
        self.recording.is_declined |= !self.settings.retry;
        if let Some(fault) = self.settings.fault.clone() {
            self.refuse(*fault).await?;
        } else if self.failure.is_none() && self.may_be_behind() {
            let is_alone = is_alone(self);
            Box::pin(self.await_freshness(upcoming, is_alone)).await?;
        }
        if !std::mem::replace(&mut self.txn.may_have_snapshot, true) {
            (self.txn.begin, self.txn.freshness) = (self.node.applied(), self.settings.freshness);
        }
        self.txn.has_snapshot |= upcoming.runs && sight == Sight::Snapshot;
        Ok(self.failure.is_none())
    }

    fn may_be_behind(&self) -> bool {
        let seen = if self.txn.may_have_snapshot { self.txn.begin } else { self.node.applied() };
        let needs_news =
            self.settings.freshness != Freshness::Local || self.node.cluster.invalidates();
        // All that the client had sent when a wait began is covered by that wait.
        self.settings.after > seen || (needs_news && self.fresh_at != Some(self.client.arrivals))
    }

    async fn await_freshness(&mut self, upcoming: Upcoming<'_>, is_alone: bool) -> Flow {
        let (node, after, arrivals) =
            (self.node.clone(), self.settings.after, self.client.arrivals);
        let need = match self.settings.freshness {
            _ if node.cluster.invalidates() => Need::Valid(None),
            Freshness::Within(age) => Need::Confirmed(Instant::now().checked_sub(age)),
            Freshness::Local => Need::Nothing,
        };
        let is_stricter =
            matches!(need, Need::Confirmed(_)) && self.settings.freshness < self.txn.freshness;
        let is_late = self.txn.may_have_snapshot && (after > self.txn.begin || is_stricter);
        if !is_late && after <= node.applied() && need.is_met(&node) {
            self.fresh_at = Some(arrivals);
            return Ok(());
        }
        let must_ask = self.txn.may_have_snapshot || matches!(need, Need::Valid(_));
        let is_repeatable = must_ask && self.is_repeatable(is_late).await?.unwrap_or(false);
        if is_repeatable && is_late {
            return self.refuse(errors::late_demand()).await;
        } else if (is_repeatable && self.txn.has_snapshot) || self.failure.is_some() {
            return Ok(());
        }

        // Each statement sees only its own tables, unless it takes a snapshot for later ones.
        let has_own_snapshot =
            if self.txn.block == Block::Open { !is_repeatable } else { is_alone };
        if let (Need::Valid(_), true) = (&need, has_own_snapshot)
            && let Some(tables) = self.tables_of(upcoming)
        {
            let edition = self.term.vocabulary().edition;
            // A schema change that arrived meanwhile may have led the statements to other tables.
            if !self.await_need(Need::Valid(Some(tables)), after).await?
                || self.term.vocabulary().edition == edition
            {
                return Ok(());
            }
        }
        if self.await_need(need, after).await? {
            self.fresh_at = Some(arrivals);
        }
        Ok(())
    }

    fn tables_of(&self, upcoming: Upcoming<'_>) -> Option<Vec<Space>> {
        let each = upcoming.statements.iter().map(|(kind, text)| self.reach(kind, text));
        Some(each.collect::<Option<Vec<_>>>()?.concat())
    }

    /// Whether all statements of the transaction share one snapshot. Outside a block the server
    /// is asked only if we `insist`, since a statement of ours would make the client's not the first.
    async fn is_repeatable(&mut self, insist: bool) -> Flow<Option<bool>> {
        if self.txn.is_repeatable.is_some() || !(insist || self.txn.block == Block::Open) {
            return Ok(self.txn.is_repeatable);
        }
        self.hidden("SHOW transaction_isolation", Route::Silent);
        self.confirm().await?;
        let row = self.replies.rows.drain(..).next();
        let level = row.as_ref().and_then(|row| view::first_column(row.body()));
        let is_repeatable = level.map(|level| !level.starts_with(b"read "));
        // The level can be changed until the first snapshot.
        self.txn.is_repeatable = is_repeatable.filter(|_| self.txn.has_snapshot);
        Ok(is_repeatable)
    }

    /// Returns whether the need was met. If not, the request has failed.
    async fn await_need(&mut self, need: Need, after: Position) -> Flow<bool> {
        let node = self.node.clone();
        let limit = node.config.limits.get().commit_timeout;
        let mut met = pin!(self.cancels.unless_cancelled(timeout(limit, async {
            node.has_applied(need.position(&node).await?.max(after)).await;
            Some(())
        })));
        self.client.hand_over();
        node.metrics.freshness_waits.inc();
        let outcome = loop {
            match self.unless_in_the_way(&mut met).await? {
                Some(outcome) => break outcome,
                None => self.give_way().await?,
            }
        };
        match outcome {
            Some(Ok(Some(()))) => {}
            Some(_) => self.refuse(need.failure(&node, after)).await?,
            None => self.refuse(messages::cancelled()).await?,
        }
        Ok(self.failure.is_none())
    }
}

/// What a statement must see, besides its token.
enum Need {
    Nothing,
    /// All that was acknowledged before this moment, or at some moment.
    Confirmed(Option<Instant>),
    /// Under invalidation, all that was acknowledged of these tables, or of all.
    Valid(Option<Vec<Space>>),
}

impl Need {
    fn is_met(&self, node: &Node) -> bool {
        let position = match self {
            Self::Nothing => return true,
            Self::Confirmed(since) => node.confirmed(*since),
            Self::Valid(tables) => node.cluster.valid_now(tables.as_deref()),
        };
        position.is_some_and(|position| position <= node.applied())
    }

    async fn position(&self, node: &std::sync::Arc<Node>) -> Option<Position> {
        match self {
            Self::Nothing => Some(Position::START),
            Self::Confirmed(since) => Some(node.confirm(*since).await),
            Self::Valid(tables) => node.cluster.valid(tables.as_deref()).await,
        }
    }

    fn failure(&self, node: &Node, after: Position) -> ServerError {
        let what = match self {
            _ if after > node.applied() => "reach the token in chorus.after",
            Self::Valid(_) => "make sure that its tables are up to date",
            _ => "become as fresh as chorus.freshness asks",
        };
        errors::not_fresh(what, node.config.limits.get().commit_timeout)
    }
}

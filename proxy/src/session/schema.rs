//! Runs a statement that may change the schema: announces it to the event triggers, and keeps
//! other nodes' writes to its tables from starving it.

use protocols::Key;
use sql_triggers::{Announced, calls};
use tokio::time::timeout;

use super::control::Source;
use super::replies::Route;
use super::transaction::Block;
use super::{Flow, Session, errors};
use crate::sql::{self, Kind, Targets};
use crate::wire::view;

impl Session {
    /// The tables that a statement will alter, or `None` if it shows no sign of being DDL.
    pub(super) fn schema_targets(&self, kind: &Kind, text: &[u8]) -> Option<Targets> {
        match kind {
            Kind::Schema => Some(sql::targets(text, self.client.dialect())),
            Kind::Write { opaque: true } => sql::nested_targets(text, self.client.dialect()),
            _ => None,
        }
    }

    pub(super) async fn change_schema(&mut self, kind: &Kind, source: Source<'_>) -> Flow {
        let targets = self.schema_targets(kind, source.text());
        let Some(targets) = targets.filter(|_| self.txn.block != Block::Failed) else {
            self.send(source);
            return Ok(());
        };
        if matches!(source, Source::Query { .. }) {
            self.open_hidden_block();
        }
        if !self.announce(kind, source.text(), &targets).await? {
            return Ok(());
        }
        self.send(source);
        self.settle().await?;
        if self.failure.is_none() {
            let tag = self.client.drop_tag();
            self.call(&calls::conclude(&self.term.secret), Route::Silent);
            if let (true, Some(tag)) = (self.confirm().await?, tag) {
                self.client.hold_tag(tag);
            }
            self.replies.rows.clear();
        }
        Ok(())
    }

    /// Returns whether the statement may now be sent.
    pub(super) async fn announce(
        &mut self,
        kind: &Kind,
        text: &[u8],
        targets: &Targets,
    ) -> Flow<bool> {
        self.call(&calls::announce(&self.term.secret, text, &targets.names), Route::Silent);
        if !self.confirm().await? {
            return Ok(false);
        }
        let row = self.replies.rows.drain(..).next();
        let value = row.as_ref().and_then(|row| view::first_column(row.body()));
        match Announced::parse(value.unwrap_or_default()) {
            Ok(announced) if targets.temporary || announced.reserve.is_empty() => {}
            Ok(announced) => self.reserve(announced).await?,
            Err(error) => self.refuse(errors::internal(error)).await?,
        }
        if !self.may_run(kind).await? {
            return Ok(false);
        }
        self.txn.note(kind);
        Ok(true)
    }

    /// Stops other nodes' writes to the tables, and waits until those already certified are applied
    /// here. Without a reservation the statement still runs; it is only more likely to lose.
    async fn reserve(&mut self, announced: Announced) -> Flow {
        let node = self.node.clone();
        let id = self.reserver();
        let reserved = std::pin::pin!(async {
            let keys = announced.reserve.into_iter().map(Key::whole).collect();
            let reservation = node.cluster.reserve(id, keys).await?;
            let caught_up = node.has_applied(reservation.position());
            let _ = timeout(node.config.limits.get().reserve_timeout, caught_up).await;
            Some(reservation)
        });
        if let Some(reservation) = self.unless_in_the_way(reserved).await? {
            self.txn.reservations.extend(reservation);
            if announced.untouched {
                // It has written nothing that the wait could have made stale.
                self.txn.begin = node.applied();
            }
        }
        Ok(())
    }
}

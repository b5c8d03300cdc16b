//! What is pure in the database. It is read only once a cache node needs it.

use std::collections::HashSet;
use std::sync::Arc;

use sql_triggers::{RelationId, Result};
use tokio::sync::Mutex;

use super::Term;
use crate::sql::{Dialect, Purity};

pub(super) type Latest = Mutex<Option<Arc<Purities>>>;

pub struct Purities {
    /// They are at least as recent as the vocabulary of this edition.
    edition: u64,
    pub purity: Purity,
    /// Relations that depend on more than their parts.
    pub impure: HashSet<RelationId>,
}

impl Term {
    /// As of that edition of the vocabulary, or later. With 0, any will do.
    pub async fn purities(&self, edition: u64) -> Result<Arc<Purities>> {
        let mut latest = self.purities.lock().await;
        if let Some(known) = latest.as_ref().filter(|known| known.edition >= edition) {
            return Ok(known.clone());
        }
        let edition = self.vocabulary().edition;
        let purity = Purity::new(self.admin.pure_names().await?);
        let is_pure = |query: &String| purity.holds(query.as_bytes(), Dialect::default());
        let definitions = self.admin.definitions().await?.into_iter();
        let impure = definitions.filter(|it| !it.1.as_ref().is_some_and(is_pure)).map(|it| it.0);
        let impure = impure.collect();
        Ok(latest.insert(Arc::new(Purities { edition, purity, impure })).clone())
    }
}

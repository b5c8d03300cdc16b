//! What is pure in the database. It is read only once a cache node needs it.

use std::collections::HashSet;
use std::sync::Arc;

use sql_triggers::{RelationId, Result};
use tokio::sync::{Mutex, watch};

use super::Term;
use crate::sql::{Dialect, Purity};

#[derive(Default)]
pub(super) struct Latest {
    known: watch::Sender<Option<Arc<Purities>>>,
    reading: Mutex<()>,
}

pub struct Purities {
    /// They are at least as recent as the vocabulary of this edition.
    edition: u64,
    pub purity: Purity,
    /// Relations that depend on more than their parts.
    pub impure: HashSet<RelationId>,
}

impl Term {
    /// They may be out of date.
    pub fn last_purities(&self) -> Option<Arc<Purities>> {
        self.purities.known.borrow().clone()
    }

    /// As of that edition of the vocabulary, or later. With 0, any will do.
    pub async fn purities(&self, edition: u64) -> Result<Arc<Purities>> {
        let _reading = self.purities.reading.lock().await;
        if let Some(known) = self.last_purities().filter(|known| known.edition >= edition) {
            return Ok(known);
        }
        let edition = self.vocabulary().edition;
        let purity = Purity::new(self.admin.pure_names().await?);
        let is_pure = |query: &String| purity.holds(query.as_bytes(), Dialect::default());
        let definitions = self.admin.definitions().await?.into_iter();
        let impure = definitions.filter(|it| !it.1.as_ref().is_some_and(is_pure)).map(|it| it.0);
        let purities = Arc::new(Purities { edition, impure: impure.collect(), purity });
        self.purities.known.send_replace(Some(purities.clone()));
        Ok(purities)
    }
}

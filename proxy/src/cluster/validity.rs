//! What a read must wait for under the invalidation protocol.

use std::sync::Arc;

use protocols::{Position, Space};

use super::invalidation::Invalidation;
use super::{Cluster, Shared};
use crate::config::Protocol;

impl Shared {
    pub(super) fn invalidates(&self) -> bool {
        self.config.protocol == Protocol::Invalidation
    }
}

impl Cluster {
    /// Whether every read must first ask [`Self::valid`].
    pub fn invalidates(&self) -> bool {
        self.shared().invalidates()
    }

    /// Like [`Self::valid`], if that would not have to wait.
    pub fn valid_now(&self, tables: Option<&[Space]>) -> Option<Position> {
        self.invalidation()?.valid_now(tables.map(with_catalogs).as_deref())
    }

    /// A position that covers every commit to these tables (`None` for all), and every change of
    /// the schema or of roles, that was acknowledged anywhere before this call. Gives up after
    /// `commit_timeout`.
    pub async fn valid(&self, tables: Option<&[Space]>) -> Option<Position> {
        match self.invalidation() {
            Some(invalidation) => invalidation.valid(tables.map(with_catalogs).as_deref()).await,
            None => self.head().await,
        }
    }

    pub(super) fn invalidation(&self) -> Option<&Arc<Invalidation>> {
        self.0.hybrid.as_ref()?.invalidation.as_ref()
    }
}

fn with_catalogs(tables: &[Space]) -> Vec<Space> {
    [tables, &sql_triggers::caching::catalog_spaces()].concat()
}

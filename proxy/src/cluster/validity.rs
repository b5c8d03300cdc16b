//! What a read must wait for under the invalidation protocol.

use protocols::{Position, Space};

use super::Cluster;
use crate::config::Protocol;

impl Cluster {
    /// Whether every read must first ask [`Self::valid`].
    pub fn invalidates(&self) -> bool {
        self.shared().config.protocol == Protocol::Invalidation
    }

    /// Like [`Self::valid`], if that would not have to wait.
    pub fn valid_now(&self, _tables: Option<&[Space]>) -> Option<Position> {
        None
    }

    /// A position that covers every commit to these tables (`None` for all), and every change of
    /// the schema or of roles, that was acknowledged anywhere before this call. Gives up after
    /// `commit_timeout`.
    pub async fn valid(&self, _tables: Option<&[Space]>) -> Option<Position> {
        self.head().await
    }
}

//! Which tables a statement may touch on this connection.

use protocols::Space;

use super::Session;
use crate::sql::Kind;

impl Session {
    /// The row spaces of all tables that one statement may read or write, or `None` if unknown.
    pub(super) fn reach(&self, kind: &Kind, text: &[u8]) -> Option<Vec<Space>> {
        if self.may_have_temporary_objects() {
            return None;
        }
        self.term.vocabulary().reach(kind, text, self.client.dialect())
    }

    /// The vocabulary knows nothing of those, nor of what the open transaction has created.
    pub(super) fn may_have_temporary_objects(&self) -> bool {
        self.has_temporary_schema || self.txn.opaque
    }
}

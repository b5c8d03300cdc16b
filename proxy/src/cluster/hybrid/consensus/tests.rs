//! openraft's own checks of a store, on ours.

use std::io;

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use protocols::hybrid::Effect;
use protocols::{NodeId, Position};
use tempfile::TempDir;

use super::{Machine, Store, Types};
use crate::cluster::hybrid::replica::Replica;

/// The suite proposes no commands, so its certified log stays empty.
#[derive(Clone)]
struct EmptyLog;

impl Replica for EmptyLog {
    async fn apply(&self, effect: Effect) -> io::Result<()> {
        assert_eq!(effect, Effect::Restart(Position::START));
        Ok(())
    }

    fn note(&self, _ledger: &protocols::hybrid::Ledger) {}

    fn learn(&self, _tip: protocols::Tip) {}

    fn has_stored(&self, position: Position) -> io::Result<bool> {
        Ok(position == Position::START)
    }
}

struct OnDisk;

impl StoreBuilder<Types, Store, Machine<EmptyLog>, TempDir> for OnDisk {
    async fn build(&self) -> Result<(TempDir, Store, Machine<EmptyLog>), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let store = Store::open(&dir.path().join("raft"), NodeId(1)).await.unwrap();
        let machine = Machine::new(store.clone(), EmptyLog).await.unwrap();
        Ok((dir, store, machine))
    }
}

#[tokio::test]
async fn the_store_passes_openrafts_conformance_suite() {
    Suite::test_all(OnDisk).await.unwrap();
}

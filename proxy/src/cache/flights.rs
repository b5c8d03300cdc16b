//! The misses that are on their way upstream, so that others with the same key can wait for them.

use std::collections::HashMap;
use std::num::NonZeroUsize;

use lru::LruCache;
use tokio::sync::watch;

use super::protocol::Digest;

/// How many requests are remembered as not worth waiting for.
const DECLINED: NonZeroUsize = NonZeroUsize::new(1024).expect("it is not zero");

pub struct Flights {
    /// At most one for each session.
    flying: HashMap<Digest, watch::Sender<()>>,
    declined: LruCache<Digest, ()>,
}

impl Flights {
    pub fn new() -> Self {
        Self { flying: HashMap::new(), declined: LruCache::new(DECLINED) }
    }

    /// Makes the caller the one who goes upstream, and must call [`Self::land`]. If there is one
    /// already, returns a channel that closes when it has.
    pub fn start(&mut self, key: Digest) -> Result<(), watch::Receiver<()>> {
        if let Some(flight) = self.flying.get(&key) {
            return Err(flight.subscribe());
        }
        self.flying.insert(key, watch::Sender::new(()));
        Ok(())
    }

    pub fn land(&mut self, key: &Digest) {
        self.flying.remove(key);
    }

    /// Whether the last reply to this request could not be kept.
    pub fn is_declined(&mut self, key: &Digest) -> bool {
        self.declined.get(key).is_some()
    }

    pub fn set_declined(&mut self, key: Digest, is_declined: bool) {
        if is_declined {
            self.declined.put(key, ());
        } else {
            self.declined.pop(&key);
        }
    }
}

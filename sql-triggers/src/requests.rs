//! A role's request id, as the database and the certifier know it.

use protocols::{Key, Mode, Since, Space};
use serde_json::json;

use crate::chunk::Op;

const COMMITS: &[u8] = b"requests";
const FENCES: &[u8] = b"request fences";

/// A digest of the role's name and the id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId(pub(crate) [u8; 32]);

impl RequestId {
    pub fn parse(digest: &[u8]) -> Option<Self> {
        digest.try_into().ok().map(Self)
    }

    pub fn from_hex(text: &str) -> Option<Self> {
        let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
        Self::parse(&(0..text.len()).step_by(2).map(byte).collect::<Option<Vec<_>>>()?)
    }

    pub fn hash(&self) -> u64 {
        self.0.first_chunk().map_or(0, |first| u64::from_be_bytes(*first))
    }

    /// The only key of a writeset that makes the attempts which began before it lose.
    pub fn fence(&self) -> Key {
        self.key(FENCES, Mode::Exclusive, Since::Never)
    }

    /// The hash of the id that a writeset with these keys fences, if it is a fence.
    pub fn fenced_by(keys: &[Key]) -> Option<u64> {
        let [key] = keys else { return None };
        key.value.filter(|_| key.space == Space::named(FENCES))
    }

    /// What an attempt claims.
    pub(crate) fn keys(&self) -> [Key; 2] {
        [
            self.key(COMMITS, Mode::Exclusive, Since::Commit),
            self.key(FENCES, Mode::Read, Since::Begin),
        ]
    }

    pub(crate) fn step(&self) -> Op {
        let digest: String = self.0.iter().map(|byte| format!("{byte:02x}")).collect();
        let json = json!({"kind": "request", "digest": digest}).to_string().into();
        Op::Step { json, changes_schema: false }
    }

    fn key(&self, space: &[u8], mode: Mode, since: Since) -> Key {
        Key { space: Space::named(space), value: Some(self.hash()), mode, since }
    }
}

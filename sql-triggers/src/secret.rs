//! The proof that a call comes from the proxy.

use std::fmt;

use ring::digest::{Digest, SHA256, digest};

/// Drawn anew by each recovery. The database stores only its digest.
#[derive(Clone)]
pub struct Secret([u8; 32]);

impl Secret {
    pub(crate) fn draw() -> Self {
        Self(rand::random())
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Whether `mac` is what `chorus.tell` makes of `message`, with the stored digest as its key.
    pub(crate) fn has_signed(&self, message: &[u8], mac: &[u8]) -> bool {
        let key = sha256(&[&self.0]);
        let expected = sha256(&[key.as_ref(), sha256(&[key.as_ref(), message]).as_ref()]);
        // Compared as digests, so that the time taken says nothing about the right one.
        sha256(&[expected.as_ref()]).as_ref() == sha256(&[mac]).as_ref()
    }
}

fn sha256(parts: &[&[u8]]) -> Digest {
    digest(&SHA256, &parts.concat())
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

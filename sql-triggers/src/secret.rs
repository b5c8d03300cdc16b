//! The proof that a call comes from the proxy.

use std::fmt;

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
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

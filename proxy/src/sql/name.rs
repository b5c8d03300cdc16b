//! A name as the catalog would hold it: unquoted, folded and cut to length.

use super::Encoding;
use super::lexer::{Class, Token};

/// The bytes of a name that PostgreSQL keeps.
const MAX_NAME_BYTES: usize = 63;

pub struct Name {
    bytes: [u8; MAX_NAME_BYTES],
    len: usize,
    /// False if the catalog may spell it differently: it is escaped, too long or not UTF-8.
    pub exact: bool,
}

impl Name {
    pub fn of(token: Token<'_>, encoding: Encoding) -> Self {
        let quoted = token.class == Class::QuotedName;
        let text = match token.text {
            [_, inner @ .., _] if quoted => inner,
            text => text,
        };
        let exact =
            token.class != Class::EscapedName && (encoding == Encoding::Utf8 || text.is_ascii());
        let mut name = Self { bytes: [0; MAX_NAME_BYTES], len: 0, exact };
        let mut at = 0;
        while let Some(&first) = text.get(at) {
            let width = encoding.stride(text, at);
            match first {
                b'"' => {
                    name.push(b"\"");
                    at += 1;
                }
                b'A'..=b'Z' if !quoted => name.push(&[first.to_ascii_lowercase()]),
                _ => name.push(text.get(at..at + width).unwrap_or_default()),
            }
            at += width;
        }
        name
    }

    pub fn bytes(&self) -> &[u8] {
        self.bytes.get(..self.len).unwrap_or_default()
    }

    /// Whether this could be a system catalog or its schema.
    pub fn may_be_catalog(&self) -> bool {
        self.bytes().starts_with(b"pg_") && self.bytes() != b"pg_temp"
    }

    fn push(&mut self, bytes: &[u8]) {
        match self.bytes.get_mut(self.len..self.len + bytes.len()) {
            Some(room) => {
                room.copy_from_slice(bytes);
                self.len += bytes.len();
            }
            None => self.exact = false,
        }
    }
}

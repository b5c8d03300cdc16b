//! A message from the server, and the parts of it that tests look at.

use std::fmt;

use bytes::{Buf, BytesMut};

/// How much of a body a failing test prints.
const SHOWN_BYTES: usize = 300;

#[derive(Clone, PartialEq, Eq)]
pub struct Reply {
    pub tag: u8,
    pub body: Vec<u8>,
}

impl Reply {
    /// Takes the first message out of `buffer`, if all of it is there.
    pub(super) fn take(buffer: &mut BytesMut) -> Option<Self> {
        let length = buffer.get(1..5)?.get_u32() as usize;
        assert!(length >= 4, "the server sent a message of length {length}");
        let reply = Self { tag: buffer[0], body: buffer.get(5..1 + length)?.to_vec() };
        buffer.advance(1 + length);
        Some(reply)
    }

    /// A field of an error or a notice: `C` is its SQLSTATE, `M` its message.
    pub fn field(&self, code: u8) -> Option<String> {
        let mut fields = self.body.split(|&byte| byte == 0);
        let value = fields.find_map(|field| field.strip_prefix(&[code]))?;
        matches!(self.tag, b'E' | b'N').then(|| String::from_utf8_lossy(value).into_owned())
    }

    /// A DataRow's columns, with `|` between them. A null is empty.
    pub fn row(&self) -> Option<String> {
        let mut body = (self.tag == b'D').then_some(self.body.as_slice())?;
        let columns = (0..body.get_u16()).map(|_| {
            let length = body.get_i32().max(0) as usize;
            String::from_utf8_lossy(&body.copy_to_bytes(length)).into_owned()
        });
        Some(columns.collect::<Vec<_>>().join("|"))
    }

    /// This message without object and process ids, which differ between any two servers.
    pub fn comparable(mut self) -> Self {
        match self.tag {
            b'K' => self.body.fill(0),
            b'A' => self.body[..4].fill(0),
            // For transaction control outside a block, PostgreSQL raises the same words from one
            // place in its source if the statement stands alone, and from another if it does not.
            b'E' | b'N' if self.field(b'C').as_deref() == Some("25P01") => {
                let fields = self.body.split_inclusive(|&byte| byte == 0);
                self.body =
                    fields.filter(|field| !b"LR".contains(&field[0])).flatten().copied().collect();
            }
            b'T' => {
                // Each column is a name, its table's OID and 14 more bytes.
                let mut at = 2;
                while let Some(name) = self.body[at..].iter().position(|&byte| byte == 0) {
                    at += name + 1;
                    self.body[at..at + 4].fill(0);
                    at += 18;
                }
            }
            _ => {}
        }
        self
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = self.body[..self.body.len().min(SHOWN_BYTES)].escape_ascii().to_string();
        write!(formatter, "{} {}", char::from(self.tag), shown.replace("\\x00", "·"))
    }
}

/// The SQLSTATE of the first error.
pub fn error_code(replies: &[Reply]) -> Option<String> {
    replies.iter().find(|reply| reply.tag == b'E')?.field(b'C')
}

/// The messages' tags, such as `12CZ`.
pub fn tags(replies: &[Reply]) -> String {
    replies.iter().map(|reply| char::from(reply.tag)).collect()
}

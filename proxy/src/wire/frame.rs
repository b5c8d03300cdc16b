//! Cuts a byte stream into frames: a tag, a length that counts itself, and a body.

use bytes::{Buf, BufMut, Bytes, BytesMut};

/// Bytes in a tag and a length.
pub const HEADER_SIZE: usize = 5;

/// A length field that no frame can have.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid message length {0}")]
pub struct BadLength(pub i32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub tag: u8,
    /// Bytes after the header.
    pub body: usize,
}

impl Header {
    /// Reads the header at the start of `bytes`; `None` if it is not all there yet.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, BadLength> {
        let Some(&[tag, a, b, c, d]) = bytes.first_chunk::<HEADER_SIZE>() else {
            return Ok(None);
        };
        let length = i32::from_be_bytes([a, b, c, d]);
        let body = usize::try_from(length).ok().and_then(|length| length.checked_sub(4));
        body.map(|body| Some(Self { tag, body })).ok_or(BadLength(length))
    }

    /// Bytes in the whole frame.
    pub fn size(self) -> usize {
        HEADER_SIZE + self.body
    }
}

/// Appends a frame whose body is `parts` in a row, which must be under 2 GiB together.
pub fn put(out: &mut BytesMut, tag: u8, parts: &[&[u8]]) {
    let body: usize = parts.iter().map(|part| part.len()).sum();
    out.reserve(HEADER_SIZE + body);
    out.put_u8(tag);
    out.put_i32(i32::try_from(body + 4).unwrap_or(i32::MAX));
    parts.iter().for_each(|part| out.put_slice(part));
}

/// One whole frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame(Bytes);

impl Frame {
    pub fn new(tag: u8, parts: &[&[u8]]) -> Self {
        let mut bytes = BytesMut::new();
        put(&mut bytes, tag, parts);
        Self(bytes.freeze())
    }

    pub fn tag(&self) -> u8 {
        self.0.first().copied().unwrap_or_default()
    }

    pub fn body(&self) -> &[u8] {
        self.0.get(HEADER_SIZE..).unwrap_or_default()
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// A copy that does not keep the buffer it was read into alive.
    pub fn detached(&self) -> Self {
        Self(Bytes::copy_from_slice(&self.0))
    }
}

/// Received bytes, handed out as whole frames or, for frames too large to hold, in parts.
///
/// Memory grows with the bytes that arrive, never with the length that a header claims.
#[derive(Debug, Default)]
pub struct Splitter {
    buffer: BytesMut,
    /// Bytes of the frame being handed out in parts that have not been taken.
    remaining: usize,
}

impl Splitter {
    /// Where received bytes are appended.
    pub fn buffer(&mut self) -> &mut BytesMut {
        &mut self.buffer
    }

    /// The bytes that have arrived and were not taken.
    pub fn unread(&self) -> &[u8] {
        &self.buffer
    }

    /// Whether the bytes so far end exactly at the end of a frame that was taken.
    pub fn is_drained(&self) -> bool {
        self.buffer.is_empty() && self.remaining == 0
    }

    /// Whether a frame is being handed out in parts.
    pub fn in_parts(&self) -> bool {
        self.remaining > 0
    }

    /// The next frame's header. `None` until it has arrived, and while parts are outstanding.
    pub fn peek(&self) -> Result<Option<Header>, BadLength> {
        if self.in_parts() { Ok(None) } else { Header::parse(&self.buffer) }
    }

    /// The tags and bodies of the whole frames that have arrived.
    pub fn upcoming(&self) -> impl Iterator<Item = (u8, &[u8])> {
        let mut rest = if self.in_parts() { &[][..] } else { &self.buffer[..] };
        std::iter::from_fn(move || {
            let header = Header::parse(rest).ok()??;
            let frame;
            (frame, rest) = rest.split_at_checked(header.size())?;
            Some((header.tag, frame.get(HEADER_SIZE..)?))
        })
    }

    /// The frame that [`peek`](Self::peek) announced, once all of it has arrived.
    pub fn take(&mut self, header: Header) -> Option<Frame> {
        (self.buffer.len() >= header.size())
            .then(|| Frame(self.buffer.split_to(header.size()).freeze()))
    }

    /// Once the announced frame has arrived, drops its header, so that its body is read as frames.
    /// Returns that body.
    pub fn unpack(&mut self, header: Header) -> Option<&[u8]> {
        self.buffer.get(..header.size())?;
        self.buffer.advance(HEADER_SIZE);
        self.buffer.get(..header.body)
    }

    /// Drops the header that [`peek`](Self::peek) announced; its body follows as parts.
    pub fn start_parts(&mut self, header: Header) {
        self.buffer.advance(HEADER_SIZE.min(self.buffer.len()));
        self.remaining = header.body;
    }

    /// Moves what has arrived of the announced frame, header included, to `out`. Any rest follows
    /// as parts.
    pub fn pass_on(&mut self, header: Header, out: &mut BytesMut) {
        let size = header.size().min(self.buffer.len());
        out.put((&mut self.buffer).take(size));
        self.remaining = header.size() - size;
    }

    /// What has arrived of the body being handed out in parts.
    pub fn take_part(&mut self) -> Option<Bytes> {
        let size = self.remaining.min(self.buffer.len());
        self.remaining -= size;
        (size > 0).then(|| self.buffer.split_to(size).freeze())
    }
}

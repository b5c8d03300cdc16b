//! Recognizes the requests that a cache can answer: one statement, run to its end.

use super::protocol::{Digest, digest};
use crate::wire::frame::{HEADER_SIZE, Header};
use crate::wire::view;

/// The longest request that is cached, in bytes.
pub const MAX_REQUEST: usize = 64 << 10;

/// A Query, or `[Parse] [Describe] Bind [Describe] Execute [Flush] Sync` with the unnamed portal.
#[derive(Debug, PartialEq, Eq)]
pub struct Shape<'a> {
    pub source: Source<'a>,
    /// The body of the Bind.
    pub bind: &'a [u8],
    /// Whether the statement is described, and the portal.
    describes: [bool; 2],
    pub frames: u64,
    pub length: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source<'a> {
    Query(&'a [u8]),
    /// The text of a new unnamed statement, and the rest of its Parse message.
    Parse {
        text: &'a [u8],
        types: &'a [u8],
    },
    /// The name of an earlier one.
    Prepared(&'a [u8]),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// More bytes could make it such a request.
    Incomplete,
    Other,
}

impl<'a> Shape<'a> {
    /// Looks at the start of `bytes`.
    pub fn of(bytes: &'a [u8]) -> Result<Self, Mismatch> {
        let mut reader = Reader { bytes, at: 0, frames: 0 };
        let (source, bind, describes) = match reader.take_if(b'Q')? {
            Some([text @ .., 0]) => (Source::Query(text), &[][..], [false; 2]),
            Some(_) => return Err(Mismatch::Other),
            None => reader.batch()?,
        };
        Ok(Self { source, bind, describes, frames: reader.frames, length: reader.at })
    }

    /// Names the reply. `prepared` gives the digest of a statement by its name.
    pub fn key(
        &self,
        context: &Digest,
        prepared: impl FnOnce(&[u8]) -> Option<Digest>,
    ) -> Option<Digest> {
        let describes = self.describes.map(u8::from);
        let values = || Some(view::string(view::string(self.bind)?.1)?.1);
        Some(match self.source {
            Source::Query(text) => digest(&[context, text]),
            Source::Parse { text, types } => digest(&[context, text, types, &describes, values()?]),
            Source::Prepared(name) => digest(&[context, &prepared(name)?, &describes, values()?]),
        })
    }
}

struct Reader<'a> {
    bytes: &'a [u8],
    at: usize,
    frames: u64,
}

impl<'a> Reader<'a> {
    fn batch(&mut self) -> Result<(Source<'a>, &'a [u8], [bool; 2]), Mismatch> {
        let parse = self.take_if(b'P')?;
        require(parse.is_none_or(|body| body.starts_with(&[0])))?;
        let statement = self.take_if(b'D')?.map(view::target);
        let bind = self.take(b'B')?;
        let Some(([], name)) = view::two_strings(bind) else { return Err(Mismatch::Other) };
        require(statement.is_none_or(|it| it == Some((b'S', name))))?;
        let portal = self.take_if(b'D')?;
        require(portal.is_none_or(|body| body == b"P\0"))?;
        require(self.take(b'E')? == [0; 5])?;
        require(self.take_if(b'H')?.is_none_or(<[u8]>::is_empty))?;
        require(self.take(b'S')?.is_empty())?;
        let source = match parse.map(|body| body.get(1..).and_then(view::string)) {
            None => Source::Prepared(name),
            Some(Some((text, types))) if name.is_empty() => Source::Parse { text, types },
            Some(_) => return Err(Mismatch::Other),
        };
        Ok((source, bind, [statement.is_some(), portal.is_some()]))
    }

    fn take(&mut self, tag: u8) -> Result<&'a [u8], Mismatch> {
        self.take_if(tag)?.ok_or(Mismatch::Other)
    }

    /// The next frame's body, if it has this tag.
    fn take_if(&mut self, tag: u8) -> Result<Option<&'a [u8]>, Mismatch> {
        let rest = self.bytes.get(self.at..).unwrap_or_default();
        let header = Header::parse(rest).map_err(|_| Mismatch::Other)?;
        let header = header.ok_or(Mismatch::Incomplete)?;
        if header.tag != tag {
            return Ok(None);
        }
        (self.at, self.frames) = (self.at + header.size(), self.frames + 1);
        require(self.at <= MAX_REQUEST)?;
        rest.get(HEADER_SIZE..header.size()).map(Some).ok_or(Mismatch::Incomplete)
    }
}

fn require(holds: bool) -> Result<(), Mismatch> {
    if holds { Ok(()) } else { Err(Mismatch::Other) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::frame::Frame;

    /// Frames are parted by spaces, and `|` stands for a zero.
    fn bytes(frames: &str) -> Vec<u8> {
        let frame = |text: &str| {
            let text = text.replace('|', "\0");
            Frame::new(text.as_bytes()[0], &[&text.as_bytes()[1..]]).bytes().to_vec()
        };
        frames.split(' ').flat_map(frame).collect()
    }

    const WHOLE: [&str; 6] = [
        "Qa|",
        "P|a||| B|||||||| E||||| S",
        "P|a||| B|||||||| DP| E||||| H S",
        "P|a||| DS| B|||||||| E||||| S",
        "B|s||||||| E||||| S",
        "B|s||||||x E||||| S",
    ];

    #[test]
    fn each_request_has_a_key_of_its_own_and_none_before_its_end() {
        let mut keys = std::collections::HashSet::new();
        for request in WHOLE {
            let whole = bytes(request);
            for end in 0..whole.len() {
                assert_eq!(Shape::of(&whole[..end]), Err(Mismatch::Incomplete), "{request}");
            }
            let followed = [whole.clone(), bytes("Qb|")].concat();
            let shape = Shape::of(&followed).unwrap();
            assert_eq!(shape.length, whole.len());
            assert_eq!(shape.frames, request.split(' ').count() as u64);
            for context in [[0; 32], [1; 32]] {
                assert!(keys.insert(shape.key(&context, |_| Some([2; 32])).unwrap()), "{request}");
            }
        }
    }

    #[test]
    fn a_request_that_leaves_or_needs_more_state_is_not_taken() {
        for request in [
            "Ps|a||| B|s||||||| E||||| S",
            "P|a||| B|s||||||| E||||| S",
            "P|a||| DS| S",
            "Bp|s||||||| Ep||||| S",
            "B|s||||||| E||||x S",
            "DSt| B|s||||||| E||||| S",
            "B|s||||||| E||||| B|s||||||| E||||| S",
            "B|s||||||| E||||| Qa|",
            "X",
        ] {
            assert_eq!(Shape::of(&bytes(request)), Err(Mismatch::Other), "{request}");
        }
        let long = bytes(&format!("Q{}|", "a".repeat(MAX_REQUEST)));
        assert_eq!(Shape::of(&long[..HEADER_SIZE]), Err(Mismatch::Other));
    }
}

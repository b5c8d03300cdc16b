//! Reads the few fields that the proxy needs out of frame bodies, whatever their text encoding.

use super::frame::Frame;

/// Splits a zero-terminated string off the front.
pub fn string(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (text, rest) = bytes.split_at_checked(memchr::memchr(0, bytes)?)?;
    Some((text, rest.get(1..)?))
}

/// The two strings that a Parse, Bind or ParameterStatus body starts with.
pub fn two_strings(body: &[u8]) -> Option<(&[u8], &[u8])> {
    let (first, rest) = string(body)?;
    Some((first, string(rest)?.0))
}

/// The kind (`S` or `P`) and name in a Close or Describe body.
pub fn target(body: &[u8]) -> Option<(u8, &[u8])> {
    let (&kind, rest) = body.split_first()?;
    Some((kind, string(rest)?.0))
}

/// The first column of a DataRow body; `None` if it is null or missing.
pub fn first_column(body: &[u8]) -> Option<&[u8]> {
    let (length, rest) = body.get(2..)?.split_first_chunk()?;
    rest.get(..usize::try_from(i32::from_be_bytes(*length)).ok()?)
}

/// An ErrorResponse or NoticeResponse.
#[derive(Clone, Copy)]
pub struct Report<'a>(pub &'a Frame);

impl<'a> Report<'a> {
    fn fields(self) -> impl Iterator<Item = (u8, &'a [u8])> {
        let fields = self.0.body().split(|&byte| byte == 0);
        fields.filter_map(|field| field.split_first().map(|(&kind, value)| (kind, value)))
    }

    pub fn field(self, kind: u8) -> Option<&'a [u8]> {
        self.fields().find(|field| field.0 == kind).map(|field| field.1)
    }

    pub fn has_code(self, sqlstate: &str) -> bool {
        self.field(b'C') == Some(sqlstate.as_bytes())
    }

    /// Whether the server closes the connection after this report.
    pub fn is_fatal(self) -> bool {
        matches!(self.field(b'V'), Some(b"FATAL" | b"PANIC"))
    }

    /// The same report with its position in the query changed.
    pub fn moved(self, to: impl FnOnce(usize) -> usize) -> Frame {
        let position =
            self.field(b'P').and_then(|text| str::from_utf8(text).ok()?.parse::<usize>().ok());
        match position {
            Some(position) => self.with_field(b'P', Some(to(position).to_string().as_bytes())),
            None => self.0.clone(),
        }
    }

    /// The same report without its context, where the server may quote a statement's parameters.
    pub fn without_context(self) -> Frame {
        self.with_field(b'W', None)
    }

    /// The same report without the last lines of its context, as far as they mention `callers`,
    /// outermost first. The rest of a line depends on the server's language.
    pub fn without_callers(self, callers: &[&str]) -> Frame {
        let mut context = self.field(b'W').unwrap_or_default();
        for caller in callers {
            let (inner, last) = context.split_at(memchr::memrchr(b'\n', context).unwrap_or(0));
            if memchr::memmem::find(last, caller.as_bytes()).is_none() {
                break;
            }
            context = inner;
        }
        self.with_field(b'W', Some(context).filter(|context| !context.is_empty()))
    }

    /// The same report with another SQLSTATE and message.
    pub fn reworded(self, sqlstate: &str, message: &str) -> Frame {
        let recoded = self.with_field(b'C', Some(sqlstate.as_bytes()));
        Report(&recoded).with_field(b'M', Some(message.as_bytes()))
    }

    fn with_field(self, changed: u8, value: Option<&[u8]>) -> Frame {
        let mut body = Vec::with_capacity(self.0.body().len() + 8);
        for (kind, old) in self.fields() {
            if let Some(value) = if kind == changed { value } else { Some(old) } {
                body.push(kind);
                body.extend_from_slice(value);
                body.push(0);
            }
        }
        Frame::new(self.0.tag(), &[&body, &[0]])
    }
}

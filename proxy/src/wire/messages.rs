//! Builds the messages that the proxy itself sends. The only module that imports pgwire.

use bytes::{BufMut, Bytes, BytesMut};
use pgwire::messages::Message;
use pgwire::messages::response::ErrorResponse;
use pgwire::messages::startup::{Authentication, SASLInitialResponse, SASLResponse};

use super::frame::{self, Frame};

/// An error or warning from the proxy, as a client receives one from PostgreSQL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerError {
    severity: &'static str,
    code: &'static str,
    message: String,
    hint: Option<String>,
}

impl ServerError {
    /// Fails the statement; the connection goes on.
    pub fn error(code: &'static str, message: impl Into<String>) -> Self {
        Self { severity: "ERROR", code, message: message.into(), hint: None }
    }

    /// Ends the connection.
    pub fn fatal(code: &'static str, message: impl Into<String>) -> Self {
        Self { severity: "FATAL", ..Self::error(code, message) }
    }

    /// Sent as a notice.
    pub fn warning(code: &'static str, message: impl Into<String>) -> Self {
        Self { severity: "WARNING", ..Self::error(code, message) }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn code(&self) -> &'static str {
        self.code
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    pub fn frame(&self) -> Frame {
        let fields = [
            (b'S', self.severity),
            (b'V', self.severity),
            (b'C', self.code),
            (b'M', &self.message),
        ];
        let fields = fields.into_iter().chain(self.hint.as_deref().map(|hint| (b'H', hint)));
        let fields = fields.map(|(kind, text)| (kind, text.replace('\0', " "))).collect();
        let mut body = BytesMut::new();
        // Writing strings to memory has no way to fail.
        let _ = ErrorResponse::new(fields).encode_body(&mut body);
        Frame::new(if self.severity == "WARNING" { b'N' } else { b'E' }, &[&body])
    }

    pub fn encode(&self, out: &mut BytesMut) {
        out.put_slice(self.frame().bytes());
    }
}

pub fn cancelled() -> ServerError {
    ServerError::error("57014", "canceling statement due to user request")
}

pub fn sasl_offer(mechanisms: &[&str]) -> Frame {
    login_frame(Authentication::SASL(mechanisms.iter().map(|&name| name.to_owned()).collect()))
}

pub fn sasl_continue(data: &[u8]) -> Frame {
    login_frame(Authentication::SASLContinue(Bytes::copy_from_slice(data)))
}

pub fn sasl_final(data: &[u8]) -> Frame {
    login_frame(Authentication::SASLFinal(Bytes::copy_from_slice(data)))
}

pub fn sasl_initial_response(mechanism: &str, data: &[u8]) -> Frame {
    login_frame(SASLInitialResponse::new(mechanism.to_owned(), Some(Bytes::copy_from_slice(data))))
}

pub fn sasl_response(data: &[u8]) -> Frame {
    login_frame(SASLResponse::new(Bytes::copy_from_slice(data)))
}

fn login_frame<M: Message>(message: M) -> Frame {
    let mut body = BytesMut::new();
    // Each of these messages has a tag, and writing it to memory has no way to fail.
    let _ = message.encode_body(&mut body);
    Frame::new(M::message_type().unwrap_or_default(), &[&body])
}

// pgwire's types for the messages below hold their text as UTF-8, and a client's text need not be.

const BYTEA_OID: u32 = 17;
const ALL_BINARY: &[u8] = &[0, 1, 0, 1];

/// Reports `chorus.position`.
pub fn position(token: &str) -> Frame {
    Frame::new(b'S', &[b"chorus.position\0", token.as_bytes(), &[0]])
}

pub fn query(out: &mut BytesMut, sql: &[u8]) {
    frame::put(out, b'Q', &[sql, &[0]]);
}

/// Parses `sql`, whose `parameters` are all of type bytea.
pub fn parse(out: &mut BytesMut, name: &[u8], sql: &[u8], parameters: usize) {
    let types = BYTEA_OID.to_be_bytes().repeat(parameters);
    frame::put(out, b'P', &[name, &[0], sql, &[0], &count(parameters), &types]);
}

/// Binds the statement `name` to the portal of the same name. Parameters and results are binary.
pub fn bind(out: &mut BytesMut, name: &[u8], parameters: &[Vec<u8>]) {
    let mut values = Vec::new();
    for value in parameters {
        values.put_i32(i32::try_from(value.len()).unwrap_or(i32::MAX));
        values.put_slice(value);
    }
    let count = count(parameters.len());
    frame::put(out, b'B', &[name, &[0], name, &[0], ALL_BINARY, &count, &values, ALL_BINARY]);
}

pub fn execute(out: &mut BytesMut, portal: &[u8]) {
    frame::put(out, b'E', &[portal, &[0; 5]]);
}

/// Closes a statement (`S`) or a portal (`P`).
pub fn close(out: &mut BytesMut, kind: u8, name: &[u8]) {
    frame::put(out, b'C', &[&[kind], name, &[0]]);
}

fn count(items: usize) -> [u8; 2] {
    u16::try_from(items).unwrap_or(u16::MAX).to_be_bytes()
}

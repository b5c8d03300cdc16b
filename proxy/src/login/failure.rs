//! The ways a login ends without a session.

use std::io;

use crate::wire::frame::Frame;
use crate::wire::messages::ServerError;

pub enum Failure {
    /// The client has gone, or its connection can carry no message.
    Disconnected,
    /// The node's own refusal. Its text never quotes an authentication message.
    Refused(ServerError),
    /// PostgreSQL's refusal, to be passed on unchanged.
    Rejected(Frame),
}

impl Failure {
    pub fn fatal(code: &'static str, message: impl Into<String>) -> Self {
        Self::Refused(ServerError::fatal(code, message))
    }

    pub fn hinted(code: &'static str, message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::Refused(ServerError::fatal(code, message).hint(hint))
    }

    /// The client broke the protocol.
    pub fn protocol(message: impl Into<String>) -> Self {
        Self::fatal("08P01", message)
    }

    /// The server could not be reached, or made no sense. The cause, which may name its address,
    /// is for the operator alone.
    pub fn server(cause: impl Into<io::Error>) -> Self {
        tracing::warn!("a login failed on the way to PostgreSQL: {}", cause.into());
        Self::hinted(
            "57P03",
            "this node cannot reach its PostgreSQL server",
            "Connect to another node. This node's log has the cause.",
        )
    }

    /// The server said something that the protocol does not allow here.
    pub fn unexpected(what: &'static str) -> Self {
        Self::server(io::Error::new(io::ErrorKind::InvalidData, what))
    }
}

//! The queue of replies that the server owes, and who is to see each.

use std::collections::VecDeque;

use super::prepared::Undo;
use crate::sql::rewrite::Edits;
use crate::wire::frame::Frame;

/// A message that the server answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Parse,
    Bind,
    Describe,
    Execute,
    Close,
    Sync,
    /// A Query or FunctionCall: it ends in ReadyForQuery, whether it fails or not.
    Query,
}

impl Request {
    fn is_extended(self) -> bool {
        !matches!(self, Self::Sync | Self::Query)
    }

    fn ends_with(self, tag: u8) -> bool {
        match self {
            Self::Parse => tag == b'1',
            Self::Bind => tag == b'2',
            Self::Close => tag == b'3',
            Self::Describe => matches!(tag, b'T' | b'n'),
            Self::Execute => matches!(tag, b'C' | b'I' | b's'),
            Self::Sync | Self::Query => tag == b'Z',
        }
    }
}

/// Who sees a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// The client sent the request. Its text started `offset` characters into the client's own.
    Client { offset: usize },
    /// We sent it in the client's place: the client sees its errors and notices, and with `tag` its
    /// success tag.
    Deputy { tag: bool },
    /// The client sees nothing. Rows and errors are kept for the session.
    Silent,
}

impl Route {
    pub const CLIENT: Self = Self::Client { offset: 0 };
}

struct Owed {
    request: Request,
    route: Route,
    undo: Option<Undo>,
    edits: Edits,
}

#[derive(Default)]
pub struct Replies {
    owed: VecDeque<Owed>,
    /// Those of the text that the requests now being sent are about.
    pub edits: Edits,
    /// Requests answered so far.
    pub answered: u64,
    /// Extended-protocol messages were sent since the last Sync or Query.
    pub unsynced: bool,
    /// The server is sitting on replies until it gets a Flush.
    pub needs_flush: bool,
    /// After an error, the server ignores everything up to a Sync.
    pub skipping: bool,
    /// The server is reading COPY data.
    pub copying_in: bool,
    /// Rows from [`Route::Silent`] that the session has not taken yet.
    pub rows: VecDeque<Frame>,
    /// The first error from [`Route::Silent`] that the session has not taken yet.
    pub error: Option<Frame>,
}

impl Replies {
    pub fn expect(&mut self, request: Request, route: Route) {
        self.expect_or_undo(request, route, None);
    }

    /// Notes a request just sent, and what to undo should the server not carry it out.
    pub fn expect_or_undo(&mut self, request: Request, route: Route, undo: Option<Undo>) {
        if self.skipping && request != Request::Sync {
            return;
        }
        self.skipping = false;
        self.unsynced = request.is_extended();
        self.needs_flush = request.is_extended();
        self.owed.push_back(Owed { request, route, undo, edits: self.edits.clone() });
    }

    pub fn len(&self) -> usize {
        self.owed.len()
    }

    pub fn is_empty(&self) -> bool {
        self.owed.is_empty()
    }

    /// The route of the reply that comes next. What nobody asked for is the client's.
    pub fn route(&self) -> Route {
        self.owed.front().map_or(Route::CLIENT, |owed| owed.route)
    }

    /// The edits of the text that the next reply is about.
    pub fn next_edits(&self) -> &Edits {
        self.owed.front().map_or(&self.edits, |owed| &owed.edits)
    }

    pub fn in_extended_request(&self) -> bool {
        self.owed.front().is_some_and(|owed| owed.request.is_extended())
    }

    /// Notes a reply other than an error.
    pub fn received(&mut self, tag: u8) {
        if self.owed.front().is_some_and(|owed| owed.request.ends_with(tag)) {
            self.owed.pop_front();
            self.answered += 1;
        }
    }

    /// Notes an error. Returns what the requests that it cancels leave to undo, last first.
    pub fn failed(&mut self) -> Vec<Undo> {
        self.copying_in = false;
        if !self.in_extended_request() {
            return Vec::new();
        }
        let sync = self.owed.iter().position(|owed| owed.request == Request::Sync);
        self.skipping = sync.is_none();
        self.unsynced |= self.skipping;
        self.answered += 1;
        let skipped = self.owed.drain(..sync.unwrap_or(self.owed.len()));
        skipped.rev().filter_map(|owed| owed.undo).collect()
    }
}

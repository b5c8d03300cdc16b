//! Rewrites the text of a client's Query or Parse, before anything else looks at it.

use super::Session;
use crate::sql::rewrite::{self, Edits, Insertion};
use crate::wire::frame::Frame;
use crate::wire::view::{self, Report};

impl Session {
    /// All that is to be put into a text of one or more statements.
    fn insertions(&mut self, text: &[u8]) -> Vec<Insertion> {
        let mut insertions = self.term.vocabulary().lock_notes(text, self.client.dialect());
        insertions.extend(crate::sql::redirect_locks(text, self.client.dialect()));
        insertions
    }

    /// The frame to handle in this one's place, if any. The replies to it will carry its edits.
    pub(super) fn rewrite(&mut self, frame: &Frame) -> Option<Frame> {
        self.replies.edits = Edits::default();
        let body = frame.body();
        let start = match frame.tag() {
            b'Q' => 0,
            b'P' => view::string(body)?.0.len() + 1,
            _ => return None,
        };
        let (name, rest) = body.split_at_checked(start)?;
        let (text, types) = view::string(rest)?;
        let insertions = self.insertions(text);
        if insertions.is_empty() {
            return None;
        }
        let (text, edits) = rewrite::apply(text, insertions, self.client.dialect().encoding);
        self.replies.edits = edits;
        Some(Frame::new(frame.tag(), &[name, &text, &[0], types]))
    }

    /// The next reply, an error or notice, with its position as in the client's own text. The piece
    /// that it is about starts `offset` characters into the rewritten one.
    pub(super) fn in_clients_text(&self, report: Report<'_>, offset: usize) -> Frame {
        let edits = self.replies.next_edits();
        report.moved(|position| edits.original(position + offset))
    }
}

//! Relays the client's data while the server runs COPY FROM STDIN.

use bytes::BufMut;

use super::transcript::Mode;
use super::{End, Flow, Session, errors};
use crate::wire::frame;

impl Session {
    /// Queues as much of the data that has arrived as the server has room for.
    pub(super) fn relay_copy_data(&mut self) -> Flow {
        while self.replies.copying_in
            && self.server_has_room()
            && let Some(frame) = self.next_frame()?
        {
            match frame.tag() {
                b'd' => self.server.output.put_slice(frame.bytes()),
                b'c' | b'f' => {
                    self.server.output.put_slice(frame.bytes());
                    self.end_copy();
                }
                // Drivers send these behind every Execute, and PostgreSQL ignores them here.
                b'H' | b'S' => {}
                b'X' => return Err(End::ClientLeft),
                // A replay in which this COPY does not fail, as it first did.
                _ if self.client.mode() != Mode::Live => self.client.withhold(),
                tag => {
                    let problem =
                        format!("unexpected message type 0x{tag:02X} during COPY from stdin");
                    return Err(errors::malformed(problem).into());
                }
            }
        }
        if self.replies.copying_in && self.server_has_room() && !self.client.has_caught_up() {
            self.client.withhold();
            self.abandon_copy();
        }
        Ok(())
    }

    /// Fails the COPY. A server that is waiting for data takes no cancel request.
    pub(super) fn abandon_copy(&mut self) {
        frame::put(&mut self.server.output, b'f', &[b"rolled back for replication\0"]);
        self.end_copy();
    }

    fn end_copy(&mut self) {
        self.replies.copying_in = false;
        // The server ignored the Flush that we sent behind the Execute.
        if self.replies.in_extended_request() {
            frame::put(&mut self.server.output, b'H', &[]);
        }
    }
}

//! Tells the node which channels a session listens on, so that other nodes forward them.

use sql_triggers::notify;

use super::replies::Route;
use super::transaction::Block;
use super::{Flow, Session};
use crate::node::{MAX_CHANNELS, Subscription};
use crate::sql::rewrite::mentions;
use crate::wire::messages::ServerError;
use crate::wire::view;

#[derive(Default)]
pub struct Listening {
    subscription: Option<Subscription>,
    /// The backend's channels may have changed since they were last read.
    in_doubt: bool,
}

impl Session {
    /// Notes a statement that is sent to the server.
    pub(super) fn note_listening(&mut self, text: &[u8]) {
        let Listening { subscription, in_doubt } = &mut self.listening;
        *in_doubt |= mentions(text, "listen")
            || (subscription.is_some() && mentions(text, "discard"))
            || (self.txn.opaque && self.term.vocabulary().may_listen());
    }

    /// Between transactions, reads the channels if they may have changed, and announces new ones.
    pub(super) async fn review_channels(&mut self) -> Flow {
        if self.listening.in_doubt && self.txn.block == Block::None {
            Box::pin(self.read_channels()).await?;
        }
        Ok(())
    }

    async fn read_channels(&mut self) -> Flow {
        self.call(&notify::channels(), Route::Silent);
        self.synchronize(Route::Silent).await?;
        let rows = std::mem::take(&mut self.replies.rows);
        // A cancel can fail it. The next request then tries again.
        if self.replies.error.take().is_some() {
            return Ok(());
        }
        self.listening.in_doubt = false;
        let names = rows.iter().filter_map(|row| view::first_column(row.body()));
        let channels = names.filter_map(|name| Some(str::from_utf8(name).ok()?.to_owned()));
        let (subscription, left_out) = Subscription::new(&self.node, channels);
        self.listening.subscription = subscription;
        if left_out > 0 {
            let message = format!(
                "this node listens on {MAX_CHANNELS} channels already, so {left_out} of this \
                 connection's get no notifications from other nodes"
            );
            self.client.send(&ServerError::warning("01000", message).frame());
        }
        if self.listening.subscription.is_some() {
            self.node.notifier.announce(&self.node).await;
        }
        Ok(())
    }
}

//! The messages that wait for the links of one view.

use std::collections::BTreeMap;

use protocols::NodeId;
use protocols::invalidation::{Member, Signal};
use tokio::sync::mpsc;
use tokio::sync::mpsc::error::TrySendError;

use crate::cluster::body::Chunks;

/// Messages that may wait for one member. That is several times what the undecided attempts of
/// both ends make, so only a link that is stuck gets there.
const UNSENT: usize = 1 << 16;

pub(super) type Outbox = mpsc::Receiver<Signal<Chunks>>;

#[derive(Default)]
pub(super) struct Outboxes {
    senders: BTreeMap<NodeId, mpsc::Sender<Signal<Chunks>>>,
    /// Their other ends, until the links are made.
    pub unlinked: Vec<(NodeId, Outbox)>,
}

impl Outboxes {
    pub fn new(peers: impl Iterator<Item = NodeId>) -> Self {
        let open = |peer| {
            let (sender, outbox) = mpsc::channel(UNSENT);
            ((peer, sender), (peer, outbox))
        };
        let (senders, unlinked) = peers.map(open).unzip();
        Self { senders, unlinked }
    }

    /// A full outbox ends the view, as a lost link does. No peer gets a message after a gap.
    pub fn post(&mut self, from: &mut Member<Chunks>, to: NodeId, signal: Signal<Chunks>) {
        // If the outbox is closed, its link has ended, and that seals the view.
        if let Some(Err(TrySendError::Full(_))) =
            self.senders.get(&to).map(|it| it.try_send(signal))
        {
            tracing::warn!("leaving the view, because node {to} does not take its messages");
            self.senders.clear();
            from.seal();
        }
    }
}

#[cfg(test)]
mod tests {
    use protocols::certifier::Bounds;
    use protocols::invalidation::{Note, Stamp, View};
    use protocols::{History, Position, Tip};
    use tokio::sync::mpsc::error::TryRecvError;

    use super::*;

    #[test]
    fn a_full_outbox_seals_the_view_and_leaves_no_gap() {
        let (me, peer, start) = (NodeId(1), NodeId(2), Tip::at(Position::START));
        let view = View { number: 1, members: vec![(me, 1), (peer, 2)], start, settlement: None };
        let mut member = Member::new(me);
        member.enter(&view, History::new(Bounds::default(), start), |_| false);
        let mut outboxes = Outboxes::new(member.peers());
        let (_, mut outbox) = outboxes.unlinked.pop().unwrap();
        let note = |clock| Note::Ack(Stamp { clock: clock as u64, node: peer });
        let mut take = || {
            outbox.try_recv().map(|signal| match signal {
                Signal::Note(note) => note,
                Signal::Inv(_) => panic!("only notes were posted"),
            })
        };

        for clock in 0..UNSENT {
            outboxes.post(&mut member, peer, Signal::Note(note(clock)));
        }
        assert!(!member.is_sealed());
        outboxes.post(&mut member, peer, Signal::Note(note(UNSENT)));
        assert!(member.is_sealed());

        assert_eq!(take(), Ok(note(0)));
        outboxes.post(&mut member, peer, Signal::Note(note(UNSENT + 1)));
        (1..UNSENT).for_each(|clock| assert_eq!(take(), Ok(note(clock))));
        assert_eq!(take(), Err(TryRecvError::Disconnected));
    }
}

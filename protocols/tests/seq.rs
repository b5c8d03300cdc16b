//! The SEQ state machines, one rule at a time.

use pgchorus_protocols::certifier::Bounds;
use pgchorus_protocols::seq::{Abandoned, Follower, Link, Outgoing, Sequencer};
use pgchorus_protocols::{
    Certified, Digest, Key, Mode, NodeId, Position, Reply, Request, Since, Space, Starts,
    Submission, Ticket, Tip, TxnId, Verdict,
};

fn at(raw: u64) -> Position {
    Position::from_raw(raw)
}

fn id(node: u16, serial: u64) -> TxnId {
    TxnId { node: NodeId(node), run: 1, serial }
}

fn claim(id: TxnId, space: u64, mode: Mode) -> Submission<()> {
    let key = Key { space: Space(space), value: Some(1), mode, since: Since::Begin };
    Submission { id, starts: Starts { begin: at(0), commit: at(0) }, keys: vec![key], body: () }
}

fn write(id: TxnId, space: u64) -> Submission<()> {
    claim(id, space, Mode::Exclusive)
}

fn reserve(ticket: u64, id: TxnId, spaces: &[u64]) -> Request {
    Request::Reserve {
        ticket: Ticket(ticket),
        id,
        keys: spaces.iter().map(|&space| Key::whole(Space(space))).collect(),
    }
}

fn granted(ticket: u64, position: u64) -> Reply {
    Reply::Position(Ticket(ticket), at(position))
}

fn two_nodes() -> (Sequencer, Link, Link) {
    let mut sequencer = Sequencer::new(Bounds::default(), Tip::at(at(0)), [NodeId(1), NodeId(2)]);
    let links = (sequencer.connect(NodeId(1)), sequencer.connect(NodeId(2)));
    (sequencer, links.0, links.1)
}

fn replies(sequencer: &mut Sequencer) -> Vec<Reply> {
    std::iter::from_fn(|| sequencer.next_reply()).map(|(_, reply)| reply).collect()
}

/// The next thing that the follower sends, other than the locks with which a link begins.
fn sent(follower: &mut Follower<()>) -> Option<Outgoing<()>> {
    std::iter::from_fn(|| follower.next_outgoing())
        .find(|it| !matches!(it, Outgoing::Request(Request::Lock(_))))
}

fn first_entry(id: TxnId) -> Certified {
    Certified { position: at(1), id, digest: Digest::default().then(at(1), id), keys: vec![] }
}

#[test]
fn verdicts_wait_for_the_flush_and_a_head_does_not() {
    let (mut sequencer, one, two) = two_nodes();
    assert!(sequencer.submit(one, write(id(1, 1), 1)).is_some());
    assert!(sequencer.submit(two, write(id(2, 1), 1)).is_none());
    assert!(sequencer.submit(one, write(id(1, 1), 1)).is_none());
    sequencer.request(two, Request::Head(Ticket(5)));
    assert_eq!(replies(&mut sequencer), [Reply::Position(Ticket(5), at(0))]);

    sequencer.made_durable(at(1));
    let lost = Reply::Verdict(id(2, 1), Verdict::Lost { winner: at(1) });
    let repeated = Reply::Verdict(id(1, 1), Verdict::Committed(at(1)));
    assert_eq!(replies(&mut sequencer), [lost, repeated]);
}

#[test]
fn an_old_link_and_a_borrowed_id_are_ignored() {
    let (mut sequencer, one, old) = two_nodes();
    let new = sequencer.connect(NodeId(2));
    assert!(sequencer.submit(old, write(id(2, 1), 1)).is_none());
    assert!(sequencer.submit(one, write(id(2, 1), 1)).is_none());
    sequencer.disconnect(old);
    assert!(sequencer.submit(new, write(id(2, 1), 1)).is_some());
}

#[test]
fn a_reservation_stops_only_other_nodes_writes_to_its_spaces() {
    let (mut sequencer, one, two) = two_nodes();
    sequencer.request(one, reserve(1, id(1, 1), &[1]));
    assert_eq!(replies(&mut sequencer), [granted(1, 0)]);
    assert!(sequencer.submit(two, claim(id(2, 1), 1, Mode::Shared)).is_none());
    assert!(sequencer.submit(two, write(id(2, 2), 1)).is_none());
    assert!(sequencer.submit(two, claim(id(2, 3), 1, Mode::Read)).is_some());
    assert!(sequencer.submit(two, write(id(2, 4), 2)).is_some());
    assert!(sequencer.submit(one, claim(id(1, 2), 1, Mode::Shared)).is_some());

    sequencer.request(one, Request::Release(Ticket(1)));
    assert!(sequencer.submit(two, claim(id(2, 5), 1, Mode::Shared)).is_some());
    assert!(
        sequencer.submit(two, claim(id(2, 1), 1, Mode::Shared)).is_none(),
        "it was told it lost"
    );
}

#[test]
fn reservations_wait_in_order_and_end_with_their_link() {
    let (mut sequencer, one, two) = two_nodes();
    sequencer.request(one, reserve(1, id(1, 1), &[1]));
    for ticket in 2..=4 {
        sequencer.request(two, reserve(ticket, id(2, ticket), &[1, 2]));
    }
    assert_eq!(replies(&mut sequencer), [granted(1, 0)]);
    sequencer.request(two, Request::Release(Ticket(2)));
    sequencer.disconnect(one);
    assert_eq!(replies(&mut sequencer), [granted(3, 0)]);
    sequencer.request(two, Request::Release(Ticket(3)));
    assert_eq!(replies(&mut sequencer), [granted(4, 0)]);
}

#[test]
fn a_further_reservation_passes_waiters_and_covers_the_first() {
    let (mut sequencer, one, two) = two_nodes();
    sequencer.request(one, reserve(1, id(1, 1), &[1]));
    sequencer.request(two, reserve(2, id(2, 1), &[1, 2]));
    sequencer.request(one, reserve(3, id(1, 1), &[2]));
    sequencer.request(one, Request::Release(Ticket(1)));
    assert_eq!(replies(&mut sequencer), [granted(1, 0), granted(3, 0)]);
    assert!(sequencer.submit(two, write(id(2, 2), 1)).is_none());
}

#[test]
fn nodes_take_turns_at_a_hot_row() {
    let (mut sequencer, one, two) = two_nodes();
    let mut ask = |link: Link, ticket| {
        let id = id(link.node().0, ticket);
        let keys = write(id, 1).keys;
        sequencer.request(link, Request::Reserve { ticket: Ticket(ticket), id, keys });
    };
    [(one, 1), (two, 2), (one, 3), (two, 4)].into_iter().for_each(|(link, n)| ask(link, n));
    assert_eq!(replies(&mut sequencer), [granted(1, 0)]);
    assert!(sequencer.submit(two, write(id(2, 5), 1)).is_none());
    assert_eq!(replies(&mut sequencer), [Reply::Verdict(id(2, 5), Verdict::Reserved)]);

    sequencer.request(one, Request::Release(Ticket(1)));
    assert_eq!(replies(&mut sequencer), [granted(2, 0), granted(4, 0)]);
    sequencer.request(two, Request::Release(Ticket(2)));
    assert_eq!(replies(&mut sequencer), []);
    sequencer.request(two, Request::Release(Ticket(4)));
    assert_eq!(replies(&mut sequencer), [granted(3, 0)]);
}

#[test]
fn a_member_that_has_not_reported_holds_the_log_back() {
    let (mut sequencer, ..) = two_nodes();
    sequencer.flushed(NodeId(1), at(9));
    assert_eq!(sequencer.flushed_by_all(), at(0));
    sequencer.flushed(NodeId(2), at(4));
    assert_eq!(sequencer.flushed_by_all(), at(4));
}

/// A follower whose one submission was sent on a link that then broke.
fn in_doubt() -> Follower<()> {
    let mut follower = Follower::new(Tip::at(at(0)));
    follower.submit(write(id(2, 1), 1));
    assert_eq!(sent(&mut follower), None);
    follower.connected(at(0));
    assert_eq!(sent(&mut follower), Some(Outgoing::Submission(write(id(2, 1), 1))));
    follower.disconnected();
    follower
}

#[test]
fn a_follower_resubmits_only_what_the_log_lacks() {
    for (committed, resubmits) in [(id(2, 1), false), (id(1, 1), true)] {
        let mut follower = in_doubt();
        follower.connected(at(1));
        assert_eq!(sent(&mut follower), None);
        follower.entry(&first_entry(committed)).unwrap();
        assert_eq!(sent(&mut follower).is_some(), resubmits);
    }
}

#[test]
fn giving_up_is_certain_only_while_no_copy_can_commit() {
    assert_eq!(in_doubt().abandon(id(2, 1)), Abandoned::Unknown);
    let mut follower = in_doubt();
    follower.connected(at(0));
    assert_eq!(follower.abandon(id(2, 1)), Abandoned::NotCommitted);
    assert_eq!(sent(&mut follower), None);
}

#[test]
fn a_follower_repeats_unanswered_requests_on_a_new_link() {
    let mut follower = Follower::<()>::new(Tip::at(at(0)));
    follower.connected(at(0));
    (1..=3).for_each(|ticket| follower.request(reserve(ticket, id(2, ticket), &[1])));
    follower.reply(granted(1, 0));
    follower.request(Request::Release(Ticket(2)));
    follower.disconnected();
    follower.connected(at(0));
    assert_eq!(sent(&mut follower), Some(Outgoing::Request(reserve(3, id(2, 3), &[1]))));
    assert_eq!(sent(&mut follower), None);
}

#[test]
fn a_follower_takes_no_gap_and_no_other_history() {
    let mut follower = Follower::<()>::new(Tip::at(at(0)));
    let entry = first_entry(id(1, 1));
    assert!(follower.entry(&Certified { position: at(2), ..entry.clone() }).is_err());
    assert!(follower.entry(&Certified { digest: Digest(1), ..entry.clone() }).is_err());
    assert_eq!(follower.entry(&entry), Ok(()));
    assert!(follower.entry(&entry).is_err());
}

#[test]
fn a_sequencer_without_a_digest_starts_the_chain_anew_for_everybody() {
    let mut sequencer = Sequencer::new(Bounds::default(), Tip::at(at(5)), [NodeId(1)]);
    let link = sequencer.connect(NodeId(1));
    let mut follower = Follower::<()>::new(Tip { position: at(5), digest: Some(Digest(9)) });
    let starts = Starts { begin: at(5), commit: at(5) };
    let mut commit = |serial| {
        sequencer.submit(link, Submission { starts, ..write(id(1, serial), serial) }).unwrap().0
    };
    let (first, second) = (commit(1), commit(2));
    assert_eq!(follower.entry(&first), Ok(()));
    let mut forked = Follower::<()>::new(Tip { position: at(6), digest: Some(Digest(9)) });
    assert!(forked.entry(&second).is_err());
    assert_eq!(follower.entry(&second), Ok(()));
}

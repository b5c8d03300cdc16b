//! Ordering, verdicts and reservations while nothing fails.

use std::time::Duration;

use futures_util::future::join_all;
use pgchorus::cluster::{ClusterError, Outcome};
use protocols::peer::Message;
use protocols::{Key, Request, Space};

use crate::nodes::{Plan, at, chunks, committed, entries, soon, until, write, write_as};
use crate::tap::{Tap, is_entry, is_submit};

#[tokio::test(flavor = "multi_thread")]
async fn all_nodes_read_one_order_and_each_row_has_one_winner() {
    let plan = Plan::new(3);
    let nodes = plan.start_all::<3>().await;
    let attempts = (0..100).flat_map(|row| nodes.iter().map(move |node| write(node, row, 0)));
    let outcomes = join_all(attempts).await;

    let log = entries(&nodes[0], 0, 100).await;
    for (row, rivals) in outcomes.chunks(3).enumerate() {
        let won = rivals.iter().enumerate().find_map(|(node, outcome)| match outcome {
            Outcome::Committed(position) => Some((node, *position)),
            _ => None,
        });
        let (node, winner) = won.unwrap();
        assert_eq!(rivals.iter().filter(|&&it| it == Outcome::Conflict { winner }).count(), 2);
        let entry = &log[winner.raw() as usize - 1];
        assert_eq!(entry.id.node, plan.configs[node].node.id);
        assert_eq!(chunks(entry).await, [format!("row {row}")]);
    }
    for node in &nodes {
        let ids = entries(node, 0, 100).await.into_iter().map(|entry| entry.id);
        assert!(ids.eq(log.iter().map(|entry| entry.id)));
        assert_eq!((node.head().await, node.received()), (Some(at(100)), at(100)));
    }
}

#[tokio::test]
async fn a_commit_is_one_message_each_way() {
    let mut plan = Plan::new(2);
    let tap = Tap::on(&mut plan, 1).await;
    let [_sequencer, follower] = plan.start_all().await;
    // Each new link begins with a report of the node's locks.
    tap.sees(1, |message| matches!(message, Message::Request(Request::Lock(_)))).await;
    assert_eq!(write(&follower, 1, 0).await, committed(1));
    // Its answer follows all that the commit could have caused.
    follower.head().await.unwrap();
    let mut seen = tap.seen();
    seen.retain(|message| !matches!(message, Message::Heartbeat { .. }));
    let [_hello, _welcome, _locks, up, down, _head, _answer] = &seen[..] else {
        panic!("{seen:?}")
    };
    assert!(is_submit(up) && is_entry(down), "{seen:?}");
}

#[tokio::test]
async fn a_repeated_id_gets_its_first_verdict() {
    let plan = Plan::new(2);
    for (done, node) in (0..).zip(&plan.start_all::<2>().await) {
        let (winner, loser) = (node.next_id(), node.next_id());
        let lost = Outcome::Conflict { winner: at(done + 1) };
        assert_eq!(write_as(node, winner, 1, done).await, committed(done + 1));
        assert_eq!(write_as(node, loser, 1, done).await, lost);
        assert_eq!(write_as(node, winner, 1, done).await, committed(done + 1));
        assert_eq!(write_as(node, loser, 2, done + 1).await, lost);
        assert_eq!(node.head().await, Some(at(done + 1)));
    }
}

#[tokio::test]
async fn a_reservation_holds_off_other_nodes_until_it_is_dropped() {
    let plan = Plan::new(2);
    let [sequencer, follower] = plan.start_all().await;
    assert_eq!(write(&sequencer, 1, 0).await, committed(1));
    let held = follower.reserve(follower.next_id(), vec![Key::whole(Space(1))]).await.unwrap();
    assert_eq!(held.position(), at(1));
    assert_eq!(write(&sequencer, 2, 1).await, Outcome::Reserved);

    let (next, ()) =
        tokio::join!(sequencer.reserve(sequencer.next_id(), vec![Key::whole(Space(1))]), async {
            assert_eq!(write(&follower, 2, 1).await, committed(2));
            drop(held);
        });
    assert_eq!(next.unwrap().position(), at(2));
}

#[tokio::test]
async fn a_reservation_that_timed_out_or_lost_its_link_holds_nothing() {
    let plan = Plan::new(3);
    plan.configs[2].limits.update(|it| it.reserve_timeout = Duration::from_millis(50));
    let [sequencer, holder, impatient] = plan.start_all().await;
    let _held = holder.reserve(holder.next_id(), vec![Key::whole(Space(1))]).await.unwrap();
    impatient.head().await.unwrap();
    assert!(impatient.reserve(impatient.next_id(), vec![Key::whole(Space(1))]).await.is_none());
    holder.shutdown().await;
    assert!(sequencer.reserve(sequencer.next_id(), vec![Key::whole(Space(1))]).await.is_some());
}

#[tokio::test]
async fn shutdown_ends_every_wait() {
    let mut plan = Plan::new(2);
    let tap = Tap::on(&mut plan, 1).await;
    tap.hold(is_submit);
    let [_sequencer, follower] = plan.start_all().await;
    let mut reader = follower.read(at(0));
    let stop = async {
        tap.sees(1, is_submit).await;
        follower.shutdown().await;
    };
    let (outcome, read, ()) = tokio::join!(write(&follower, 1, 0), soon(reader.next()), stop);
    assert_eq!((outcome, read.unwrap_err()), (Outcome::Unknown, ClusterError::Stopped));
    assert_eq!(write(&follower, 1, 0).await, Outcome::Unreachable);
    assert_eq!(follower.head().await, None);
}

#[tokio::test]
async fn dropping_the_last_handle_frees_the_port_and_the_directory() {
    let plan = Plan::new(1);
    let [node] = plan.start_all().await;
    assert_eq!(write(&node, 1, 0).await, committed(1));
    drop(node);
    let lock = std::fs::File::open(plan.configs[0].data_dir.join("lock")).unwrap();
    until(|| lock.try_lock().is_ok()).await;
    drop(lock);
    assert_eq!(plan.start(0, 0).await.received(), at(1));
}

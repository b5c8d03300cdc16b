//! Commits while links break, stall or fall silent, and while the sequencer restarts.

use std::collections::HashSet;
use std::time::Duration;

use futures_util::future::join_all;
use pgchorus::cluster::Outcome;
use protocols::peer::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::nodes::{Plan, at, committed, entries, filler, send, soon, until, write, write_as};
use crate::tap::{Tap, frame, is_entry, is_hello, is_submit};

/// Commits once while the first message that matches is lost with its link. Returns how often
/// the submission was sent.
async fn commit_losing(lost: fn(&Message) -> bool) -> usize {
    let mut plan = Plan::new(2);
    let tap = Tap::on(&mut plan, 1).await;
    tap.hold(lost);
    let [_sequencer, follower] = plan.start_all().await;
    let (outcome, ()) = tokio::join!(send(&follower, &[]), async {
        tap.sees(1, lost).await;
        tap.cut();
        tap.release();
    });
    assert_eq!((outcome, follower.head().await), (committed(1), Some(at(1))));
    tap.count(is_submit)
}

#[tokio::test]
async fn a_lost_submission_is_sent_again() {
    assert_eq!(commit_losing(is_submit).await, 2);
}

#[tokio::test]
async fn a_lost_verdict_is_found_in_the_log() {
    assert_eq!(commit_losing(is_entry).await, 1);
}

#[tokio::test]
async fn a_silent_link_is_replaced() {
    let mut plan = Plan::new(2);
    let tap = Tap::on(&mut plan, 1).await;
    let [_sequencer, follower] = plan.start_all().await;
    follower.head().await.unwrap();
    tap.hold(|message| !is_hello(message));
    let (outcome, ()) = tokio::join!(send(&follower, &[]), async {
        tap.sees(2, is_hello).await;
        // The old link's copy is let through too, and must not commit a second time.
        tap.release();
    });
    assert_eq!((outcome, follower.head().await), (committed(1), Some(at(1))));
}

#[tokio::test]
async fn without_the_sequencer_a_write_fails_and_says_what_is_known() {
    let mut plan = Plan::new(2).with_limits(|it| it.commit_timeout = Duration::from_millis(200));
    let tap = Tap::on(&mut plan, 1).await;
    let follower = plan.start(1, 0).await;
    assert_eq!(send(&follower, &[]).await, Outcome::Unreachable);
    assert_eq!(follower.head().await, None);

    let sequencer = plan.start(0, 0).await;
    soon(async { while follower.head().await.is_none() {} }).await;
    tap.hold(is_entry);
    let (outcome, ()) = tokio::join!(send(&follower, &[]), async {
        tap.sees(1, is_entry).await;
        sequencer.shutdown().await;
        tap.cut();
    });
    assert_eq!(outcome, Outcome::Unknown);

    tap.release();
    let _sequencer = plan.start(0, 0).await;
    assert_eq!(entries(&follower, 0, 1).await[0].id.serial, follower.next_id().serial - 1);
}

#[tokio::test]
async fn a_commit_outwaits_its_timeout_while_there_is_contact() {
    let mut plan = Plan::new(2).with_limits(|it| it.commit_timeout = Duration::from_millis(100));
    let tap = Tap::on(&mut plan, 1).await;
    let [_sequencer, follower] = plan.start_all().await;
    soon(async { while follower.head().await.is_none() {} }).await;
    tap.hold(is_submit);
    let is_beat = |message: &Message| matches!(message, Message::Heartbeat { .. });
    let (outcome, ()) = tokio::join!(send(&follower, &[]), async {
        tap.sees(1, is_submit).await;
        tap.sees(tap.count(is_beat) + 2, is_beat).await;
        tap.release();
    });
    assert_eq!(outcome, committed(1));
}

#[tokio::test]
async fn a_restarted_sequencer_remembers_conflicts_and_ids() {
    let plan = Plan::new(2);
    let [sequencer, follower] = plan.start_all().await;
    let id = follower.next_id();
    assert_eq!(write_as(&follower, id, 1, 0).await, committed(1));
    sequencer.shutdown().await;
    let (outcome, _sequencer) = tokio::join!(write(&follower, 1, 0), plan.start(0, 0));
    assert_eq!(outcome, Outcome::Conflict { winner: at(1) });
    assert_eq!(write_as(&follower, id, 1, 0).await, committed(1));
    assert_eq!(write(&follower, 2, 0).await, committed(2));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_commit_lands_once_through_cuts_and_restarts() {
    const TOTAL: u64 = 8 * 40;
    let mut plan = Plan::new(2);
    let tap = Tap::on(&mut plan, 1).await;
    let [mut sequencer, follower] = plan.start_all().await;
    let writer = async |_| {
        let mut outcomes = Vec::new();
        for _ in 0..TOTAL / 8 {
            outcomes.push(send(&follower, &[filler(0, 100)]).await);
        }
        outcomes
    };
    let (outcomes, ()) = tokio::join!(join_all((0..8).map(writer)), async {
        for round in 1..10 {
            until(|| follower.received() >= at(round * TOTAL / 10)).await;
            if round % 2 == 0 {
                sequencer.shutdown().await;
                sequencer = plan.start(0, 0).await;
            } else {
                tap.cut();
            }
        }
    });
    let outcomes = outcomes.concat();
    assert!((1..=TOTAL).all(|position| outcomes.contains(&committed(position))));
    assert_eq!(sequencer.head().await, Some(at(TOTAL)));
    let ids: HashSet<_> = entries(&sequencer, 0, TOTAL).await.iter().map(|it| it.id).collect();
    assert_eq!(ids.len() as u64, TOTAL);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_follower_holds_up_nobody_and_then_catches_up_from_disk() {
    let mut plan = Plan::new(3);
    let tap = Tap::on(&mut plan, 2).await;
    tap.hold(is_entry);
    let [_sequencer, follower, stalled] = plan.start_all().await;
    // More than the sockets' buffers and the log's tail together.
    for position in 1..=40 {
        assert_eq!(send(&follower, &[filler(0, 600_000)]).await, committed(position));
    }
    assert_eq!(stalled.received(), at(0));
    tap.release();
    assert_eq!(entries(&stalled, 0, 40).await.len(), 40);
}

#[tokio::test]
async fn nonsense_on_the_peer_port_ends_only_that_connection() {
    let plan = Plan::new(2);
    let [_sequencer, follower] = plan.start_all().await;
    let not_a_hello = frame(b"\xc5\x01\x03\x00");
    for nonsense in
        [b"GET / HTTP/1.1\r\n\r\n".to_vec(), frame(b""), frame(b"\xc5\x01\xff"), not_a_hello]
    {
        let mut socket = TcpStream::connect(plan.configs[0].peer_listen).await.unwrap();
        socket.write_all(&nonsense).await.unwrap();
        assert_eq!(soon(socket.read(&mut [0])).await.unwrap_or(0), 0);
    }
    assert_eq!(write(&follower, 1, 0).await, committed(1));
}

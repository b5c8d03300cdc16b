//! Commits under HYBRID, through changes of leader and relay.

use std::time::Duration;

use pgchorus::cluster::Outcome;
use protocols::{Key, Space};

use crate::group::Group;
use crate::nodes::{at, chunks, committed, entries, filler, send, soon, until, write};

const VOTERS: [usize; 3] = [0, 1, 2];

fn others(nodes: &[usize], but: usize) -> Vec<usize> {
    nodes.iter().copied().filter(|&node| node != but).collect()
}

#[tokio::test]
async fn every_node_commits_and_a_far_site_gets_one_copy() {
    let group = Group::of(&[3, 3]).await;
    let relay = group.relay(&[3, 4, 5]).await;
    for node in 0..6 {
        assert_eq!(write(&group.node(node), node as u64, 0).await, committed(node as u64 + 1));
    }
    assert_eq!(group.common_log(0).await.len(), 6);
    for node in 0..6 {
        assert_eq!(write(&group.node(node), 0, 0).await, Outcome::Conflict { winner: at(1) });
        assert_eq!(group.node(node).head().await, Some(at(6)));
        let crossed = group.metrics(node).entries_from_other_sites.get();
        assert_eq!(crossed, if node == relay { 6 } else { 0 });
    }
    assert_eq!(group.metrics(relay).relay_conflicts.get(), 2);
}

#[tokio::test]
async fn a_reservation_made_through_a_relay_holds_everywhere() {
    let group = Group::of(&[1, 2]).await;
    let relay = group.relay(&[1, 2]).await;
    let holder = group.node(3 - relay);
    let held = holder.reserve(holder.next_id(), vec![Key::whole(Space(1))]).await.unwrap();
    for node in [0, relay] {
        assert_eq!(write(&group.node(node), 1, 0).await, Outcome::Reserved);
    }
    assert_eq!(write(&holder, 1, 0).await, committed(1));
    drop(held);
    holder.head().await.unwrap();
    assert_eq!(write(&group.node(0), 2, 0).await, committed(2));
}

#[tokio::test]
async fn commits_in_flight_are_settled_when_leaders_and_relays_die() {
    let mut group = Group::of(&[3, 2, 1]).await;
    let relay = group.relay(&[3, 4]).await;
    let events = async |group: &mut Group| {
        for _ in 0..2 {
            group.progress(5).await;
            let leader = group.leader(&VOTERS).await;
            group.stop(leader).await;
            group.progress(5).await;
            group.start(leader, 0).await;
            group.progress(leader).await;
        }
        group.stop(relay).await;
        group.progress(7 - relay).await;
        group.start(relay, 0).await;
        group.progress(relay).await;
    };
    group.under_load(&[7 - relay, 5], events).await;
}

#[tokio::test]
async fn commits_in_flight_are_settled_when_leaders_and_relays_fall_silent() {
    let mut group = Group::of(&[3, 2]).await;
    let events = async |group: &mut Group| {
        // First a leader that is cut off, then one that can speak but not hear.
        for is_one_way in [false, true] {
            let leader = group.leader(&VOTERS).await;
            if is_one_way {
                group.block(&[0, 1, 2, 3, 4], &[leader])
            } else {
                group.isolate(leader)
            }
            group.leader(&others(&VOTERS, leader)).await;
            group.progress(4).await;
            group.heal();
            group.progress(leader).await;
        }
        let relay = group.relay(&[3, 4]).await;
        group.isolate(relay);
        group.progress(7 - relay).await;
        group.heal();
        group.progress(relay).await;
    };
    group.under_load(&[0, 1, 2, 3, 4], events).await;
}

#[tokio::test]
async fn a_minority_commits_nothing_and_tells_no_head() {
    let mut group = Group::of(&[3]).await;
    for node in VOTERS {
        group.stop(node).await;
        group.plan.configs[node].limits.update(|it| it.commit_timeout = Duration::from_secs(2));
        group.start(node, 0).await;
    }
    let cut_off = group.leader(&VOTERS).await;
    let node = group.node(cut_off);
    soon(async { while node.head().await.is_none() {} }).await;
    group.isolate(cut_off);

    let (outcome, head) = tokio::join!(write(&node, 1, 0), node.head());
    assert_eq!((outcome, head), (Outcome::Unknown, None));
    assert_eq!(write(&node, 2, 0).await, Outcome::Unreachable);
    let leader = group.leader(&others(&VOTERS, cut_off)).await;
    assert_eq!(write(&group.node(leader), 3, 0).await, committed(1));
    assert_eq!(node.received(), at(0));

    group.heal();
    assert_eq!(entries(&node, 0, 1).await[0].id, entries(&group.node(leader), 0, 1).await[0].id);
}

#[tokio::test]
async fn a_leaving_leader_or_relay_hands_over_and_can_still_commit() {
    let mut group = Group::of(&[3, 2]).await;
    let events = async |group: &mut Group| {
        let (leader, relay) = (group.leader(&VOTERS).await, group.relay(&[3, 4]).await);
        group.node(leader).hand_over().await;
        group.leader(&others(&VOTERS, leader)).await;
        group.progress(leader).await;
        group.node(relay).hand_over().await;
        until(|| group.metrics(relay).relay.get() == 0).await;
        assert_eq!(group.relay(&[3, 4]).await, 7 - relay);
        group.progress(relay).await;
    };
    group.under_load(&[0, 1, 2, 3, 4], events).await;
}

#[tokio::test]
async fn large_bodies_reach_every_node_and_leave_the_raft_log() {
    let group = Group::of(&[3, 2]).await;
    let bodies: Vec<Vec<_>> = (0..5)
        .map(|node| (0..4).map(|chunk| filler(node * 4 + chunk, 900_000)).collect())
        .collect();
    let nodes: Vec<_> = (0..5).map(|node| group.node(node)).collect();
    let sending = nodes.iter().zip(&bodies).map(|(node, body)| send(node, body));
    for (outcome, body) in futures_util::future::join_all(sending).await.into_iter().zip(&bodies) {
        let Outcome::Committed(position) = outcome else { panic!("{outcome:?}") };
        for node in &nodes {
            let entry = entries(node, position.raw() - 1, position.raw()).await.remove(0);
            assert!(chunks(&entry).await == *body);
        }
    }
    for node in VOTERS {
        let size = |path: &std::path::PathBuf| path.metadata().map_or(0, |file| file.len());
        until(|| group.plan.files(node, "raft", "").iter().map(size).sum::<u64>() < 6 << 20).await;
    }
    until(|| (0..5).all(|node| group.plan.files(node, "spool", "").is_empty())).await;
}

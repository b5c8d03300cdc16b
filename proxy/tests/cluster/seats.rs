//! Voters that restart, fall behind, lose their disks, join and leave.

use std::fs;

use pgchorus::cluster::{ClusterError, Outcome};
use pgchorus::config::Protocol;
use protocols::peer::Refusal;

use crate::group::Group;
use crate::nodes::{at, committed, filler, send, soon, until, write, write_as};

/// Commits enough that the Raft log has to drop its first file, and waits until it has.
async fn outrun_the_raft_log(group: &Group, voters: [usize; 2]) -> u64 {
    let first = voters.map(|node| group.plan.files(node, "raft", ".wal").remove(0));
    for seed in 0..6 {
        let outcome = send(&group.node(voters[0]), &[filler(seed, 1_000_000)]).await;
        assert!(matches!(outcome, Outcome::Committed(_)));
    }
    until(|| first.iter().all(|file| !file.exists())).await;
    group.node(voters[0]).head().await.unwrap().raw()
}

#[tokio::test]
async fn commits_survive_the_loss_of_every_background_write() {
    let mut group = Group::of(&[3]).await;
    assert_eq!(write(&group.node(0), 1, 0).await, committed(1));
    let before = group.common_log(0).await;
    for node in 0..3 {
        group.stop(node).await;
    }
    // Two voters keep their Raft logs, but nothing of their certified logs.
    for node in 0..2 {
        fs::remove_dir_all(group.plan.configs[node].data_dir.join("log")).unwrap();
    }
    let group = group.start_all().await;
    assert_eq!(group.common_log(0).await, before);
    assert_eq!(write(&group.node(1), 1, 0).await, Outcome::Conflict { winner: at(1) });
}

#[tokio::test]
async fn a_leader_whose_log_has_no_digest_goes_on_from_the_true_one() {
    let mut group = Group::of(&[3]).await;
    assert_eq!(write(&group.node(0), 1, 0).await, committed(1));
    let before = group.node(0).tip_at(at(1)).await.unwrap();
    for node in 0..3 {
        group.stop(node).await;
        fs::remove_dir_all(group.plan.configs[node].data_dir.join("log")).unwrap();
    }
    for node in 0..3 {
        group.start(node, 1).await;
    }
    let (node, id) = (group.node(1), group.node(1).next_id());
    assert_eq!(write_as(&node, id, 1, 1).await, committed(2));
    let after = node.tip_at(at(2)).await.unwrap();
    assert_eq!(after.digest, Some(before.digest.unwrap().then(at(2), id)));
}

#[tokio::test]
async fn a_voter_behind_the_raft_log_fetches_from_a_certified_log() {
    let mut group = Group::of(&[3]).await;
    group.stop(2).await;
    let head = outrun_the_raft_log(&group, [0, 1]).await;
    group.start(2, 0).await;
    group.stop(0).await;
    assert_eq!(write(&group.node(2), 1, 0).await, committed(head + 1));
    group.common_log(0).await;
}

#[tokio::test]
async fn a_voter_behind_every_log_stops_and_goes_on_from_a_copy() {
    let mut group = Group::plan(&[3]).await;
    group
        .plan
        .configs
        .iter_mut()
        .for_each(|config| config.limits.update(|it| it.max_log_size = 1 << 20));
    let mut group = group.start_all().await;
    group.stop(2).await;
    let head = outrun_the_raft_log(&group, [0, 1]).await;
    for node in [group.node(0), group.node(1)] {
        node.flushed(at(head));
        until(|| node.base() > at(0)).await;
    }
    group.start(2, 0).await;
    let error = soon(group.node(2).failed()).await;
    assert!(
        matches!(error, ClusterError::Refused { refusal: Refusal::Purged { .. }, .. }),
        "{error}"
    );

    group.stop(2).await;
    group.start(2, head).await;
    assert_eq!(write(&group.node(2), 1, head).await, committed(head + 1));
    group.common_log(head).await;
}

#[tokio::test]
async fn a_voter_that_lost_its_disk_does_not_vote_until_it_is_taken_in_again() {
    let mut group = Group::of(&[3]).await;
    group.stop(2).await;
    assert_eq!(write(&group.node(0), 1, 0).await, committed(1));
    group.stop(0).await;
    group.stop(1).await;

    // These two would be a majority that never saw the commit.
    group.plan.wipe(1);
    group.plan.configs[2].limits.update(|it| it.commit_timeout = std::time::Duration::from_secs(4));
    group.start(1, 0).await;
    group.start(2, 0).await;
    assert_eq!(write(&group.node(2), 2, 0).await, Outcome::Unreachable);

    group.start(0, 0).await;
    until(|| group.metrics(1).voter.get() == 1).await;
    group.stop(0).await;
    assert_eq!(write(&group.node(1), 1, 0).await, Outcome::Conflict { winner: at(1) });
    assert_eq!(write(&group.node(1), 2, 0).await, committed(2));
}

#[tokio::test]
async fn a_damaged_raft_log_is_set_aside() {
    let mut group = Group::of(&[3]).await;
    assert_eq!(write(&group.node(2), 1, 0).await, committed(1));
    group.stop(2).await;
    let file = group.plan.files(2, "raft", ".wal").remove(0);
    let mut bytes = fs::read(&file).unwrap();
    bytes[..8].fill(0xff);
    fs::write(&file, bytes).unwrap();

    group.start(2, 0).await;
    assert!(group.plan.configs[2].data_dir.join("raft.damaged").exists());
    until(|| group.metrics(2).voter.get() == 1).await;
    group.stop(0).await;
    assert_eq!(write(&group.node(2), 2, 0).await, committed(2));
}

#[tokio::test]
async fn the_voters_follow_the_list_of_members() {
    let mut group = Group::plan(&[3]).await;
    let lists: Vec<_> = group.plan.configs.iter().map(|config| config.nodes.clone()).collect();
    group.plan.configs[0].nodes.truncate(1);
    group.start(0, 0).await;
    assert_eq!(write(&group.node(0), 1, 0).await, committed(1));

    group.node(0).set_members(lists[0].clone(), Vec::new());
    for node in [1, 2] {
        group.start(node, 0).await;
        until(|| group.metrics(node).voter.get() == 1).await;
    }
    group.stop(0).await;
    assert_eq!(write(&group.node(1), 2, 0).await, committed(2));

    // Once the others are removed, the last voter commits alone. As with `pgchorus remove`, they
    // stay members while they give up their seats, since that takes their own votes.
    let last = group.leader(&[1, 2]).await;
    let (all, own) = (&lists[last], &lists[last][last]);
    let others = all.iter().filter(|&it| it != own).map(|it| it.id);
    group.node(last).set_members(all.clone(), others.collect());
    until(|| group.metrics(last).voters.get() == 1).await;
    group.node(last).set_members(vec![own.clone()], Vec::new());
    let error = soon(group.node(3 - last).failed()).await;
    assert!(matches!(error, ClusterError::Refused { refusal: Refusal::Membership { .. }, .. }));
    assert_eq!(write(&group.node(last), 3, 0).await, committed(3));
}

#[tokio::test]
async fn a_seq_cluster_goes_on_under_hybrid_from_its_longest_log() {
    let mut group = Group::plan(&[3]).await;
    let set = |group: &mut Group, to| group.plan.configs.iter_mut().for_each(|it| it.protocol = to);
    set(&mut group, Protocol::Seq);
    group.start(0, 0).await;
    assert_eq!(write(&group.node(0), 1, 0).await, committed(1));
    group.stop(0).await;

    set(&mut group, Protocol::Hybrid);
    let mut group = group.start_all().await;
    assert_eq!(write(&group.node(2), 2, 0).await, committed(2));
    assert_eq!(group.common_log(0).await.len(), 2);

    group.stop(2).await;
    group.plan.configs[2].protocol = Protocol::Seq;
    group.start(2, 0).await;
    let error = soon(group.node(2).failed()).await;
    assert!(
        error.is_configuration() && error.to_string().contains("different protocols"),
        "{error}"
    );
}

#[tokio::test]
async fn a_voter_that_the_leader_cannot_dial_still_commits() {
    let group = Group::of(&[3]).await;
    let leader = group.leader(&[0, 1, 2]).await;
    let unreached = (leader + 1) % 3;
    group.refuse(leader, unreached);
    assert_eq!(write(&group.node(unreached), 1, 0).await, committed(1));
}

#[tokio::test]
async fn a_raft_log_that_cannot_be_written_stops_its_node_alone() {
    let group = Group::of(&[3]).await;
    let leader = group.leader(&[0, 1, 2]).await;
    let dir = group.plan.configs[leader].data_dir.join("raft");
    // Its next file cannot be made.
    fs::remove_dir_all(&dir).unwrap();
    for seed in 0..6 {
        let outcome = send(&group.node((leader + 1) % 3), &[filler(seed, 1_000_000)]).await;
        assert_eq!(outcome, committed(u64::from(seed) + 1));
    }
    let error = soon(group.node(leader).failed()).await;
    assert!(matches!(&error, ClusterError::Disk { path, .. } if *path == dir), "{error}");
    soon(group.node(leader).shutdown()).await;
}

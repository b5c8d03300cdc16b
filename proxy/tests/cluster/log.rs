//! The log's files: torn tails, damage, locking and purging.

use std::fs;
use std::path::Path;

use pgchorus::cluster::{Cluster, ClusterError, Outcome};
use protocols::peer::Refusal;
use sql_triggers::Change;

use crate::nodes::{Plan, at, chunks, committed, entries, filler, send, soon, until, write};

const SMALL_LOG: u64 = 80_000;

/// A lone sequencer that flushed three commits one by one, and stopped.
async fn three_commits() -> Plan {
    let plan = Plan::new(1);
    let [node] = plan.start_all().await;
    for row in 1..=3 {
        assert_eq!(write(&node, row, 0).await, committed(row));
    }
    node.shutdown().await;
    plan
}

/// Where each record starts, and where the last one ends.
fn record_bounds(segment: &[u8]) -> Vec<usize> {
    let mut bounds: Vec<_> = memchr::memmem::find_iter(segment, b"\xC5rec").collect();
    bounds.push(segment.iter().rposition(|&byte| byte != 0).unwrap() + 1);
    bounds
}

fn flip(path: &Path, offset: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[offset] ^= 1;
    fs::write(path, bytes).unwrap();
}

/// Commits entries of which each fills a segment of a small log.
async fn fill(node: &Cluster, positions: std::ops::RangeInclusive<u64>) {
    for position in positions {
        assert_eq!(send(node, &[filler(0, SMALL_LOG as usize / 8)]).await, committed(position));
    }
}

#[tokio::test]
async fn a_tail_torn_anywhere_is_cut_off_and_written_over() {
    let plan = three_commits().await;
    let path = &plan.segments(0)[0];
    let whole = fs::read(path).unwrap();
    let bounds = record_bounds(&whole);
    for len in (bounds[2]..bounds[3]).step_by(7) {
        for zeros in [0, 500] {
            fs::write(path, [&whole[..len], &vec![0; zeros]].concat()).unwrap();
            let node = plan.start(0, 2).await;
            assert_eq!(write(&node, 3, 0).await, committed(3));
            node.shutdown().await;
        }
    }
    let log = entries(&plan.start(0, 3).await, 0, 3).await;
    assert_eq!(chunks(&log[2]).await, ["row 3"]);
}

#[tokio::test]
async fn a_hole_in_the_last_flush_is_a_torn_tail() {
    let plan = three_commits().await;
    let path = &plan.segments(0)[0];
    let whole = fs::read(path).unwrap();
    let bounds = record_bounds(&whole);
    // The third record says only that the second was flushed, so a hole after that proves nothing.
    fs::write(path, [&whole[..bounds[2]], &[0; 100], &whole[bounds[2]..]].concat()).unwrap();
    assert_eq!(plan.start(0, 2).await.received(), at(2));
}

#[tokio::test]
async fn damage_to_any_byte_before_the_last_flush_is_reported_and_left_alone() {
    let plan = three_commits().await;
    let path = &plan.segments(0)[0];
    let mut whole = fs::read(path).unwrap();
    let bounds = record_bounds(&whole);
    whole.truncate(bounds[3]);
    for offset in 0..bounds[2] {
        fs::write(path, &whole).unwrap();
        flip(path, offset);
        let start = bounds.iter().copied().rfind(|&start| start <= offset).unwrap_or(0);
        match plan.start_error(0, 0).await {
            ClusterError::LogFormat { .. } => assert!((8..12).contains(&offset)),
            error => assert_eq!(
                error,
                ClusterError::Damaged { path: path.clone(), offset: start as u64 }
            ),
        }
        assert_eq!(fs::read(path).unwrap().len(), whole.len());
    }
}

#[tokio::test]
async fn a_missing_or_shortened_segment_is_damage() {
    let plan = Plan::new(1).with_limits(|it| it.max_log_size = SMALL_LOG);
    let [node] = plan.start_all().await;
    fill(&node, 1..=3).await;
    node.shutdown().await;
    let middle = &plan.segments(0)[1];
    fs::File::options().write(true).open(middle).unwrap().set_len(100).unwrap();
    assert!(matches!(plan.start_error(0, 0).await, ClusterError::Damaged { .. }));
    fs::remove_file(middle).unwrap();
    assert!(matches!(plan.start_error(0, 0).await, ClusterError::Damaged { .. }));
}

#[tokio::test]
async fn damage_to_a_large_body_is_found_and_strays_are_removed() {
    let plan = Plan::new(1);
    let [node] = plan.start_all().await;
    assert_eq!(send(&node, &[filler(0, 1 << 20), filler(1, 10)]).await, committed(1));
    node.shutdown().await;
    let body = plan.files(0, "log", ".body").remove(0);
    flip(&body, 300_000);
    fs::write(body.with_file_name(format!("{:020}.body", 2)), "never logged").unwrap();
    fs::write(plan.configs[0].data_dir.join("spool/left"), "never submitted").unwrap();

    let node = plan.start(0, 0).await;
    assert_eq!(plan.files(0, "log", ".body").len() + plan.files(0, "spool", "").len(), 1);
    let entry = entries(&node, 0, 1).await.remove(0);
    assert!(entry.chunk(0).await.unwrap_err().to_string().ends_with("damaged at byte 262144"));
    assert_eq!(entry.chunk(1).await.unwrap(), filler(1, 10));
    node.shutdown().await;

    fs::remove_file(&body).unwrap();
    assert_eq!(plan.start_error(0, 0).await, ClusterError::Damaged { path: body, offset: 0 });
}

#[tokio::test]
async fn a_data_directory_serves_one_process_and_one_cluster() {
    let mut plan = three_commits().await;
    let node = plan.start(0, 3).await;
    assert_eq!(
        plan.start_error(0, 3).await,
        ClusterError::Locked(plan.configs[0].data_dir.clone())
    );
    node.shutdown().await;
    plan.configs[0].cluster = "another".into();
    assert!(matches!(plan.start_error(0, 3).await, ClusterError::ForeignLog(_)));
}

#[tokio::test]
async fn a_log_that_cannot_be_written_stops_the_node_and_acknowledges_nothing() {
    let plan = Plan::new(1);
    let [node] = plan.start_all().await;
    fs::remove_dir_all(plan.configs[0].data_dir.join("log")).unwrap();
    assert_eq!(send(&node, &[filler(0, 2 << 20)]).await, Outcome::Unknown);
    assert!(matches!(soon(node.failed()).await, ClusterError::Disk { .. }));
    assert_eq!((send(&node, &[]).await, node.received()), (Outcome::Unreachable, at(0)));
}

#[tokio::test]
async fn logs_are_purged_below_what_every_node_has_flushed() {
    let plan = Plan::new(2).with_limits(|it| it.max_log_size = SMALL_LOG);
    let [sequencer, follower] = plan.start_all().await;
    for position in 1..=5 {
        fill(&sequencer, position..=position).await;
        until(|| plan.segments(1).len() as u64 > position).await;
    }
    sequencer.flushed(at(5));
    follower.flushed(at(2));
    for (index, node) in [&sequencer, &follower].into_iter().enumerate() {
        until(|| plan.segments(index).len() == 4).await;
        assert_eq!(entries(node, 2, 5).await.len(), 3);
        let purged = ClusterError::Purged { wanted: at(1), base: at(2) };
        assert_eq!(node.read(at(1)).next().await.unwrap_err(), purged);
    }

    sequencer.shutdown().await;
    assert_eq!(plan.start_error(0, 1).await, ClusterError::Purged { wanted: at(1), base: at(2) });
    let _sequencer = plan.start(0, 5).await;
    assert_eq!(write(&follower, 1, 1).await, Outcome::Conflict { winner: at(2) });
    assert_eq!(write(&follower, 1, 2).await, committed(6));
}

#[tokio::test]
async fn past_max_log_size_the_cluster_goes_on_without_a_node_that_stays_away() {
    let plan = Plan::new(2).with_limits(|it| it.max_log_size = SMALL_LOG);
    let sequencer = plan.start(0, 0).await;
    fill(&sequencer, 1..=20).await;
    assert_eq!(entries(&sequencer, 0, 20).await.len(), 20, "its own database needs them all");
    sequencer.flushed(at(20));
    until(|| plan.segments(0).len() == 9).await;

    let refusal = Refusal::Purged { follower: at(0), base: at(12) };
    let away = plan.start(1, 0).await;
    assert_eq!(
        soon(away.failed()).await,
        ClusterError::Refused { sequencer: "n1".into(), refusal }
    );
    away.shutdown().await;
    assert_eq!(entries(&plan.start(1, 12).await, 12, 20).await.len(), 8);
}

#[tokio::test]
async fn a_follower_resumes_whether_its_log_is_ahead_behind_or_gone() {
    let plan = Plan::new(2);
    let [sequencer, follower] = plan.start_all().await;
    assert_eq!(write(&follower, 1, 0).await, committed(1));
    follower.shutdown().await;
    for row in 2..=4 {
        assert_eq!(write(&sequencer, row, 0).await, committed(row));
    }
    for (is_wiped, database) in [(false, 3), (false, 1), (true, 3), (false, 2)] {
        if is_wiped {
            plan.wipe(1);
        }
        let follower = plan.start(1, database).await;
        let log = entries(&follower, database, 4).await;
        assert_eq!(chunks(log.last().unwrap()).await, ["row 4"]);
        follower.shutdown().await;
    }
}

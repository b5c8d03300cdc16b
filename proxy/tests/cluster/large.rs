//! Bodies too large for memory.

use bytes::Bytes;
use futures_util::future::join_all;
use pgchorus::cluster::{BodyError, Outcome};
use protocols::Starts;
use protocols::peer::Message;
use sql_triggers::Change;

use crate::nodes::{Plan, at, body, chunks, committed, entries, filler, send, soon, until};
use crate::tap::{Tap, is_block, is_entry, is_submit};

const MIB: usize = 1 << 20;

/// Chunks that are empty, fill a block exactly, and span several.
fn awkward(seed: u8) -> Vec<Bytes> {
    [10, 0, MIB / 4, MIB + 1, 0, 7].map(|len| filler(seed, len)).into()
}

#[tokio::test(flavor = "multi_thread")]
async fn large_bodies_reach_every_node_chunk_for_chunk_and_survive_a_restart() {
    let plan = Plan::new(3);
    let nodes = plan.start_all::<3>().await;
    let bodies = [awkward(1), awkward(2), vec![filler(3, 1); 5000]];
    for (position, (node, body)) in (1..).zip(nodes.iter().zip(&bodies)) {
        assert_eq!(send(node, body).await, committed(position));
    }
    let check = async |node| {
        for (entry, body) in entries(node, 0, 3).await.iter().zip(&bodies) {
            assert!(chunks(entry).await == *body);
            assert!(entry.chunk(body.len()).await.is_err());
        }
    };
    join_all(nodes.iter().map(check)).await;
    for (index, node) in nodes.iter().enumerate() {
        node.shutdown().await;
        assert_eq!(plan.files(index, "log", ".body").len(), 3);
        assert_eq!(plan.files(index, "spool", "").len(), 0);
    }
    let restarted = [plan.start(1, 0).await, plan.start(2, 0).await];
    join_all(restarted.iter().map(check)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn smaller_commits_overtake_an_upload_and_it_does_not_come_back() {
    let mut plan = Plan::new(2);
    let tap = Tap::on(&mut plan, 1).await;
    tap.hold(is_block);
    let [_sequencer, follower] = plan.start_all().await;
    let starts = Starts { begin: at(0), commit: at(0) };
    let [large, medium, small] = [(); 3].map(|()| follower.next_id());
    // More than the sockets' buffers, so that the upload is still under way when the others come.
    let large_body = body(&follower, &vec![filler(1, MIB); 32]).await;
    let medium_body = body(&follower, &[filler(2, 2 * MIB)]).await;
    let small_body = body(&follower, &[]).await;
    let submit = |id, body| soon(follower.submit(id, starts, vec![], body));
    tokio::join!(submit(large, large_body), async {
        tap.sees(1, is_block).await;
        let release = async { tap.release() };
        tokio::join!(submit(medium, medium_body), submit(small, small_body), release);
    });
    let submitted = tap.seen().into_iter().filter_map(|message| match message {
        Message::Submit(submission) => Some(submission.id),
        _ => None,
    });
    assert_eq!(submitted.collect::<Vec<_>>(), [small, medium, large]);
    assert_eq!((tap.count(is_block), follower.received()), ((32 + 2) * 4, at(3)));
}

#[tokio::test(flavor = "multi_thread")]
async fn more_uploads_than_a_link_carries_at_once_take_turns() {
    let plan = Plan::new(2);
    let [sequencer, follower] = plan.start_all().await;
    let bodies: Vec<_> = (0..12).map(awkward).collect();
    let outcomes = join_all(bodies.iter().map(|body| send(&follower, body))).await;
    for (position, entry) in (1..).zip(entries(&sequencer, 0, 12).await) {
        let index = outcomes.iter().position(|&outcome| outcome == committed(position)).unwrap();
        assert!(chunks(&entry).await == bodies[index]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_whose_link_breaks_commits_once_and_leaves_no_file() {
    for lost in [is_submit, is_entry] {
        let mut plan = Plan::new(2);
        let tap = Tap::on(&mut plan, 1).await;
        tap.hold(lost);
        let [_sequencer, follower] = plan.start_all().await;
        let body = awkward(1);
        let (outcome, ()) = tokio::join!(send(&follower, &body), async {
            tap.sees(1, lost).await;
            tap.cut();
            tap.release();
        });
        assert_eq!(outcome, committed(1));
        assert!(chunks(&entries(&follower, 0, 1).await[0]).await == body);
        until(|| (0..2).all(|node| plan.files(node, "spool", "").is_empty())).await;
    }
}

#[tokio::test]
async fn a_body_over_the_limit_is_refused_by_its_node_or_by_the_sequencer() {
    let plan = Plan::new(2);
    plan.configs[0].limits.update(|it| it.max_writeset_size = 2 * MIB as u64);
    let [sequencer, follower] = plan.start_all().await;
    let mut body = sequencer.body();
    body.push(filler(0, 2 * MIB)).await.unwrap();
    assert!(matches!(body.push(filler(0, 1)).await, Err(BodyError::TooLarge)));
    assert!(matches!(body.finish().await, Err(BodyError::TooLarge)));

    assert_eq!(send(&follower, &[filler(0, 3 * MIB)]).await, Outcome::Unreachable);
    assert_eq!(send(&follower, &[]).await, committed(1));
    until(|| (0..2).all(|node| plan.files(node, "spool", "").is_empty())).await;
}

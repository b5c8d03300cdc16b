//! Invalidation over links that can be cut: who reads, who commits, and what a reservation stops.

use pgchorus::cluster::{ClusterError, Outcome};
use pgchorus::config::Protocol;
use protocols::peer::Refusal;
use protocols::{Key, Space};

use crate::group::Group;
use crate::nodes::{at, chunks, committed, entries, filler, send, soon, until, write};

async fn plan(sites: &[usize]) -> Group {
    let mut group = Group::plan(sites).await;
    group.plan.configs.iter_mut().for_each(|config| config.protocol = Protocol::Invalidation);
    group
}

async fn view_of(group: &Group, nodes: &[usize]) {
    let is_inside = |&node| group.metrics(node).view_members.get() == nodes.len() as i64;
    until(|| nodes.iter().all(is_inside)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_cut_off_stops_reading_before_the_others_go_on() {
    let mut group = plan(&[3, 1]).await.start_all().await;
    view_of(&group, &[0, 1, 2, 3]).await;
    let events = async |group: &mut Group| {
        for cut_off in [3, 2] {
            group.isolate(cut_off);
            assert!(matches!(send(&group.node(0), &[]).await, Outcome::Committed(_)));
            assert_eq!(group.node(cut_off).valid_now(Some(&[Space(2)])), None);
            group.progress(0).await;
            group.heal();
            view_of(group, &[0, 1, 2, 3]).await;
        }
    };
    group.under_load(&[0, 1], events).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_covers_the_commits_to_its_tables_and_a_reservation_stops_them() {
    let group = plan(&[3]).await.start_all().await;
    view_of(&group, &[0, 1, 2]).await;
    let (writer, reader) = (group.node(0), group.node(2));
    assert_eq!(write(&writer, 1, 0).await, committed(1));
    assert_eq!(reader.valid(Some(&[Space(1)])).await, Some(at(1)));
    assert_eq!(write(&reader, 1, 0).await, Outcome::Conflict { winner: at(1) });

    let reservation = reader.reserve(reader.next_id(), vec![Key::whole(Space(1))]).await.unwrap();
    assert_eq!(reservation.position(), at(1));
    assert_eq!(write(&writer, 2, 1).await, Outcome::Reserved);
    assert_eq!(write(&reader, 2, 1).await, committed(2));
    drop(reservation);
    assert_eq!(write(&writer, 3, 2).await, committed(3));

    let large = [filler(1, 700_000), filler(2, 900_000)];
    assert_eq!(send(&writer, &large).await, committed(4));
    assert_eq!(chunks(&entries(&reader, 3, 4).await[0]).await, large);
    until(|| group.plan.files(2, "journal", ".body").is_empty()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_another_protocol_is_refused() {
    let mut group = plan(&[3]).await;
    group.plan.configs[2].protocol = Protocol::Hybrid;
    for node in 0..3 {
        group.start(node, 0).await;
    }
    let error = soon(group.node(2).failed()).await;
    assert!(matches!(error, ClusterError::Refused { refusal: Refusal::Protocol, .. }), "{error}");

    group.stop(0).await;
    group.plan.configs[0].protocol = Protocol::Hybrid;
    assert!(group.plan.start_error(0, 0).await.to_string().contains("delete `journal` and `raft`"));
}

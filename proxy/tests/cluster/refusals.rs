//! Peers that must not replicate with each other, and sequencers that must not go on.

use pgchorus::cluster::{Cluster, ClusterError, Outcome};
use pgchorus::config::Config;
use pgchorus::metrics::Metrics;
use protocols::NodeId;
use protocols::peer::{self, Message, Refusal};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};

use crate::nodes::{FINGERPRINT, Plan, at, committed, entries, soon, write};
use crate::tap::{frame, read_frame};

/// Starts a follower, and returns why it stopped.
pub async fn refusal_of(config: &Config, fingerprint: [u8; 16], database: u64) -> Refusal {
    let metrics = Metrics::new().unwrap();
    let node = Cluster::start(config, metrics, fingerprint, at(database)).await.unwrap();
    let error = soon(node.failed()).await;
    assert_eq!(write(&node, 1, 0).await, Outcome::Unreachable);
    node.shutdown().await;
    let ClusterError::Refused { refusal, .. } = error else { panic!("{error}") };
    refusal
}

#[tokio::test]
async fn a_follower_that_does_not_belong_is_told_why_and_the_others_go_on() {
    let plan = Plan::new(3);
    let [_sequencer, follower] = plan.start_all().await;
    let changed = async |change: &dyn Fn(&mut Config)| {
        let mut config = plan.configs[2].clone();
        change(&mut config);
        refusal_of(&config, FINGERPRINT, 0).await
    };
    assert_eq!(refusal_of(&plan.configs[2], [8; 16], 0).await, Refusal::StartingData);
    assert_eq!(
        changed(&|config| config.cluster = "other".into()).await,
        Refusal::Cluster { follower: "other".into(), sequencer: "test".into() }
    );
    assert_eq!(
        changed(&|config| config.node.id = NodeId(2)).await,
        Refusal::Membership { name: "n3".into(), node: NodeId(2) }
    );
    assert_eq!(changed(&|config| config.sequencer = NodeId(2)).await, Refusal::NotSequencer);
    assert_eq!(write(&follower, 1, 0).await, committed(1));
}

#[tokio::test]
async fn another_format_version_is_refused_at_both_ends() {
    let plan = Plan::new(2);
    let from_the_future = frame(b"\xc5\x02whatever that version says");
    let sequencer = plan.start(0, 0).await;
    let mut socket = TcpStream::connect(plan.configs[0].peer_listen).await.unwrap();
    socket.write_all(&from_the_future).await.unwrap();
    let answer = peer::decode(&soon(read_frame(&mut socket)).await.unwrap());
    assert_eq!(answer, Ok(Message::Refuse(Refusal::Version { follower: 2, sequencer: 1 })));
    sequencer.shutdown().await;

    let newer = TcpListener::bind(plan.configs[0].peer_listen).await.unwrap();
    let (refusal, ()) = tokio::join!(refusal_of(&plan.configs[1], FINGERPRINT, 0), async {
        let (mut socket, _) = newer.accept().await.unwrap();
        read_frame(&mut socket).await.unwrap();
        socket.write_all(&from_the_future).await.unwrap();
    });
    assert_eq!(refusal, Refusal::Version { follower: 1, sequencer: 2 });
}

/// Two nodes with one commit, after which the sequencer stopped and lost its data directory.
async fn lost_log() -> (Plan, Cluster) {
    let plan = Plan::new(2);
    let [sequencer, follower] = plan.start_all().await;
    assert_eq!(write(&follower, 1, 0).await, committed(1));
    sequencer.shutdown().await;
    plan.wipe(0);
    (plan, follower)
}

fn behind(holder: &str) -> ClusterError {
    ClusterError::LogBehind { log: at(0), known: at(1), holder: holder.into() }
}

#[tokio::test]
async fn a_sequencer_behind_its_database_does_not_start_and_another_node_can_take_over() {
    let (mut plan, follower) = lost_log().await;
    assert_eq!(plan.start_error(0, 1).await, behind("its database"));

    follower.shutdown().await;
    plan.configs.iter_mut().for_each(|config| config.sequencer = NodeId(2));
    let (former, successor) = (plan.start(0, 1).await, plan.start(1, 1).await);
    assert_eq!(write(&former, 1, 0).await, Outcome::Conflict { winner: at(1) });
    assert_eq!(write(&former, 1, 1).await, committed(2));
    assert_eq!(entries(&successor, 0, 2).await.len(), 2);
}

#[tokio::test]
async fn a_sequencer_behind_a_followers_log_stops_and_stays_stopped() {
    let (plan, follower) = lost_log().await;
    let sequencer = plan.start(0, 0).await;
    assert_eq!(soon(sequencer.failed()).await, behind("node n2"));
    assert_eq!(write(&sequencer, 2, 0).await, Outcome::Unreachable);
    sequencer.shutdown().await;
    follower.shutdown().await;
    assert_eq!(plan.start_error(0, 0).await, behind("another node"));
}

#[tokio::test]
async fn a_sequencer_behind_only_a_followers_database_stops() {
    let plan = Plan::new(2);
    let [sequencer, follower] = plan.start_all().await;
    assert_eq!(write(&follower, 1, 0).await, committed(1));
    follower.shutdown().await;
    let _follower = plan.start(1, 2).await;
    let behind = ClusterError::LogBehind { log: at(1), known: at(2), holder: "node n2".into() };
    assert_eq!(soon(sequencer.failed()).await, behind);
}

#[tokio::test]
async fn a_follower_never_continues_another_history() {
    let (plan, follower) = lost_log().await;
    follower.shutdown().await;
    let sequencer = plan.start(0, 0).await;
    for row in 1..=2 {
        assert_eq!(write(&sequencer, row, 0).await, committed(row));
    }
    assert_eq!(refusal_of(&plan.configs[1], FINGERPRINT, 2).await, Refusal::Forked { at: at(1) });
}

#[tokio::test]
async fn a_follower_that_missed_a_promotion_neither_follows_nor_stops_the_sequencer() {
    let plan = Plan::new(2);
    let start = async |node: usize| {
        let metrics = Metrics::new().unwrap();
        Cluster::start_in_epoch(&plan.configs[node], metrics, FINGERPRINT, at(0), 1).await.unwrap()
    };
    let _sequencer = start(0).await;
    for database in [0, 5] {
        assert_eq!(
            refusal_of(&plan.configs[1], FINGERPRINT, database).await,
            Refusal::NotSequencer
        );
    }
    plan.wipe(1);
    assert_eq!(write(&start(1).await, 1, 0).await, committed(1));
}

//! LISTEN and NOTIFY across nodes.

use pgchorus_tests::wire::{Reply, Wire};
use pgchorus_tests::{Cluster, Node, wait_for};
use tokio::sync::RwLock;

/// The test of faults has the shared cluster to itself.
static TURNS: RwLock<()> = RwLock::const_new(());

struct Listener {
    client: Wire,
    early: Vec<String>,
}

impl Listener {
    async fn new(node: &Node, sql: &str) -> Self {
        let mut listener = Self { client: Wire::connect(node.port()).await, early: Vec::new() };
        listener.rows(sql).await;
        listener
    }

    async fn rows(&mut self, sql: &str) -> Vec<String> {
        let replies = self.client.ask(sql).await;
        assert!(replies.iter().all(|reply| reply.tag != b'E'), "{sql}: {replies:?}");
        self.early.extend(replies.iter().filter_map(notification));
        replies.iter().filter_map(Reply::row).collect()
    }

    /// The next notification, as `channel:payload`.
    async fn next(&mut self) -> String {
        if self.early.is_empty() {
            self.early.extend(self.client.until(b'A').await.iter().filter_map(notification));
        }
        self.early.remove(0)
    }

    async fn expect(&mut self, notifications: &[&str]) {
        for expected in notifications {
            assert_eq!(self.next().await, *expected);
        }
    }
}

fn notification(reply: &Reply) -> Option<String> {
    let text = reply.body.get(4..).filter(|_| reply.tag == b'A')?;
    Some(String::from_utf8_lossy(&text[..text.len() - 1]).replace('\0', ":"))
}

#[tokio::test]
async fn each_listener_hears_each_committed_notification_once_and_in_order() {
    let (cluster, _turn) = (Cluster::shared().await, TURNS.read().await);
    let mut listeners = Vec::new();
    for node in cluster.nodes() {
        listeners.push(Listener::new(node, r#"LISTEN news; LISTEN "é""; x""#).await);
    }
    let sender = cluster.connect(1).await;
    sender.run("BEGIN; NOTIFY news, 'never'; ROLLBACK").await;
    sender
        .run("BEGIN; SAVEPOINT s; NOTIFY news, 'never'; ROLLBACK TO s; NOTIFY news; COMMIT")
        .await;
    sender.run("NOTIFY news, 'folded'; NOTIFY news, 'folded'").await;
    sender.run(&"BEGIN; NOTIFY news, 'same'; COMMIT;".repeat(20)).await;
    sender.run(r#"SELECT pg_notify('é"; x', '''ü'), pg_notify('unheard', '')"#).await;
    for listener in &mut listeners {
        listener.expect(&["news:", "news:folded"]).await;
        listener.expect(&["news:same"; 20]).await;
        listener.expect(&["é\"; x:'ü"]).await;
    }
    // An echo of the others would come before this.
    cluster.settle().await;
    cluster.connect(2).await.run("NOTIFY news, 'last'").await;
    for listener in &mut listeners {
        listener.expect(&["news:last"]).await;
    }
}

#[tokio::test]
async fn a_triggers_notification_comes_after_its_row() {
    let (cluster, _turn) = (Cluster::shared().await, TURNS.read().await);
    let sender = cluster.connect(1).await;
    let schema = "CREATE TABLE jobs (id int PRIMARY KEY);
        CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql
            AS $$BEGIN PERFORM pg_notify('jobs', new.id::text); RETURN NULL; END$$;
        CREATE TRIGGER tell AFTER INSERT ON jobs FOR EACH ROW EXECUTE FUNCTION tell()";
    sender.run(schema).await;
    let mut listener = Listener::new(cluster.node(2), "LISTEN jobs").await;
    // The last is more than the queues between the nodes hold.
    for (first, last) in (1..=10).map(|id| (id, id)).chain([(11, 5000)]) {
        sender.run(&format!("INSERT INTO jobs SELECT generate_series({first}, {last})")).await;
        assert_eq!(listener.next().await, format!("jobs:{first}"));
        assert_eq!(listener.rows("SELECT count(*) FROM jobs").await, [last.to_string()]);
    }
    for id in 12..=5000 {
        assert_eq!(listener.next().await, format!("jobs:{id}"));
    }
}

#[tokio::test]
async fn a_listen_counts_wherever_it_stands() {
    let (cluster, _turn) = (Cluster::shared().await, TURNS.read().await);
    let sender = cluster.connect(0).await;
    sender.run("CREATE PROCEDURE follow() LANGUAGE plpgsql AS 'BEGIN LISTEN called; END'").await;
    cluster.settle().await;
    for (channel, requests) in [
        ("block", &["BEGIN", "LISTEN block", "COMMIT"][..]),
        ("nested", &["DO $$BEGIN EXECUTE 'LISTEN ' || 'nested'; END$$"]),
        ("called", &["CALL follow()"]),
        ("again", &["LISTEN again", "DISCARD ALL", "LISTEN again; LISTEN other", "UNLISTEN other"]),
    ] {
        let mut listener = Listener::new(cluster.node(1), "").await;
        for sql in requests {
            listener.rows(sql).await;
        }
        sender.run(&format!("NOTIFY other; NOTIFY {channel}")).await;
        assert_eq!(listener.next().await, format!("{channel}:"));
    }
}

#[tokio::test]
async fn forwarding_goes_on_after_a_restart_and_a_lost_connection() {
    let (cluster, _turn) = (Cluster::shared().await, TURNS.write().await);
    let mut listener = Listener::new(cluster.node(1), "LISTEN faults").await;
    let node = cluster.node(2);
    node.restart().await;
    let sender = node.connect().await;
    sender.run("NOTIFY faults, 'restarted'").await;
    listener.expect(&["faults:restarted"]).await;

    let direct = node.connect_direct().await;
    let listening = "FROM pg_stat_activity WHERE query ~ '^(UN)?LISTEN' AND state = 'idle'";
    let pid = direct.value(&format!("SELECT pid {listening}")).await;
    direct.run(&format!("SELECT pg_terminate_backend({pid})")).await;
    let is_back = format!("SELECT pid <> {pid} {listening}");
    wait_for("a new connection", async || direct.holds(&is_back).await).await;
    sender.run("NOTIFY faults, 'reconnected'").await;
    listener.expect(&["faults:reconnected"]).await;
}

//! Configures and starts nodes, and commits through them.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use pgchorus::cluster::{Body, Cluster, ClusterError, Entry, Outcome};
use pgchorus::config::{Config, Database, Limits, Live, Member, Protocol};
use pgchorus::metrics::Metrics;
use protocols::{Key, Mode, NodeId, Position, Since, Space, Starts, TxnId};
use sql_triggers::Change;
use tempfile::TempDir;

pub const FINGERPRINT: [u8; 16] = [7; 16];
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn at(raw: u64) -> Position {
    Position::from_raw(raw)
}

pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("waited too long")
}

pub async fn until(mut condition: impl FnMut() -> bool) {
    soon(async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    })
    .await;
}

/// The configurations of a cluster whose first node is the sequencer.
pub struct Plan {
    pub configs: Vec<Config>,
    pub dir: TempDir,
}

impl Plan {
    pub fn new(size: u16) -> Self {
        let dir = TempDir::new().unwrap();
        let member = |id| Member {
            name: format!("n{id}"),
            id: NodeId(id),
            site: "main".into(),
            address: format!("127.0.0.1:{}", local_postgres::free_port().unwrap()),
        };
        let nodes: Vec<_> = (1..=size).map(member).collect();
        let config = |node: &Member| Config {
            cluster: "test".into(),
            node: node.clone(),
            nodes: nodes.clone(),
            sequencer: NodeId(1),
            protocol: Protocol::Seq,
            listen: SocketAddr::from(([127, 0, 0, 1], 0)),
            peer_listen: node.address.parse().unwrap(),
            http_listen: None,
            data_dir: dir.path().join(&node.name),
            database: Database { postgres: Default::default(), name: "app".into(), tls: None },
            clients: Default::default(),
            peers: Default::default(),
            freshness: Default::default(),
            limits: Live::new(Limits {
                commit_timeout: PATIENCE,
                reserve_timeout: PATIENCE,
                ..Limits::default()
            }),
        };
        Self { configs: nodes.iter().map(config).collect(), dir }
    }

    pub fn with_limits(self, change: impl Fn(&mut Limits)) -> Self {
        self.configs.iter().for_each(|config| config.limits.update(&change));
        self
    }

    /// Starts a node whose database is at a position.
    pub async fn try_start(&self, node: usize, database: u64) -> Result<Cluster, ClusterError> {
        Cluster::start(&self.configs[node], Metrics::new().unwrap(), FINGERPRINT, at(database))
            .await
    }

    pub async fn start(&self, node: usize, database: u64) -> Cluster {
        self.try_start(node, database).await.unwrap()
    }

    pub async fn start_error(&self, node: usize, database: u64) -> ClusterError {
        self.try_start(node, database).await.err().expect("it started")
    }

    pub async fn start_all<const N: usize>(&self) -> [Cluster; N] {
        let mut nodes = Vec::new();
        for node in 0..N {
            nodes.push(self.start(node, 0).await);
        }
        nodes.try_into().ok().unwrap()
    }

    /// A node's files in one of its folders that end in a certain way, in order.
    pub fn files(&self, node: usize, folder: &str, ending: &str) -> Vec<PathBuf> {
        let files = fs::read_dir(self.configs[node].data_dir.join(folder)).unwrap();
        let mut paths: Vec<_> = files.map(|file| file.unwrap().path()).collect();
        paths.retain(|path| path.to_str().unwrap().ends_with(ending));
        paths.sort();
        paths
    }

    pub fn segments(&self, node: usize) -> Vec<PathBuf> {
        self.files(node, "log", ".segment")
    }

    pub fn wipe(&self, node: usize) {
        fs::remove_dir_all(&self.configs[node].data_dir).unwrap();
    }
}

pub async fn body(node: &Cluster, chunks: &[Bytes]) -> Body {
    let mut body = node.body();
    for chunk in chunks {
        body.push(chunk.clone()).await.unwrap();
    }
    body.finish().await.unwrap()
}

/// Writes one row of space 1, in a transaction that began at `start`.
pub async fn write_as(node: &Cluster, id: TxnId, row: u64, start: u64) -> Outcome {
    let key = Key { space: Space(1), value: Some(row), mode: Mode::Exclusive, since: Since::Begin };
    let body = body(node, &[format!("row {row}").into()]).await;
    soon(node.submit(id, Starts { begin: at(start), commit: at(start) }, vec![key], body)).await
}

pub async fn write(node: &Cluster, row: u64, start: u64) -> Outcome {
    write_as(node, node.next_id(), row, start).await
}

/// Submits chunks with no keys. They conflict with nothing, not even with a copy of themselves.
pub async fn send(node: &Cluster, chunks: &[Bytes]) -> Outcome {
    let starts = Starts { begin: at(0), commit: at(0) };
    soon(node.submit(node.next_id(), starts, vec![], body(node, chunks).await)).await
}

pub fn committed(position: u64) -> Outcome {
    Outcome::Committed(at(position))
}

/// The entries in `(after, last]`, which must be consecutive.
pub async fn entries(node: &Cluster, after: u64, last: u64) -> Vec<Entry> {
    let (mut reader, mut entries) = (node.read(at(after)), Vec::new());
    while entries.len() < (last - after) as usize {
        entries.extend(soon(reader.next()).await.unwrap());
    }
    entries.truncate((last - after) as usize);
    assert!(entries.iter().map(|entry| entry.position.raw()).eq(after + 1..=last));
    entries
}

pub async fn chunks(entry: &Entry) -> Vec<Bytes> {
    let mut chunks = Vec::new();
    for index in 0..entry.chunks() {
        chunks.push(entry.chunk(index).await.unwrap());
    }
    chunks
}

/// Bytes that differ with the seed, and from block to block.
pub fn filler(seed: u8, len: usize) -> Bytes {
    let period: Vec<_> = (0..251u8).map(|byte| byte.wrapping_add(seed)).collect();
    Bytes::from(period.repeat(len / period.len() + 1)).slice(..len)
}

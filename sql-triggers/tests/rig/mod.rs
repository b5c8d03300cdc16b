//! Two private servers, with the test playing the proxy's part by hand.

// Each test program uses its own share of this.
#![allow(dead_code, clippy::unwrap_used)]

use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;
use local_postgres::Server;
use pgchorus_sql_triggers::{
    Call, Change, Connector, Extracted, Extraction, Hint, Identity, Recovered, calls, recover,
    setup,
};
use protocols::{NodeId, Position};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

pub type SqlResult<T> = Result<T, tokio_postgres::Error>;

/// A database that is set up and recovered.
pub struct Node {
    pub server: Server,
    pub connector: Connector,
    pub identity: Identity,
    pub run: Recovered,
}

pub struct Rig {
    pub nodes: [Node; 2],
    position: u64,
}

/// A writeset with its place in the order.
pub struct Entry {
    pub position: Position,
    pub chunks: Vec<Bytes>,
}

impl Change for Entry {
    fn position(&self) -> Position {
        self.position
    }

    fn chunks(&self) -> usize {
        self.chunks.len()
    }

    async fn chunk(&self, index: usize) -> io::Result<Bytes> {
        Ok(self.chunks[index].clone())
    }
}

impl Node {
    /// Runs `schema` on a new server, then sets it up.
    pub async fn start(number: u16, schema: &str) -> Self {
        let server = tokio::task::spawn_blocking(Server::scratch).await.unwrap().unwrap();
        connect(&server.dsn("app")).await.batch_execute(schema).await.unwrap();
        let (connector, identity) = (connector(&server.dsn("app")), identity(number));
        setup(&connector, &identity, false).await.unwrap();
        let run = recover(&connector, &identity).await.unwrap();
        Self { server, connector, identity, run }
    }

    /// A superuser's connection, as a client of the proxy would have it.
    pub async fn client(&self) -> Client {
        self.login("postgres").await
    }

    pub async fn login(&self, role: &str) -> Client {
        connect(&format!("{} user={role}", self.server.dsn("app"))).await
    }

    /// The first half of a commit. All chunks are in the result.
    pub async fn extract(&self, client: &Client) -> SqlResult<Option<Extracted>> {
        call(client, calls::run_deferred()).await?;
        let (mut extraction, mut chunks) = (Extraction::new(), Vec::new());
        for value in call(client, calls::extract(&self.run.secret, Hint::Opaque)).await? {
            extraction.push(&value).unwrap();
            chunks.extend(std::iter::from_fn(|| extraction.take_chunk()));
        }
        Ok(extraction.finish().unwrap().map(|mut extracted| {
            extracted.chunks.splice(0..0, chunks);
            extracted
        }))
    }

    /// What `sql` would submit. It is rolled back.
    pub async fn writeset_of(&self, client: &Client, sql: &str) -> Extracted {
        client.batch_execute(&format!("BEGIN; {sql}")).await.expect(sql);
        let extracted = self.extract(client).await.expect(sql).expect(sql);
        client.batch_execute("ROLLBACK").await.unwrap();
        extracted
    }
}

impl Rig {
    /// Both databases start from `schema`, but with different OIDs.
    pub async fn start(schema: &str) -> Self {
        let shifted = format!("CREATE TYPE spent AS ENUM ('a', 'b'); DROP TYPE spent; {schema}");
        let (first, second) = tokio::join!(Node::start(1, schema), Node::start(2, &shifted));
        Self { nodes: [first, second], position: 0 }
    }

    /// Commits the client's open transaction at its origin only.
    pub async fn commit_at(&mut self, origin: usize, client: &Client) -> SqlResult<Option<Entry>> {
        let node = &self.nodes[origin];
        let mut entry = None;
        if let Some(extracted) = node.extract(client).await? {
            self.position += 1;
            let position = Position::from_raw(self.position);
            call(client, calls::mark(&node.run.secret, position)).await?;
            entry = Some(Entry { position, chunks: extracted.chunks });
        }
        client.batch_execute("COMMIT").await?;
        Ok(entry)
    }

    /// Commits the client's open transaction on both nodes.
    pub async fn commit(&mut self, origin: usize, client: &Client) -> SqlResult<()> {
        let entry = self.commit_at(origin, client).await?;
        if let Err(error) = self.nodes[1 - origin].run.applier.apply(entry.as_slice()).await {
            panic!("{error}\n{error:?}");
        }
        Ok(())
    }

    /// Runs `sql` as one transaction, on a new connection, and replicates it.
    pub async fn write(&mut self, origin: usize, sql: &str) {
        let client = self.nodes[origin].client().await;
        client.batch_execute(&format!("BEGIN; {sql}")).await.expect(sql);
        self.commit(origin, &client).await.expect(sql);
    }

    /// The first value that `sql` returns, which must be the same on both nodes.
    pub async fn value(&self, sql: &str) -> String {
        let first = value(&self.nodes[0].client().await, sql).await;
        assert_eq!(first, value(&self.nodes[1].client().await, sql).await, "{sql}");
        first
    }

    /// Asserts that each table holds the same rows on both nodes.
    pub async fn require_equal(&self) {
        let clients = [self.nodes[0].client().await, self.nodes[1].client().await];
        let tables = "SELECT rel::text FROM chorus.replicated WHERE relkind = 'r'";
        for table in clients[0].query(tables, &[]).await.unwrap() {
            let table: &str = table.get(0);
            let rows = format!(
                "SELECT string_agg(concat(ROW(t.*)), ' ' ORDER BY concat(ROW(t.*))) \
                 FROM ONLY {table} t"
            );
            assert_eq!(value(&clients[0], &rows).await, value(&clients[1], &rows).await, "{table}");
        }
    }
}

pub fn identity(node: u16) -> Identity {
    Identity { cluster: "test".into(), node: NodeId(node) }
}

pub fn connector(dsn: &str) -> Connector {
    Connector::new(dsn.parse().unwrap())
}

pub async fn connect(dsn: &str) -> Client {
    let (client, socket) = tokio_postgres::connect(dsn, NoTls).await.unwrap();
    tokio::spawn(socket);
    client
}

/// Runs a hidden statement, and returns its values.
pub async fn call(client: &Client, call: Call) -> SqlResult<Vec<Vec<u8>>> {
    let params: Vec<(&(dyn ToSql + Sync), Type)> =
        call.params.iter().map(|param| (param as _, Type::BYTEA)).collect();
    let rows = client.query_typed(call.sql, &params).await?;
    Ok(rows.iter().map(|row| row.get::<_, Option<Vec<u8>>>(0).unwrap_or_default()).collect())
}

/// The first value that `sql` returns, as text. Null is empty.
pub async fn value(client: &Client, sql: &str) -> String {
    let replies = client.simple_query(sql).await.expect(sql);
    let first = replies.iter().find_map(|reply| match reply {
        SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or_default().to_owned()),
        _ => None,
    });
    first.expect(sql)
}

/// Waits until `sql` returns true.
pub async fn wait_until(client: &Client, sql: &str) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while value(client, sql).await != "t" {
        assert!(Instant::now() < deadline, "never true: {sql}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// The SQLSTATE of a failure.
pub fn code<T>(result: SqlResult<T>) -> String {
    result.map(drop).unwrap_err().code().unwrap().code().to_owned()
}

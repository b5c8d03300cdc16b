//! What a database says of its node's place in the cluster, and the writesets that change that.

use bytes::Bytes;
use protocols::{Key, Mode, Position, Since, Space};
use serde_json::{Value, json};
use tokio_postgres::Client;

use crate::chunk::{self, Op};
use crate::setup::{check_identity, inspect};
use crate::{Connection, Connector, Error, Identity, Result};

const READ: &str = "SELECT chorus.last_position(), (SELECT value::text FROM chorus.roster),
                           chorus.has_given_up_unlogged()";

/// One consistent reading. Unlike recovery, it changes nothing.
pub struct Standing {
    pub position: Position,
    /// JSON, once the members have changed.
    pub roster: Option<String>,
    /// Changes to unlogged tables are being left out, until [`emptying_of_unlogged`] is applied.
    pub has_given_up_unlogged: bool,
}

impl Standing {
    pub(crate) async fn read(db: &Client) -> Result<Self> {
        let row = db.query_typed_one(READ, &[]).await?;
        Ok(Self {
            position: Position::from_raw(row.try_get::<_, i64>(0)?.cast_unsigned()),
            roster: row.try_get(1)?,
            has_given_up_unlogged: row.try_get(2)?,
        })
    }
}

/// The standing and the fingerprint of a database that was set up for this node.
pub async fn standing(connector: &Connector, identity: &Identity) -> Result<(Standing, [u8; 16])> {
    let (db, fingerprint) = connect(connector, identity).await?;
    Ok((Standing::read(&db).await?, fingerprint))
}

/// Lets a database whose unlogged tables were emptied be recovered all the same.
pub async fn give_up_unlogged(connector: &Connector, identity: &Identity) -> Result<()> {
    let (db, _) = connect(connector, identity).await?;
    Ok(db.batch_execute("SELECT chorus.give_up_unlogged()").await?)
}

async fn connect(connector: &Connector, identity: &Identity) -> Result<(Connection, [u8; 16])> {
    let db = connector.connect().await?;
    if !inspect(&db).await?.installed {
        return Err(Error::NotSetUp);
    }
    let fingerprint = check_identity(&db, identity).await?;
    Ok((db, fingerprint))
}

/// The keys and the one chunk of a writeset that replaces the roster. It loses to another one.
pub fn change_of_roster(roster: &Value) -> Result<(Vec<Key>, Bytes)> {
    let keys = vec![exclusive(b"roster", Since::Begin)];
    writeset(keys, &json!({"kind": "roster", "value": roster}))
}

/// Likewise, one that empties all unlogged tables, and makes every older transaction lose.
pub fn emptying_of_unlogged() -> Result<(Vec<Key>, Bytes)> {
    let keys = vec![exclusive(b"unlogged", Since::Begin), exclusive(b"schema", Since::Never)];
    writeset(keys, &json!({"kind": "unlogged"}))
}

fn exclusive(space: &[u8], since: Since) -> Key {
    Key { space: Space::named(space), value: None, mode: Mode::Exclusive, since }
}

fn writeset(keys: Vec<Key>, step: &Value) -> Result<(Vec<Key>, Bytes)> {
    let mut bytes = Vec::new();
    chunk::append(&mut bytes, &Op::Step { json: step.to_string().into(), changes_schema: false })?;
    Ok((keys, bytes.into()))
}

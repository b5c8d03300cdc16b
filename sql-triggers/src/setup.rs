//! Checks a database, installs the scripts in it, and removes them again.

use std::fmt;
use std::ops::RangeInclusive;

use protocols::NodeId;
use tokio_postgres::Client;

use crate::scripts::{FORMAT, INSPECT, SCRIPTS, TEARDOWN};
use crate::{Connector, Error, Result};

const VERSIONS: RangeInclusive<i32> = 15..=18;

/// The replica role keeps users' event triggers from acting on our DDL. The timeout bounds the wait
/// for a table that an application keeps locked.
const BEGIN: &str = "BEGIN; SET LOCAL session_replication_role = replica; \
                     SET LOCAL lock_timeout = '60s'; SET LOCAL synchronous_commit = local";

/// Which node of which cluster a database belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub cluster: String,
    pub node: NodeId,
}

/// What `setup` or `teardown` did, for the operator.
#[derive(Debug)]
pub struct Report(String);

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A database that pgchorus can work with.
pub(crate) struct Inspected {
    pub database: String,
    pub installed: bool,
    version: i32,
    taken_name: Option<String>,
}

pub(crate) async fn inspect(db: &Client) -> Result<Inspected> {
    let row = db.query_typed_one(INSPECT, &[]).await?;
    let version = row.try_get("version")?;
    if !VERSIONS.contains(&version) {
        return Err(Error::Version(version));
    }
    if !row.try_get::<_, bool>("superuser")? {
        return Err(Error::NotSuperuser(row.try_get("role")?));
    }
    if row.try_get("standby")? {
        return Err(Error::Standby);
    }
    Ok(Inspected {
        database: row.try_get("database")?,
        installed: row.try_get("installed")?,
        version,
        taken_name: row.try_get("taken_name")?,
    })
}

/// Returns the fingerprint of the starting data, if the database was set up for this node.
pub(crate) async fn check_identity(db: &Client, identity: &Identity) -> Result<[u8; 16]> {
    let row = db.query_typed_one("SELECT * FROM chorus.node", &[]).await?;
    let found = row.try_get("format")?;
    if found != FORMAT {
        return Err(Error::Format { found, wanted: FORMAT });
    }
    let cluster: String = row.try_get("cluster")?;
    let node = u16::try_from(row.try_get::<_, i32>("node")?);
    let node = NodeId(node.map_err(|_| Error::Malformed("node number"))?);
    if cluster != identity.cluster || node != identity.node {
        return Err(Error::OtherNode { cluster, node });
    }
    row.try_get::<_, &[u8]>("fingerprint")?.try_into().map_err(|_| Error::Malformed("fingerprint"))
}

/// Installs pgchorus in one transaction, or checks and repairs its triggers if it is there already.
/// A dry run does the same and rolls back.
pub async fn setup(connector: &Connector, identity: &Identity, dry_run: bool) -> Result<Report> {
    let db = connector.connect().await?;
    let Inspected { database, installed, version, taken_name } = inspect(&db).await?;
    db.batch_execute(BEGIN).await?;
    if installed {
        check_identity(&db, identity).await?;
        db.batch_execute("SELECT chorus.setup_again()").await?;
    } else if let Some(schema) = taken_name {
        return Err(Error::NameTaken(schema));
    } else {
        install(&db, identity).await?;
    }
    let summary: String = db.query_typed_one("SELECT chorus.summary()", &[]).await?.try_get(0)?;
    db.batch_execute(if dry_run { "ROLLBACK" } else { "COMMIT" }).await?;

    let state = match (installed, dry_run) {
        (true, _) => "was already set up",
        (false, true) => "can be set up",
        (false, false) => "is now set up",
    };
    let Identity { cluster, node } = identity;
    let closing = if dry_run { "\nThis was a dry run: nothing was changed." } else { "" };
    Ok(Report(format!(
        "Database {database} (PostgreSQL {version}) {state} as node {node} of cluster {cluster}.\n\
         {summary}{closing}"
    )))
}

async fn install(db: &Client, identity: &Identity) -> Result<()> {
    for script in SCRIPTS {
        db.batch_execute(script).await?;
    }
    let node = i32::from(identity.node.0);
    db.execute("SELECT chorus.install($1, $2, $3)", &[&identity.cluster, &node, &FORMAT]).await?;
    Ok(())
}

/// Removes all that `setup` installed. The data stays.
pub async fn teardown(connector: &Connector) -> Result<Report> {
    let db = connector.connect().await?;
    let Inspected { database, installed, .. } = inspect(&db).await?;
    if !installed {
        return Ok(Report(format!("Database {database} is not set up: nothing to remove.")));
    }
    db.batch_execute(&format!("{BEGIN}; {TEARDOWN}\nCOMMIT")).await?;
    Ok(Report(format!("Removed pgchorus from database {database}.")))
}

//! Takes over a database at start, and after its server came back.

use postgres_protocol::password::scram_sha_256;
use protocols::Position;
use rand::distr::{Alphanumeric, SampleString};

use crate::setup::{check_identity, inspect};
use crate::{Admin, Applier, Builds, Connector, Error, Identity, Result, Secret};

/// Characters in the applier's password, which lives only in this process.
const PASSWORD_LENGTH: usize = 40;

pub struct Recovered {
    /// The last position that the database holds.
    pub position: Position,
    /// Of the schema and rows at setup.
    pub fingerprint: [u8; 16],
    pub secret: Secret,
    pub applier: Applier,
    pub admin: Admin,
    pub builds: Builds,
}

/// Ends whatever an earlier run left behind, so that the returned position stays the last one.
pub async fn recover(connector: &Connector, identity: &Identity) -> Result<Recovered> {
    let db = connector.connect().await?;
    let inspected = inspect(&db).await?;
    if !inspected.installed {
        return Err(Error::NotSetUp);
    }
    let fingerprint = check_identity(&db, identity).await?;
    let lost = db.query_typed_one("SELECT chorus.lost_tables()", &[]).await?;
    if let Some(tables) = lost.try_get(0)? {
        return Err(Error::UnloggedRowsLost(tables));
    }

    let secret = Secret::draw();
    let password = Alphanumeric.sample_string(&mut rand::rng(), PASSWORD_LENGTH);
    let verifier = scram_sha_256(password.as_bytes());
    db.execute("SELECT chorus.take_over($1, $2)", &[&secret.as_bytes(), &verifier]).await?;
    // The old secret is void now, so only those who are already writing can still commit.
    let lingering = db.query_typed_one("SELECT chorus.fence()", &[]).await?;
    if let Some(pid) = lingering.try_get(0)? {
        return Err(Error::Lingering(pid));
    }
    db.batch_execute("SELECT chorus.after_recovery()").await?;

    let unprivileged = || connector.connect_applier(&inspected.database, &password);
    let (applying, parsing, tidying) =
        tokio::try_join!(unprivileged(), unprivileged(), connector.connect())?;
    let builds = Builds::new(connector).await?;
    let applier = Applier::new(applying, secret.clone(), builds.clone()).await?;
    let admin = Admin::new(db, tidying, parsing);
    let position = admin.position().await?;
    Ok(Recovered { position, fingerprint, secret, applier, admin, builds })
}

//! `pgchorus setup` and `pgchorus teardown`.

use sql_triggers::{Connector, Report};

use super::failure::Failure;
use crate::config::Config;

pub async fn install(config: &Config, dry_run: bool) -> Result<Report, Failure> {
    let identity = config.identity();
    Ok(sql_triggers::setup(&connector(config)?, &identity, dry_run).await?)
}

pub async fn remove(config: &Config) -> Result<Report, Failure> {
    Ok(sql_triggers::teardown(&connector(config)?).await?)
}

fn connector(config: &Config) -> Result<Connector, Failure> {
    config.connector().map_err(|error| Failure::Usage(error.to_string()))
}

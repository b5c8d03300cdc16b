//! `pgchorus join`: makes this node a member, with a copy of another node's database.

use indicatif::{ProgressBar, ProgressStyle};
use protocols::Position;
use sql_triggers::Connector;

use super::failure::{Failure, OrFail};
use super::members::{change_roster, reachable};
use super::say;
use crate::cluster::{ClusterError, Offline};
use crate::config::Config;
use crate::copy::{Taker, adopt_log};
use crate::membership::{Caller, Notes, Report, Request};

const BAR: &str = "{msg} {wide_bar} {binary_bytes}/{binary_total_bytes}, {eta} left";

pub async fn run(file: &Config, replace: bool) -> Result<(), Failure> {
    let connector = file.connector().map_err(|error| Failure::Usage(error.to_string()))?;
    let occupant = sql_triggers::copy::occupant(&connector).await?;
    if let (Some(occupant), false) = (occupant, replace) {
        return Err(Failure::Usage(format!(
            "the database {} is not empty: it has the {occupant}; name an empty one, or add \
             --replace to discard all that it holds",
            file.database.name
        )));
    }
    let offline = Offline::lock(file).map_err(|error| match error {
        ClusterError::Locked(_) => Failure::Usage("this node is running; stop it first".to_owned()),
        other => other.into(),
    })?;
    let copied = join(file, &connector, offline).await?;
    // A halted node that is still running starts by itself, so the lock must be free by now.
    Notes::of(file).lift_halt()?;
    say(copied);
    say(
        "Start the node with `pgchorus run`, unless it is running. It then catches up from the log.",
    );
    Ok(())
}

async fn join(
    file: &Config,
    connector: &Connector,
    mut offline: Offline,
) -> Result<String, Failure> {
    // Admission comes first, so that the others keep their logs from the copy's position on.
    let (config, reports) = reachable(file).await?;
    let roster = change_roster(&config, &reports, Request::Admit(file.node.clone())).await?;
    let appointment = Report::latest_appointment(&reports);
    let config = roster.applied_to(file, appointment);

    let style = ProgressStyle::with_template(BAR).or_fail("cannot draw the progress bar")?;
    let progress = ProgressBar::new(0).with_style(style);
    let caller = Caller { config: &config, fingerprint: None };
    let taker = Taker { caller, connector, progress: progress.clone() };
    let copied = taker.take(&reports, Position::START).await;
    progress.finish_and_clear();
    let name = &file.node.name;
    let copied = copied.map_err(|error| {
        Failure::Other(format!(
            "{error}. {name} stays a member: run `pgchorus join` again, or `pgchorus remove {name}`"
        ))
    })?;
    if let Some(appointment) = appointment {
        Notes::of(file).vouch(appointment)?;
    }
    adopt_log(&config, &mut offline, &copied)?;
    Ok(format!(
        "{name} is a member, with a copy of {}'s database at position {}.",
        copied.donor, copied.tip.position
    ))
}

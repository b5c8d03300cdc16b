//! `pgchorus promote`: makes this node the sequencer in the place of one that is gone.

use std::time::Duration;

use protocols::Position;
use sql_triggers::standing::standing;
use tokio::time::{sleep, timeout};

use super::failure::{Failure, OrFail};
use super::say;
use crate::cluster::{ClusterError, Offline};
use crate::config::{Config, Member, Protocol};
use crate::membership::succession::Successor;
use crate::membership::{Appointment, Caller, Notes, Report, Roster};

/// How long the command waits for the other nodes' commits to be fetched.
const FETCH_TIMEOUT: Duration = Duration::from_secs(600);
const POLL_PAUSE: Duration = Duration::from_millis(100);

/// Who takes part in a promotion.
struct Plan {
    appointment: Appointment,
    /// The old sequencer, unless that is this node.
    deposed: Option<String>,
    absent: Vec<String>,
}

pub async fn run(file: &Config, force: bool) -> Result<(), Failure> {
    if file.protocol != Protocol::Seq {
        return Err(usage("only the protocol seq has a sequencer; voters elect their leader"));
    }
    let notes = Notes::of(file);
    if let Some(reason) = notes.halted()? {
        return Err(usage(format!("promote another node, since {reason}")));
    }
    if notes.doubt()?.is_some() {
        return Err(usage(
            "this node has yet to check its commits against the last promotion; start it first",
        ));
    }
    let connector = file.connector().map_err(usage)?;
    let identity = file.identity();
    let (standing, fingerprint) = standing(&connector, &identity).await?;
    let roster = Roster::read(file, standing.roster.as_deref())?;
    let known = notes.appointment()?;
    let config = roster.applied_to(file, known.as_ref());
    let reports = (Caller { config: &config, fingerprint: Some(fingerprint) }).reports().await;
    let plan = plan(&config, known.as_ref(), &reports.map_err(usage)?, force)?;

    let offline = Offline::lock(file);
    let config = roster.applied_to(file, Some(&plan.appointment));
    let settled = async {
        match offline {
            Ok(mut offline) => {
                notes.hear(&plan.appointment)?;
                let (offline, database) = (&mut offline, standing.position);
                let successor = Successor { config: &config, offline, fingerprint, database };
                successor.gather().await.or_fail("the promotion is unfinished")
            }
            // The running node sees the note, and does the rest.
            Err(ClusterError::Locked(_)) => {
                notes.hear(&plan.appointment)?;
                await_settled(&notes, &plan.appointment).await
            }
            Err(error) => Err(error.into()),
        }
    };
    let late =
        "the promotion is unfinished; a running node goes on with it, and logs what it awaits";
    report(file, &plan, timeout(FETCH_TIMEOUT, settled).await.or_fail(late)??);
    Ok(())
}

fn plan(
    config: &Config,
    known: Option<&Appointment>,
    reports: &[(Member, Report)],
    force: bool,
) -> Result<Plan, Failure> {
    let heard = [known, Report::latest_appointment(reports)];
    let latest = heard.into_iter().max_by_key(|it| Appointment::rank(*it)).flatten();
    if let Some(missed) = latest.filter(|_| Appointment::rank(latest) != Appointment::rank(known)) {
        return Err(usage(format!(
            "this node missed the promotion of {}, and may hold commits that the cluster went on \
             without; promote another node",
            missed.sequencer.name
        )));
    }
    let old = latest.map_or(config.sequencer, |latest| latest.sequencer.id);
    if old == config.node.id && !force {
        return Err(usage("this node is the sequencer already"));
    }
    if let Some((node, _)) = reports.iter().find(|(node, _)| node.id == old) {
        return Err(usage(format!("the sequencer {} is running; stop it first", node.name)));
    }
    let consulted: Vec<_> = reports.iter().map(|(node, _)| node.id).collect();
    let mut plan = Plan {
        appointment: Appointment {
            epoch: latest.map_or(0, |latest| latest.epoch).saturating_add(1),
            sequencer: config.node.clone(),
            consulted,
            from: None,
        },
        deposed: None,
        absent: Vec::new(),
    };
    // Another node may know of a member that this one has not heard of yet.
    let theirs = reports.iter().flat_map(|(_, report)| &report.members);
    for node in config.nodes.iter().chain(theirs).filter(|node| node.id != config.node.id) {
        if node.id == old {
            plan.deposed = Some(node.name.clone());
        } else if !plan.appointment.consulted.contains(&node.id)
            && !plan.absent.contains(&node.name)
        {
            plan.absent.push(node.name.clone());
        }
    }
    if !plan.absent.is_empty() && !force {
        return Err(Failure::Other(format!(
            "cannot reach {}, which may have later commits and may still follow the old \
             sequencer; bring every node back, or add --force to go on without them",
            plan.absent.join(", ")
        )));
    }
    Ok(plan)
}

async fn await_settled(notes: &Notes, ours: &Appointment) -> Result<Position, Failure> {
    loop {
        if let Some(reason) = notes.halted()? {
            return Err(Failure::Other(reason));
        }
        let now = notes.appointment()?;
        if Appointment::rank(now.as_ref()) != Appointment::rank(Some(ours)) {
            return Err(Failure::Other("a later promotion has overtaken this one".to_owned()));
        }
        match now.and_then(|now| now.from) {
            Some(from) => return Ok(from),
            None => sleep(POLL_PAUSE).await,
        }
    }
}

fn report(file: &Config, plan: &Plan, from: Position) {
    let name = &file.node.name;
    say(format!("{name} is the sequencer, and goes on from position {from}."));
    if let Some(old) = &plan.deposed {
        say(format!(
            "Commits after position {from} may have been lost: those that {old} acknowledged to \
             its own clients, and had not yet sent to a node that answered."
        ));
        say(format!(
            "If {old} returns, it stops serving, and its database shows what was lost. Run \
             `pgchorus join --replace` there, or `pgchorus remove {old}` now."
        ));
    }
    if !plan.absent.is_empty() {
        say(format!(
            "Not heard: {}. Their commits after position {from} are lost too, and a node that \
             has any stops serving when it returns.",
            plan.absent.join(", ")
        ));
    }
}

fn usage(cause: impl std::fmt::Display) -> Failure {
    Failure::Usage(cause.to_string())
}

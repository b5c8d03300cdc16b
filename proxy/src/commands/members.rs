//! `pgchorus remove`, and how commands find the members and change the roster.

use super::failure::Failure;
use super::say;
use crate::config::{Config, Member, Protocol};
use crate::membership::{CallError, Caller, Condition, Denial, Report, Request, Roster, is_main};

pub async fn remove(file: &Config, name: &str) -> Result<(), Failure> {
    let (config, mut reports) = match reachable(file).await {
        // In a cluster of two, the other may be the one that is gone.
        Err(Failure::Other(_)) => (file.clone(), Vec::new()),
        found => found?,
    };
    let caller = Caller { config: &config, fingerprint: None };
    if let Ok(own) = caller.ask(&file.node, Request::Report(None)).await {
        reports.push((file.node.clone(), own));
    }
    require_majority(&config, &reports, name)?;
    // A node stops when it learns that it was removed, and might not answer first.
    reports.sort_by_key(|(node, _)| node.name == name);
    let roster = change_roster(&config, &reports, Request::Remove(name.to_owned())).await?;
    let names: Vec<_> = roster.members.iter().map(|node| node.name.as_str()).collect();
    say(format!("{name} is removed. The members are {}.", names.join(", ")));
    Ok(())
}

/// Removing a live voter while another is down can leave a group that decides nothing, not even
/// to remove that other.
fn require_majority(
    config: &Config,
    reports: &[(Member, Report)],
    name: &str,
) -> Result<(), Failure> {
    let Some((_, report)) = reports.first().filter(|_| config.protocol != Protocol::Seq) else {
        return Ok(());
    };
    let voters = report.members.iter().filter(|node| node.name != name && is_main(node, config));
    let (up, down): (Vec<_>, Vec<_>) =
        voters.partition(|voter| reports.iter().any(|(node, _)| node.name == voter.name));
    if down.is_empty() || up.len() > down.len() {
        return Ok(());
    }
    let down: Vec<_> = down.iter().map(|node| node.name.as_str()).collect();
    Err(Failure::Other(format!(
        "without {name}, no majority of the voters would run; first bring back or remove {}",
        down.join(", ")
    )))
}

/// The other nodes that answer, and the configuration with those that the file does not list.
pub async fn reachable(file: &Config) -> Result<(Config, Vec<(Member, Report)>), Failure> {
    let mut config = file.clone();
    let (mut reports, mut complaints, mut is_final) = (Vec::new(), Vec::new(), false);
    for (node, answer) in (Caller { config: file, fingerprint: None }).survey(None).await {
        match answer {
            Ok(report) => reports.push((node, report)),
            Err(CallError::Denied(Denial::Removed)) => return Err(removed()),
            Err(error) => {
                is_final |= matches!(error, CallError::Denied(Denial::Never(_)));
                complaints.push(format!("\n  {} at {}: {error}", node.name, node.address));
            }
        }
    }
    if reports.is_empty() {
        let complaint = format!("no other node of the cluster answers{}", complaints.concat());
        return Err(Failure::new(is_final, complaint));
    }
    for node in reports.iter().flat_map(|(_, report)| &report.members) {
        if !config.nodes.iter().any(|known| known.name == node.name) {
            config.nodes.push(node.clone());
        }
    }
    if config.nodes.len() > file.nodes.len() {
        let caller = Caller { config: &config, fingerprint: None };
        reports = caller.reports().await.map_err(|_| removed())?;
    }
    Ok((config, reports))
}

fn removed() -> Failure {
    Failure::Usage(Denial::Removed.to_string())
}

/// Asks one node after another. Asking twice does no harm.
pub async fn change_roster(
    config: &Config,
    reports: &[(Member, Report)],
    request: Request,
) -> Result<Roster, Failure> {
    let mut complaint = "no node with an intact database answers".to_owned();
    for (node, _) in reports.iter().filter(|(_, report)| report.condition == Condition::Intact) {
        match (Caller { config, fingerprint: None }).ask(node, request.clone()).await {
            Ok(roster) => return Ok(roster),
            Err(CallError::Denied(denial @ (Denial::Never(_) | Denial::Removed))) => {
                return Err(Failure::Usage(denial.to_string()));
            }
            Err(error) => complaint = format!("{}: {error}", node.name),
        }
    }
    Err(Failure::Other(format!("cannot change the members: {complaint}")))
}

//! `pgchorus verify`: compares the nodes, and repairs those that differ.

use indicatif::{ProgressBar, ProgressStyle};

use super::failure::{Failure, OrFail};
use super::say;
use crate::config::{Config, Member};
use crate::membership::{Caller, Request};
use crate::status;
use crate::verify::{Difference, Verdict, compare};

const BAR: &str = "{wide_bar} {human_pos}/{human_len} rows, {eta} left, {msg}";
/// A comparison gives way to a schema change, and starts over.
const ATTEMPTS: usize = 3;

#[derive(clap::Args)]
pub struct Options {
    /// Replace the database of each node that differs from the majority with a copy of theirs
    #[arg(long)]
    repair: bool,
    /// Take this node for the right one, whatever the majority holds
    #[arg(long, value_name = "NAME", requires = "repair")]
    source: Option<String>,
}

pub async fn run(file: &Config, options: &Options) -> Result<(), Failure> {
    let members = status::members(file).await.map_err(Failure::Other)?;
    let source = options.source.as_ref().map(|name| {
        let index = members.iter().position(|node| node.name == *name);
        index.ok_or_else(|| Failure::Usage(format!("--source {name:?} is no member")))
    });
    let (source, caller) = (source.transpose()?, Caller { config: file, fingerprint: None });
    let groups = verify(caller, &members).await?;
    if groups.len() > 1 && options.repair {
        repair(caller, &members, &groups, source).await?;
        return judge(&verify(caller, &members).await?, "they differ even after the repair");
    }
    judge(&groups, "the nodes differ; `pgchorus verify --repair` makes them equal")
}

fn judge(groups: &[Vec<usize>], complaint: &str) -> Result<(), Failure> {
    if groups.len() > 1 { Err(Failure::Other(complaint.to_owned())) } else { Ok(()) }
}

/// Prints what it finds, and returns the groups of equal nodes.
async fn verify(caller: Caller<'_>, members: &[Member]) -> Result<Vec<Vec<usize>>, Failure> {
    let style = ProgressStyle::with_template(BAR).or_fail("cannot draw the progress bar")?;
    let mut attempts = 1..ATTEMPTS;
    let Verdict { position, tables, rows, differences, groups } = loop {
        let progress = ProgressBar::new(0).with_style(style.clone());
        let compared = compare(caller, members, &progress).await;
        progress.finish_and_clear();
        if compared.is_ok() || attempts.next().is_none() {
            break compared.or_fail("cannot compare the nodes")?;
        }
    };
    for Difference { what, sides } in &differences {
        let side = |(nodes, has_it): &(Vec<usize>, bool)| match has_it {
            true => names(members, nodes),
            false => format!("{} (missing)", names(members, nodes)),
        };
        say(format!("{what} differs: {}", sides.iter().map(side).collect::<Vec<_>>().join(" | ")));
    }
    let groups_text =
        groups.iter().map(|group| names(members, group)).collect::<Vec<_>>().join(" | ");
    let outcome =
        if differences.is_empty() { "All are equal" } else { "The groups of equal nodes are" };
    say(format!(
        "Compared the schema and {rows} rows of {tables} tables at position {position}. {outcome}: {groups_text}."
    ));
    Ok(groups)
}

async fn repair(
    caller: Caller<'_>,
    members: &[Member],
    groups: &[Vec<usize>],
    source: Option<usize>,
) -> Result<(), Failure> {
    let is_right = |group: &&Vec<usize>| match source {
        Some(source) => group.contains(&source),
        None => 2 * group.len() > members.len(),
    };
    let right = groups.iter().find(is_right);
    let donor = right.and_then(|right| members.get(source.or(right.last().copied())?));
    let (Some(right), Some(donor)) = (right, donor) else {
        let remedy = "no majority of the nodes is equal; name the right one with --source NAME";
        return Err(Failure::Usage(remedy.to_owned()));
    };
    for (_, node) in members.iter().enumerate().filter(|(index, _)| !right.contains(index)) {
        say(format!("Replacing the database of {} with a copy of {}'s.", node.name, donor.name));
        let repaired = caller.ask::<()>(node, Request::Repair(donor.name.clone())).await;
        repaired.or_fail(format_args!("cannot repair {}", node.name))?;
    }
    Ok(())
}

fn names(members: &[Member], indexes: &[usize]) -> String {
    let named = indexes.iter().filter_map(|&index| members.get(index));
    named.map(|node| node.name.as_str()).collect::<Vec<_>>().join(", ")
}

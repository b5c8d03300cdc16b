//! `pgchorus status`: every node's role, state, position and lag.

use super::failure::{Failure, OrFail};
use super::say;
use crate::config::Config;
use crate::status;

pub async fn run(file: &Config, json: bool) -> Result<(), Failure> {
    let status = status::ask(file).await.map_err(Failure::Other)?;
    if json {
        say(serde_json::to_string_pretty(&status).or_fail("cannot write JSON")?);
        return Ok(());
    }
    let (cluster, protocol) = (&status.cluster, status.protocol.name());
    say(format!("Cluster {cluster} under {protocol}, as {} sees it.", status.seen_from));
    print(&status.node_rows());
    for node in &status.nodes {
        node.problem.iter().for_each(|problem| say(format!("\n{}: {problem}", node.name)));
    }
    if !status.conflicts.is_empty() {
        print(&status.conflict_rows());
    }
    Ok(())
}

fn print(rows: &[Vec<String>]) {
    let width = |column| {
        rows.iter().filter_map(|row| row.get(column)).map(|it: &String| it.chars().count()).max()
    };
    say("");
    for row in rows {
        let pad = |(column, cell)| format!("{cell:0$}  ", width(column).unwrap_or_default());
        say(row.iter().enumerate().map(pad).collect::<String>());
    }
}

//! The state of all nodes, as one of them finds it: for `pgchorus status`, SQL and the live page.

mod chart;
pub mod page;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::config::{Config, Member, Protocol};
use crate::membership::{Answer, CallError, Caller, Notes, REPORT_TIMEOUT, Report, Request};
use crate::node::{Node, Term};

/// How many of the rows that conflict most are shown.
const HOT_SPOTS: usize = 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub cluster: String,
    pub protocol: Protocol,
    /// The node that asked the others.
    pub seen_from: String,
    pub nodes: Vec<NodeStatus>,
    pub conflicts: Vec<Conflicts>,
}

/// The figures are missing for a node that did not answer. Counts are since its start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    pub site: String,
    pub role: Option<String>,
    pub state: State,
    pub position: Option<u64>,
    /// Commits that some node has received, and this one has not applied.
    pub lag: Option<u64>,
    pub round_trip_ms: Option<f64>,
    pub connections: Option<i64>,
    pub commits: Option<u64>,
    pub conflicts: Option<u64>,
    /// The time that those commits took, in all.
    pub commit_seconds: Option<f64>,
    /// Why it is unreachable or halted.
    pub problem: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Serving,
    CatchingUp,
    NoDatabase,
    Repairing,
    Stopping,
    Halted,
    #[default]
    Unreachable,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Conflicts {
    pub table: String,
    /// The hash of a row's key, as PostgreSQL computes it.
    pub key: Option<i64>,
    pub conflicts: u64,
}

/// What a node says of itself.
#[derive(Serialize, Deserialize)]
pub struct Vitals {
    own: NodeStatus,
    received: u64,
    hot_spots: Vec<((String, Option<u64>), u64)>,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Serving => "serving",
            Self::CatchingUp => "catching up",
            Self::NoDatabase => "no database",
            Self::Repairing => "repairing",
            Self::Stopping => "stopping",
            Self::Halted => "halted",
            Self::Unreachable => "unreachable",
        }
    }
}

impl Vitals {
    /// `config` is the one in force.
    pub fn of(node: &Node, config: &Config, state: State) -> Self {
        let metrics = &node.metrics;
        let role = match config.protocol {
            Protocol::Seq if config.sequencer == config.node.id => "sequencer",
            _ if metrics.leader.get() > 0 => "leader",
            _ if metrics.voter.get() > 0 => "voter",
            _ if metrics.relay.get() > 0 => "relay",
            _ => "follower",
        };
        let own = NodeStatus {
            role: Some(role.to_owned()),
            state,
            position: Some(node.applied().raw()),
            connections: Some(metrics.connections.get()),
            commits: Some(metrics.commits.get()),
            conflicts: Some(metrics.conflicts.get() + metrics.rollbacks_for_applier.get()),
            commit_seconds: Some(metrics.commit_seconds.get_sample_sum()),
            ..NodeStatus::default()
        };
        let received = node.cluster.received().raw();
        Self { own, received, hot_spots: node.hot_spots.hottest(2 * HOT_SPOTS) }
    }
}

/// Asks every member, the caller too.
pub async fn survey(caller: Caller<'_>) -> Status {
    let config = caller.config;
    let answers = join_all(config.nodes.iter().map(async |member| {
        let asked = async {
            let mut channel = caller.open(member, Request::Vitals).await?;
            let began = Instant::now();
            let mut vitals = channel.receive::<Answer<Vitals>>().await??;
            vitals.own.round_trip_ms = Some((began.elapsed().as_secs_f64() * 1e4).round() / 10.0);
            Ok(vitals)
        };
        timeout(REPORT_TIMEOUT, asked).await.unwrap_or(Err(CallError::Silent))
    }))
    .await;
    let head = answers.iter().flatten().map(|it| it.received).max().unwrap_or_default();
    let mut spots = BTreeMap::<_, u64>::new();
    for (spot, count) in answers.iter().flatten().flat_map(|it| &it.hot_spots) {
        *spots.entry(spot.clone()).or_default() += count;
    }
    let spot = |((table, key), conflicts): ((String, Option<u64>), u64)| Conflicts {
        table,
        key: key.map(u64::cast_signed),
        conflicts,
    };
    let mut conflicts: Vec<_> = spots.into_iter().map(spot).collect();
    conflicts.sort_by_key(|it| std::cmp::Reverse(it.conflicts));
    conflicts.truncate(HOT_SPOTS);
    let nodes = config.nodes.iter().zip(answers).map(|(member, answer)| {
        let unreachable = |error: CallError| NodeStatus {
            problem: Some(error.to_string()),
            ..NodeStatus::default()
        };
        let own = answer.map_or_else(unreachable, |it| it.own);
        let lag = own.position.map(|position| head.saturating_sub(position));
        NodeStatus { name: member.name.clone(), site: member.site.clone(), lag, ..own }
    });
    let (cluster, seen_from) = (config.cluster.clone(), config.node.name.clone());
    Status { cluster, protocol: config.protocol, seen_from, nodes: nodes.collect(), conflicts }
}

/// Asks the configured node, or else the first other that answers.
pub async fn ask(file: &Config) -> Result<Status, String> {
    let mut status: Status = ask_any(file, Request::Status).await?;
    if let Ok(Some(reason)) = Notes::of(file).halted()
        && let Some(own) = status.nodes.iter_mut().find(|node| node.name == file.node.name)
    {
        (own.state, own.problem) = (State::Halted, Some(reason));
    }
    Ok(status)
}

/// Today's members, at the addresses that the file has for them.
pub async fn members(file: &Config) -> Result<Vec<Member>, String> {
    let report: Report = ask_any(file, Request::Report(None)).await?;
    let known =
        |node: Member| file.nodes.iter().find(|it| it.name == node.name).cloned().unwrap_or(node);
    Ok(report.members.into_iter().map(known).collect())
}

async fn ask_any<T: serde::de::DeserializeOwned>(
    file: &Config,
    request: Request,
) -> Result<T, String> {
    let others = file.nodes.iter().filter(|node| node.name != file.node.name);
    let mut complaint = "no node of the cluster answers".to_owned();
    for node in std::iter::once(&file.node).chain(others) {
        match (Caller { config: file, fingerprint: None }).ask(node, request.clone()).await {
            Ok(answer) => return Ok(answer),
            Err(error) => complaint += &format!("\n  {} at {}: {error}", node.name, node.address),
        }
    }
    Err(complaint)
}

/// Answers `chorus.status_json`, with 1 once the status is in the database.
pub async fn post(node: Arc<Node>, term: Arc<Term>) -> sql_triggers::ask::Answer {
    let config = Config { nodes: node.cluster.members(), ..node.config.clone() };
    let status = survey(Caller { config: &config, fingerprint: None }).await;
    let Ok(json) = serde_json::to_string(&status) else { return 0 };
    term.admin.post_status(&json).await.is_ok().into()
}

impl Status {
    /// The nodes as a table for people, with its headings first.
    pub fn node_rows(&self) -> Vec<Vec<String>> {
        fn cell(value: Option<impl ToString>) -> String {
            value.map_or_else(|| "-".to_owned(), |it| it.to_string())
        }
        let headings = [
            "Node",
            "Site",
            "Role",
            "State",
            "Position",
            "Lag",
            "Round trip",
            "Clients",
            "Commits",
            "Conflicts",
        ];
        let rows = self.nodes.iter().map(|node| {
            vec![
                node.name.clone(),
                node.site.clone(),
                cell(node.role.as_ref()),
                node.state.name().to_owned(),
                cell(node.position),
                cell(node.lag),
                cell(node.round_trip_ms.map(|it| format!("{it:.1} ms"))),
                cell(node.connections),
                cell(node.commits),
                cell(node.conflicts),
            ]
        });
        std::iter::once(headings.map(String::from).to_vec()).chain(rows).collect()
    }

    /// Likewise, the rows that conflict most.
    pub fn conflict_rows(&self) -> Vec<Vec<String>> {
        let rows = self.conflicts.iter().map(|it| {
            let key = it.key.map_or_else(|| "any".to_owned(), |key| key.to_string());
            vec![it.table.replace(char::is_control, "?"), key, it.conflicts.to_string()]
        });
        std::iter::once(["Table", "Key's hash", "Conflicts"].map(String::from).to_vec())
            .chain(rows)
            .collect()
    }
}

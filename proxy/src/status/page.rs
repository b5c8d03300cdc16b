//! The live page. It has no script: it reloads itself, and the node remembers what it has shown.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use maud::{DOCTYPE, Markup, PreEscaped, html};
use tokio::sync::Mutex;

use super::{NodeStatus, State, Status, chart};
use crate::config::Config;

/// The other nodes are asked at most this often, however many people look.
const INTERVAL: Duration = Duration::from_secs(1);
/// How far back the charts reach.
const SPAN: Duration = Duration::from_secs(120);
const RELOAD_SECONDS: u32 = 2;

/// A figure of one node over the seconds between two looks.
type Measure = fn(&NodeStatus, &NodeStatus, f64) -> Option<f64>;

const CHARTS: [(&str, Measure); 4] = [
    ("Commits per second", |old, new, time| {
        Some(new.commits?.checked_sub(old.commits?)? as f64 / time)
    }),
    ("Conflicts per second", |old, new, time| {
        Some(new.conflicts?.checked_sub(old.conflicts?)? as f64 / time)
    }),
    ("Lag, in commits", |_, new, _| Some(new.lag? as f64)),
    ("Mean time to commit, in ms", |old, new, _| {
        let commits = new.commits?.checked_sub(old.commits?).filter(|&it| it > 0)?;
        Some(1000.0 * (new.commit_seconds? - old.commit_seconds?).max(0.0) / commits as f64)
    }),
];

pub struct Page {
    config: Config,
    looks: Mutex<VecDeque<(Instant, Result<Status, String>)>>,
}

impl Page {
    pub fn new(config: Config) -> Self {
        Self { config, looks: Mutex::default() }
    }

    pub async fn render(&self) -> String {
        let mut looks = self.looks.lock().await;
        looks.retain(|(at, _)| at.elapsed() <= SPAN);
        if looks.back().is_none_or(|(at, _)| at.elapsed() >= INTERVAL) {
            let status = super::ask(&self.config).await;
            looks.push_back((Instant::now(), status));
        }
        let history: Vec<_> =
            looks.iter().filter_map(|(at, it)| Some((*at, it.as_ref().ok()?))).collect();
        let node = &self.config.node;
        frame(
            &format!("node {} in site {}", node.name, node.site),
            &html! {
                @match looks.back().map(|look| &look.1) {
                    Some(Ok(status)) => (cluster(status, &history)),
                    Some(Err(complaint)) => pre { (complaint) },
                    None => {}
                }
            },
        )
    }
}

pub fn frame(who: &str, body: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width";
            meta http-equiv="refresh" content=(RELOAD_SECONDS);
            title { "pgchorus, " (who) }
            style { (PreEscaped(include_str!("page.css"))) }
            body {
                h1 { "pgchorus " (env!("CARGO_PKG_VERSION")) ", " (who) }
                (body)
                p { @for path in ["/health", "/ready", "/metrics"] { a href=(path) { (path) } " " } }
            }
        }
    };
    page.into_string()
}

fn cluster(status: &Status, history: &[(Instant, &Status)]) -> Markup {
    let nodes = || status.nodes.iter().enumerate();
    let is_first = |&(index, node): &(usize, &NodeStatus)| {
        !nodes().take(index).any(|it| it.1.site == node.site)
    };
    html! {
        p { "Cluster " (status.cluster) " under " (status.protocol.name()) ", as " (status.seen_from) " sees it." }
        .sites { @for (_, first) in nodes().filter(is_first) {
            fieldset.site {
                legend { (first.site) }
                @for (index, node) in nodes().filter(|it| it.1.site == first.site) {
                    div.node.(chart::class(index)).down[node.state != State::Serving] {
                        b { (node.name) } br;
                        (node.role.as_deref().filter(|_| node.state == State::Serving).unwrap_or(node.state.name()))
                    }
                }
            }
        } }
        .charts { @for (title, measure) in CHARTS {
            @let lines: Vec<_> = nodes().map(|(_, node)| line(&node.name, history, measure)).collect();
            (chart::draw(title, &lines, SPAN.as_secs_f64()))
        } }
        h2 { "Nodes" }
        (table("nodes", &status.node_rows()))
        @if !status.conflicts.is_empty() {
            h2 { "Where conflicts are" }
            (table("conflicts", &status.conflict_rows()))
        }
    }
}

fn line(name: &str, history: &[(Instant, &Status)], measure: Measure) -> Vec<(f64, f64)> {
    let own = history
        .iter()
        .filter_map(|(at, it)| Some((*at, it.nodes.iter().find(|it| it.name == name)?)));
    let points = own.clone().zip(own.skip(1)).filter_map(|((then, old), (at, new))| {
        Some((at.elapsed().as_secs_f64(), measure(old, new, (at - then).as_secs_f64())?))
    });
    points.collect()
}

fn table(id: &str, rows: &[Vec<String>]) -> Markup {
    html! {
        table id=(id) { @for (index, row) in rows.iter().enumerate() {
            tr { @for cell in row { @if index == 0 { th { (cell) } } @else { td { (cell) } } } }
        } }
    }
}

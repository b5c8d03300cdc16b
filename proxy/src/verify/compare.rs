//! Asks all nodes the same questions, and finds where their answers differ.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;
use indicatif::ProgressBar;
use protocols::Position;
use sql_triggers::copy::Inventory;
use tokio::sync::Barrier;

use super::{Finding, Question, Ranges, Sum};
use crate::cluster::Channel;
use crate::config::Member;
use crate::membership::{Answer, CallError, Caller, Request, not_now};

/// A table starts as 4,096 ranges, and each further reading splits a range into 256.
const FIRST_BITS: u32 = 12;
const FURTHER_BITS: u32 = 8;
/// The most ranges of a table that are looked into, and the most keys that are named.
const MAX_NAMED: usize = 100;
/// Ranges are listed key by key once they hold at most this many rows.
const MAX_LISTED: u64 = 50_000;

#[derive(Debug, thiserror::Error)]
#[error("{node}: {cause}")]
pub struct CompareError {
    node: String,
    cause: CallError,
}

pub struct Verdict {
    pub position: Position,
    pub tables: usize,
    pub rows: u64,
    pub differences: Vec<Difference>,
    /// The nodes that are equal in everything, by their indexes. The largest group comes first.
    pub groups: Vec<Vec<usize>>,
}

pub struct Difference {
    pub what: String,
    /// The nodes that agree on it, and whether they have it at all.
    pub sides: Vec<(Vec<usize>, bool)>,
}

struct Comparison<'a> {
    lines: Vec<(&'a Member, Channel)>,
    progress: &'a ProgressBar,
    differences: Vec<Difference>,
    /// For each node, the first that it has not differed from.
    peers: Vec<usize>,
}

pub async fn compare(
    caller: Caller<'_>,
    nodes: &[Member],
    progress: &ProgressBar,
) -> Result<Verdict, CompareError> {
    let mark = rand::random();
    let lines = try_join_all(nodes.iter().map(async |node| {
        let opened = async {
            let mut channel = caller.open(node, Request::Verify(mark)).await?;
            channel.receive::<Answer<()>>().await??;
            Ok((node, channel))
        };
        opened.await.map_err(blame(node))
    }));
    let (lines, peers) = (lines.await?, vec![0; nodes.len()]);
    let mut all = Comparison { lines, progress, differences: Vec::new(), peers };
    let commit =
        try_join_all(nodes.first().map(async |node| {
            caller.ask::<()>(node, Request::Mark(mark)).await.map_err(blame(node))
        }));
    let receive =
        async |_, channel: &mut Channel| Ok(channel.receive::<Answer<Inventory>>().await??);
    let (_, inventories) = tokio::try_join!(commit, all.on_each(receive))?;

    let position = inventories.iter().map(|it| it.position).min().unwrap_or_default();
    if let Some((node, _)) = nodes.iter().zip(&inventories).find(|it| it.1.position != position) {
        return Err(blame(node)(not_now("it was too slow to take its snapshot").into()));
    }
    let is_building = inventories.iter().any(|it| it.is_building_index);
    let objects: Vec<_> = inventories.iter().map(|it| &it.objects).collect();
    for (name, sides) in differing(&objects) {
        if !(is_building && name.starts_with(b"index ")) {
            all.note(shown(name), sides);
        }
    }

    let mut tables = inventories.first().map(|it| it.tables.clone()).unwrap_or_default();
    tables.retain(|name, _| inventories.iter().all(|it| it.tables.contains_key(name)));
    progress.set_length(tables.values().sum());
    let mut rows = 0;
    for table in tables.keys() {
        progress.set_message(shown(table));
        rows += all.compare_rows(table).await?;
    }
    all.ask(&Question::End).await?;
    let mut groups: Vec<_> = sides(&all.peers.iter().map(Some).collect::<Vec<_>>());
    groups.sort_by_key(|(nodes, _)| std::cmp::Reverse(nodes.len()));
    let groups = groups.into_iter().map(|(nodes, _)| nodes).collect();
    Ok(Verdict { position, tables: tables.len(), rows, differences: all.differences, groups })
}

impl Comparison<'_> {
    /// Returns how many rows the first node has.
    async fn compare_rows(&mut self, table: &[u8]) -> Result<u64, CompareError> {
        let sum = |within: &Ranges, bits| Question::Sum {
            table: table.to_vec(),
            within: within.clone(),
            bits,
        };
        let (mut within, mut bits, mut total) = (Ranges::all(), FIRST_BITS, None);
        let mut unnamed = Vec::new();
        loop {
            let sums = self.ask(&sum(&within, Some(bits))).await?;
            let counted = sums.first().map_or(0, |sums| sums.values().map(|it| it.rows).sum());
            let total = *total.get_or_insert(counted);
            let mut ranges = differing(&sums.iter().collect::<Vec<_>>());
            if ranges.is_empty() {
                return Ok(total);
            }
            unnamed.extend(ranges.drain(MAX_NAMED.min(ranges.len())..).map(|it| it.1));
            let rows_in =
                |range: &[u8]| sums.iter().filter_map(|it| Some(it.get(range)?.rows)).max();
            let rows: u64 = ranges.iter().filter_map(|(range, _)| rows_in(range)).sum();
            let prefixes = ranges.iter().filter_map(|it| it.0.first_chunk());
            within =
                Ranges { bits, prefixes: prefixes.map(|it| u64::from_be_bytes(*it)).collect() };
            self.progress.inc_length(total);
            bits += FURTHER_BITS;
            // Many rows with one hash are repeats of one row.
            if rows <= MAX_LISTED || bits > u64::BITS {
                break;
            }
        }
        let keys = self.ask(&sum(&within, None)).await?;
        let mut keys = differing(&keys.iter().collect::<Vec<_>>());
        unnamed.extend(keys.drain(MAX_NAMED.min(keys.len())..).map(|it| it.1));
        for (key, sides) in keys {
            self.note(format!("row {} of {}", shown(key), shown(table)), sides);
        }
        for sides in unnamed.into_iter().collect::<BTreeSet<_>>() {
            let sides = sides.into_iter().map(|(nodes, _)| (nodes, true)).collect();
            self.note(format!("further rows of {}", shown(table)), sides);
        }
        Ok(total.unwrap_or_default())
    }

    fn note(&mut self, what: String, found: Vec<(Vec<usize>, bool)>) {
        let side_of = |node| found.iter().position(|(nodes, _)| nodes.contains(&node));
        let both: Vec<_> =
            self.peers.iter().enumerate().map(|(node, &peer)| (peer, side_of(node))).collect();
        self.peers = both.iter().filter_map(|own| both.iter().position(|it| it == own)).collect();
        self.differences.push(Difference { what, sides: found });
    }

    async fn ask(
        &mut self,
        question: &Question,
    ) -> Result<Vec<BTreeMap<Vec<u8>, Sum>>, CompareError> {
        let progress = self.progress;
        self.on_each(async |index, channel: &mut Channel| {
            channel.send(question).await?;
            loop {
                match channel.receive::<Answer<Finding>>().await?? {
                    Finding::Progress(rows) => progress.inc(if index == 0 { rows } else { 0 }),
                    Finding::Sums(sums) => return Ok(sums),
                }
            }
        })
        .await
    }

    /// Nodes that are done get heartbeats until the slowest is, so that they keep their snapshots.
    async fn on_each<T>(
        &mut self,
        work: impl AsyncFn(usize, &mut Channel) -> Result<T, CallError>,
    ) -> Result<Vec<T>, CompareError> {
        let all_done = Barrier::new(self.lines.len());
        try_join_all(self.lines.iter_mut().enumerate().map(async |(index, (node, channel))| {
            let done = work(index, channel).await.map_err(blame(node))?;
            let mut waited = std::pin::pin!(all_done.wait());
            // A node that has gone is noticed at the next question, if there is one.
            if channel.during(&mut waited).await.is_err() {
                waited.await;
            }
            Ok(done)
        }))
        .await
    }
}

fn blame(node: &Member) -> impl FnOnce(CallError) -> CompareError {
    |cause| CompareError { node: node.name.clone(), cause }
}

type Sides = Vec<(Vec<usize>, bool)>;

/// The keys, in order, whose values are not the same on all nodes.
fn differing<'a, V: PartialEq>(maps: &[&'a BTreeMap<Vec<u8>, V>]) -> Vec<(&'a [u8], Sides)> {
    let keys: BTreeSet<_> = maps.iter().flat_map(|map| map.keys()).collect();
    let sides_of = |key| sides(&maps.iter().map(|map| map.get(key)).collect::<Vec<_>>());
    let all = keys.into_iter().map(|key| (key.as_slice(), sides_of(key)));
    all.filter(|(_, sides)| sides.len() > 1).collect()
}

/// Groups the indexes of equal values.
fn sides<V: PartialEq>(values: &[Option<V>]) -> Sides {
    let mut sides = BTreeMap::<_, (Vec<usize>, bool)>::new();
    for (index, value) in values.iter().enumerate() {
        let first = values.iter().position(|other| other == value);
        sides.entry(first).or_insert((Vec::new(), value.is_some())).0.push(index);
    }
    sides.into_values().collect()
}

/// Users' text, for a terminal.
fn shown(text: &[u8]) -> String {
    String::from_utf8_lossy(text).replace(char::is_control, "?")
}

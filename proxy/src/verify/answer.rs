//! One node's part in a comparison.

use std::collections::BTreeMap;

use sql_triggers::Connector;
use sql_triggers::copy::Source;
use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64;

use super::{Finding, Question, Ranges, Sum, prefix};
use crate::cluster::Channel;
use crate::copy::Watch;
use crate::membership::{Answer, CallError, not_now};
use crate::node::Node;

/// Of a longer key only this many bytes are kept, and its hash.
const KEY_LENGTH: usize = 200;
/// Twice what a caller asks for.
const MAX_SUMS: usize = 100_000;

/// Says that it is waiting, then sends an inventory, then answers questions.
pub async fn answer(
    node: &Node,
    connector: &Connector,
    mark: u64,
    channel: &mut Channel,
) -> Result<(), CallError> {
    let reached = node.marks.expect(mark);
    channel.send(&Answer::Ok(())).await?;
    let snapshot = async {
        let stop = timeout(node.config.limits.get().apply_timeout, reached)
            .await
            .ok()
            .and_then(Result::ok);
        let _stop = stop.ok_or_else(|| not_now("it is too far behind"))?;
        Source::open(connector).await.map_err(not_now)
    };
    let source = channel.during(snapshot).await??;
    let mut watch = Watch::new(node, &source, false);
    let inventory = watch.over(async { source.inventory().await.map_err(not_now) }, false);
    let inventory = channel.during(inventory).await??;
    let questions = async {
        channel.send(&Answer::Ok(inventory)).await.map_err(not_now)?;
        while let Question::Sum { table, within, bits } =
            channel.receive().await.map_err(not_now)?
        {
            let sums = sum_up(&source, &table, &within, bits, channel).await.map_err(not_now)?;
            channel.send(&Answer::Ok(Finding::Sums(sums))).await.map_err(not_now)?;
        }
        Ok(())
    };
    watch.over(questions, true).await?;
    Ok(channel.send(&Answer::Ok(Finding::Sums(BTreeMap::new()))).await?)
}

async fn sum_up(
    source: &Source,
    table: &[u8],
    within: &Ranges,
    bits: Option<u32>,
    channel: &mut Channel,
) -> Result<BTreeMap<Vec<u8>, Sum>, CallError> {
    let mut rows = channel.during(source.digests(table)).await?.map_err(not_now)?;
    let mut sums = BTreeMap::<_, Sum>::new();
    while sums.len() <= MAX_SUMS {
        let batch = channel.during(rows.next_batch()).await?.map_err(not_now)?;
        if batch.is_empty() {
            return Ok(sums);
        }
        for (digest, key) in batch.iter().filter_map(|row| row.split_first_chunk()) {
            let hash = xxh3_64(key);
            if within.contains(hash) {
                let group = match (bits, key.get(..KEY_LENGTH)) {
                    (Some(bits), _) => prefix(hash, bits).to_be_bytes().to_vec(),
                    (None, Some(start)) => [start, format!("... #{hash:016x}").as_bytes()].concat(),
                    (None, None) => key.to_vec(),
                };
                let sum = sums.entry(group).or_default();
                sum.rows += 1;
                sum.digests = sum.digests.wrapping_add(u128::from_be_bytes(*digest));
            }
        }
        channel.send(&Answer::Ok(Finding::Progress(batch.len() as u64))).await?;
    }
    Err(not_now("it was asked for too many sums at once").into())
}

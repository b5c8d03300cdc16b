//! What a node counts, for Prometheus.

use std::sync::Arc;

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntGauge, PullingGauge, Registry, Result, TextEncoder,
    exponential_buckets,
};

/// A node's counters and gauges. Exported names start with `pgchorus_`.
pub struct Metrics {
    registry: Registry,
    pub commits: IntCounter,
    pub commit_seconds: Histogram,
    pub conflicts: IntCounter,
    pub rollbacks_for_applier: IntCounter,
    pub replays: IntCounter,
    pub serialization_failures: IntCounter,
    pub freshness_waits: IntCounter,
    pub position_requests: IntCounter,
    pub applied_writesets: IntCounter,
    pub writesets_submitted: IntCounter,
    pub peer_messages_sent: IntCounter,
    pub peer_bytes_sent: IntCounter,
    pub entries_from_other_sites: IntCounter,
    pub relay_conflicts: IntCounter,
    pub leader: IntGauge,
    pub voter: IntGauge,
    pub voters: IntGauge,
    pub relay: IntGauge,
    pub view_members: IntGauge,
    pub connections: IntGauge,
    pub applied_position: IntGauge,
}

impl Metrics {
    pub fn new() -> Result<Arc<Self>> {
        let registry = Registry::new_custom(Some("pgchorus".to_owned()), None)?;
        let counter = |name, help| counter(&registry, name, help);
        let gauge = |name, help| register(&registry, IntGauge::new(name, help)?);
        Ok(Arc::new(Self {
            commits: counter("commits", "Writing transactions of this node that committed")?,
            commit_seconds: register(
                &registry,
                Histogram::with_opts(
                    HistogramOpts::new(
                        "commit_seconds",
                        "From a writeset's submission to its commit here",
                    )
                    .buckets(exponential_buckets(0.001, 2.0, 14)?),
                )?,
            )?,
            conflicts: counter("conflicts", "Transactions of this node that lost certification")?,
            rollbacks_for_applier: counter(
                "rollbacks_for_applier",
                "Transactions rolled back because they blocked the applier",
            )?,
            replays: counter("replays", "Times that a transaction was run again.")?,
            serialization_failures: counter(
                "serialization_failures",
                "Losses that clients were told of.",
            )?,
            freshness_waits: counter(
                "freshness_waits",
                "Statements that waited to be fresh enough.",
            )?,
            position_requests: counter(
                "position_requests",
                "Round trips to learn the latest position.",
            )?,
            applied_writesets: counter("applied_writesets", "Writesets that the applier applied")?,
            writesets_submitted: counter(
                "writesets_submitted",
                "Writesets submitted for certification",
            )?,
            peer_messages_sent: counter("peer_messages_sent", "Messages sent to other nodes")?,
            peer_bytes_sent: counter("peer_bytes_sent", "Bytes sent to other nodes")?,
            entries_from_other_sites: counter(
                "entries_from_other_sites",
                "Certified writesets received from a node of another site",
            )?,
            relay_conflicts: counter("relay_conflicts", "Writesets that lost at this relay")?,
            leader: gauge("leader", "Under HYBRID, 1 while this node certifies commits")?,
            voter: gauge("voter", "Under HYBRID, 1 while this node's vote counts")?,
            voters: gauge("voters", "Under HYBRID, how many voters this voter knows of")?,
            relay: gauge("relay", "Under HYBRID, 1 while this node is its site's relay")?,
            view_members: gauge(
                "view_members",
                "Under invalidation, the size of the view that this node commits in, or 0",
            )?,
            connections: gauge("connections", "Open client connections")?,
            applied_position: gauge("applied_position", "The last position committed here")?,
            registry,
        }))
    }

    /// Adds a counter that only some nodes have.
    pub fn counter(&self, name: &str, help: &str) -> Result<IntCounter> {
        counter(&self.registry, name, help)
    }

    pub fn gauge(&self, name: &str, help: &str) -> Result<IntGauge> {
        register(&self.registry, IntGauge::new(name, help)?)
    }

    /// Adds a gauge that is computed when it is read.
    pub fn computed(
        &self,
        name: &str,
        help: &str,
        value: impl Fn() -> f64 + Send + Sync + 'static,
    ) -> Result<()> {
        register(&self.registry, PullingGauge::new(name, help, Box::new(value))?).map(drop)
    }

    /// All metrics in Prometheus's text format.
    pub fn render(&self) -> Result<String> {
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}

fn counter(registry: &Registry, name: &str, help: &str) -> Result<IntCounter> {
    register(registry, IntCounter::new(format!("{name}_total"), help)?)
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, metric: C) -> Result<C> {
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

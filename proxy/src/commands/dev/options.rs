//! The flags of `pgchorus dev`, and how they combine with a cluster that exists already.

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;

use super::folder::{Folder, Shape};
use super::layout::node_name;
use crate::commands::failure::Failure;
use crate::commands::template::new_cluster_id;
use crate::config::{self, MAX_NODES, parse_duration};

const DEFAULT_NODES: u16 = 3;
const DEFAULT_PORT: u16 = 6501;
/// Well below the time after which nodes take a silent link for dead.
const MAX_WAN_RTT: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Options {
    /// The number of nodes, all in one site [default: 3]
    #[arg(long, value_name = "N", conflicts_with = "sites", value_parser = node_count())]
    nodes: Option<u16>,
    /// The number of nodes in each site, such as 3,1,1; the first site is the main one
    #[arg(long, value_name = "N,N,...", value_delimiter = ',', value_parser = node_count())]
    sites: Option<Vec<u16>>,
    /// How commits are certified and ordered [default: seq]
    #[arg(long, value_enum, ignore_case = true)]
    protocol: Option<config::Protocol>,
    /// The round trip added between sites, such as 80ms
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    wan_rtt: Option<Duration>,
    /// The number of cache nodes, which have no database, in a further site [default: 0]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(..=i64::from(MAX_NODES)))]
    cache_nodes: Option<u16>,
    /// Where everything lives; created if missing, resumed if it holds a cluster
    #[arg(long, default_value = "pgchorus-dev")]
    pub dir: PathBuf,
    /// Clients reach the nodes at P, P+1, ... [default: 6501]
    #[arg(long, value_name = "P", value_parser = value_parser!(u16).range(1..))]
    port: Option<u16>,
    /// The folder of PostgreSQL's programs; found by itself when left out
    #[arg(long, value_name = "DIR")]
    pub pg_bin: Option<PathBuf>,
}

fn node_count() -> impl clap::builder::TypedValueParser<Value = u16> {
    value_parser!(u16).range(1..=i64::from(MAX_NODES))
}

impl Options {
    /// Refuses what can be refused before anything is created.
    pub fn check(&self) -> Result<(), Failure> {
        let total: usize = self.sites.iter().flatten().copied().map(usize::from).sum();
        let complaint = if total > usize::from(MAX_NODES) {
            format!("--sites adds up to {total} nodes, but a cluster has at most {MAX_NODES}")
        } else if self.wan_rtt.is_some_and(|rtt| rtt > MAX_WAN_RTT) {
            format!("--wan-rtt must be at most {MAX_WAN_RTT:?}")
        } else {
            return Ok(());
        };
        Err(Failure::Usage(complaint))
    }

    /// The cluster to run. Flags that are left out keep the values of the last run.
    pub(super) fn shape(&self, folder: &Folder) -> Result<Shape, Failure> {
        let asked = self.sites.clone().or(self.nodes.map(|nodes| vec![nodes]));
        let protocol = self.protocol;
        let shape = match folder.shape()? {
            None => new_shape(
                folder,
                asked.unwrap_or(vec![DEFAULT_NODES]),
                protocol.unwrap_or_default(),
            )?,
            Some(old) if protocol.is_some_and(|asked| asked != old.protocol) => {
                return Err(Failure::Usage(format!(
                    "{} holds a cluster made with --protocol {}; leave out --protocol to resume \
                     it, or choose another --dir",
                    folder.path.display(),
                    old.protocol.name()
                )));
            }
            Some(old) if asked.is_none_or(|asked| asked == old.sites) => old,
            Some(old) => {
                let sites: Vec<_> = old.sites.iter().map(u16::to_string).collect();
                return Err(Failure::Usage(format!(
                    "{} holds a cluster made with --sites {}; leave out --nodes and --sites to \
                     resume it, or choose another --dir",
                    folder.path.display(),
                    sites.join(",")
                )));
            }
        };
        let cache_nodes = self.cache_nodes.unwrap_or(shape.cache_nodes);
        if shape.sites.len() == 1
            && cache_nodes == 0
            && self.wan_rtt.is_some_and(|rtt| !rtt.is_zero())
        {
            crate::commands::say(
                "There is only one site, so --wan-rtt delays nothing; see --sites.",
            );
        }
        Ok(Shape {
            port: self.port.unwrap_or(shape.port),
            wan_rtt: self.wan_rtt.unwrap_or(shape.wan_rtt),
            cache_nodes,
            ..shape
        })
    }
}

fn new_shape(
    folder: &Folder,
    sites: Vec<u16>,
    protocol: config::Protocol,
) -> Result<Shape, Failure> {
    let mut node_folders = (1..=sites.iter().sum()).map(|id| folder.path.join(node_name(id)));
    if let Some(taken) = node_folders.find(|path| path.exists()) {
        return Err(Failure::Usage(format!(
            "{} exists, but `dev` did not make it; choose another --dir",
            taken.display()
        )));
    }
    Ok(Shape {
        cluster: new_cluster_id(),
        sites,
        cache_nodes: 0,
        protocol,
        port: DEFAULT_PORT,
        wan_rtt: Duration::ZERO,
    })
}

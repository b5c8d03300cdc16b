//! The configuration of a cache node.

use std::net::SocketAddr;
use std::time::Duration;

use super::error::Result;
use super::file::{
    GIB, KIB, MIB, PIB, check_listeners, parse_peer, read_clients, read_limits, read_peers,
};
use super::section::Section;
use super::values::{parse_label, parse_listen, parse_size, parse_timeout};
use super::{Clients, Limits, Live, Peers, parse_name};

#[rustfmt::skip]
const TOP_KEYS: &[&str] = &[
    "format", "role", "cluster", "node", "listen", "peer_listen", "http_listen", "cache", "clients",
    "peers", "limits", "upstreams",
];
/// The others are the full node's business.
const LIMITS: &[&str] = &["max_connections", "login_timeout", "commit_timeout", "drain_timeout"];
/// Leaves time for a ping's answer, and keeps pings rare.
const MIN_SILENCE: Duration = Duration::from_millis(100);

#[derive(Clone, Debug)]
pub struct CacheConfig {
    pub cluster: String,
    /// Also the DNS name in the node's peer certificate.
    pub name: String,
    pub listen: SocketAddr,
    /// Where cache nodes downstream connect, if there are to be any.
    pub peer_listen: Option<SocketAddr>,
    pub http_listen: Option<SocketAddr>,
    /// In the order in which they are tried.
    pub upstreams: Vec<Upstream>,
    pub cache: Live<CacheLimits>,
    pub clients: Clients,
    pub peers: Peers,
    pub limits: Live<Limits>,
}

/// A full node, or another cache node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Upstream {
    pub name: String,
    /// Its peer port as `host:port`.
    pub address: String,
}

/// Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheLimits {
    pub max_size: usize,
    pub max_entry_size: usize,
    /// How long an entry is kept without being used.
    pub max_idle: Duration,
    /// How long entries are served without word from a full node.
    pub max_silence: Duration,
}

pub(super) fn read(top: Section<'_>) -> Result<CacheConfig> {
    let top = top.only(TOP_KEYS)?;
    let peers = read_peers(top.section("peers")?)?;
    let name = top.required("node", "edge1", parse_name)?;
    let upstream = |section: Section<'_>| {
        let section = section.only(&["name", "address"])?;
        let upstream = Upstream {
            name: section.required("name", "n1", parse_name)?,
            address: section
                .required("address", "10.0.0.1:7432", |it: &str| parse_peer(it, &peers))?,
        };
        if upstream.name == name {
            return Err(section.fault("name", "is this node's own; name another node"));
        }
        Ok(upstream)
    };
    let config = CacheConfig {
        cluster: top.required("cluster", "shop", parse_label)?,
        listen: top.required("listen", "127.0.0.1:6432", parse_listen)?,
        peer_listen: top.text("peer_listen", parse_listen)?,
        http_listen: top.text("http_listen", parse_listen)?,
        upstreams: top.sections("upstreams")?.into_iter().map(upstream).collect::<Result<_>>()?,
        cache: Live::new(read_cache(top.section("cache")?)?),
        clients: read_clients(top.section("clients")?)?,
        limits: Live::new(read_limits(top.section("limits")?.only(LIMITS)?)?),
        name,
        peers,
    };
    check_listeners(&top, &config.peers, config.listen, config.peer_listen, config.http_listen)?;
    Ok(config)
}

fn read_cache(section: Section<'_>) -> Result<CacheLimits> {
    let section = section.only(&["max_size", "max_entry_size", "max_idle", "max_silence"])?;
    let size = |key, range, default| {
        let size = section.text(key, |text: &str| parse_size(text, range))?.unwrap_or(default);
        Ok(usize::try_from(size).unwrap_or(usize::MAX))
    };
    let limits = CacheLimits {
        max_size: size("max_size", KIB..=PIB, 256 * MIB)?,
        max_entry_size: size("max_entry_size", KIB..=GIB, MIB)?,
        max_idle: section.text("max_idle", parse_timeout)?.unwrap_or(Duration::from_secs(600)),
        max_silence: section.text("max_silence", parse_timeout)?.unwrap_or(Duration::from_secs(3)),
    };
    if limits.max_silence < MIN_SILENCE {
        let rule =
            format!("must be at least {MIN_SILENCE:?}, and well over the round trip upstream");
        return Err(section.fault("max_silence", &rule));
    }
    Ok(limits)
}

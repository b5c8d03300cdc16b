//! Turns the file into a [`Config`], and checks that its settings fit together.

use std::net::SocketAddr;
use std::path::Path;

use protocols::NodeId;
use toml::de::DeTable;

use super::error::{Fault, Result};
use super::section::Section;
use super::text::line_of;
use super::values::{parse_label, parse_listen, parse_size, parse_timeout};
use super::{
    Certificates, Clients, Config, ConfigError, FORMAT, Identity, Limits, Live, MAX_NODES, Member,
    PeerTls, Peers, Protocol, Role, cache, database, is_loopback, parse_name, read_text,
    split_address,
};

const TOP_KEYS: &[&str] = &[
    "format",
    "role",
    "cluster",
    "node",
    "protocol",
    "sequencer",
    "freshness",
    "listen",
    "peer_listen",
    "http_listen",
    "data_dir",
    "database",
    "clients",
    "peers",
    "limits",
    "nodes",
];
pub(super) const KIB: u64 = 1 << 10;
pub(super) const MIB: u64 = 1 << 20;
pub(super) const GIB: u64 = 1 << 30;
pub(super) const PIB: u64 = 1 << 50;

impl Config {
    /// Like [`Role::load`], for what only a node with a database can do.
    pub fn load(path: &Path) -> std::result::Result<Self, ConfigError> {
        match Role::load(path)? {
            Role::Full(config) => Ok(*config),
            Role::Cache(_) => Err(ConfigError {
                file: path.to_owned(),
                line: None,
                message: "this is a cache node, which has no database and needs only `run`".into(),
            }),
        }
    }
}

impl Role {
    /// Reads and checks a configuration file. Relative paths in it start at its folder.
    pub fn load(path: &Path) -> std::result::Result<Self, ConfigError> {
        let error = |line, message| ConfigError { file: path.to_owned(), line, message };
        let unreadable = |cause| {
            let remedy = "give a TOML file in UTF-8, such as `pgchorus init` writes";
            error(None, format!("cannot read the configuration: {cause}; {remedy}"))
        };
        let text = read_text(path).map_err(unreadable)?;
        let file = std::path::absolute(path).map_err(unreadable)?;
        parse(&text, file.parent().unwrap_or(&file)).map_err(|Fault { at, message }| {
            error(at.map(|at| line_of(text.as_bytes(), at)), message)
        })
    }
}

fn parse(text: &str, folder: &Path) -> Result<Role> {
    let table = DeTable::parse(text).map_err(|error| Fault {
        at: error.span().map(|span| span.start),
        message: format!(
            "not valid TOML: {}; write each key once, as key = \"text\" in straight quotes",
            error.message()
        ),
    })?;
    let top = Section::top(table.get_ref(), folder);
    // First, because a later format may well have keys that are unknown here.
    match top.number("format", 1..=i64::from(u16::MAX))? {
        Some(FORMAT) => {}
        Some(other) => {
            let remedy = format!("is {other}, but this program reads {FORMAT}; upgrade pgchorus");
            return Err(top.fault("format", &remedy));
        }
        None => return Err(top.missing("format", &FORMAT.to_string())),
    }
    let is_cache = top.text("role", |role: &str| match role.to_ascii_lowercase().as_str() {
        "full" => Ok(false),
        "cache" => Ok(true),
        _ => Err("must be \"full\" or \"cache\"".to_owned()),
    })?;
    match is_cache {
        Some(true) => Ok(Role::Cache(Box::new(cache::read(top)?))),
        _ => Ok(Role::Full(Box::new(read_full(top, folder)?))),
    }
}

fn read_full(top: Section<'_>, folder: &Path) -> Result<Config> {
    let top = top.only(TOP_KEYS)?;
    let database = database::read(top.section("database")?)?;
    let clients = read_clients(top.section("clients")?)?;
    let limits = read_limits(top.section("limits")?)?;
    let peers = read_peers(top.section("peers")?)?;
    let nodes = read_nodes(&top, &peers)?;
    let config = Config {
        cluster: top.required("cluster", "shop", parse_label)?,
        node: top.required("node", "n1", |name: &str| find_node(&nodes, name))?,
        sequencer: top.required("sequencer", "n1", |name: &str| find_node(&nodes, name))?.id,
        protocol: top.text("protocol", parse_protocol)?.unwrap_or_default(),
        freshness: top.text("freshness", |text: &str| text.parse())?.unwrap_or_default(),
        listen: top.required("listen", "127.0.0.1:6432", parse_listen)?,
        peer_listen: top.required("peer_listen", "127.0.0.1:7432", parse_listen)?,
        http_listen: top.text("http_listen", parse_listen)?,
        data_dir: top.path("data_dir")?.unwrap_or_else(|| folder.join("data")),
        nodes,
        database,
        clients,
        peers,
        limits: Live::new(limits),
    };
    let Config { peers, listen, peer_listen, http_listen, .. } = &config;
    check_listeners(&top, peers, *listen, Some(*peer_listen), *http_listen)?;
    Ok(config)
}

fn parse_protocol(text: &str) -> std::result::Result<Protocol, String> {
    let known = [Protocol::Seq, Protocol::Hybrid, Protocol::Invalidation];
    let found = known.into_iter().find(|protocol| text.eq_ignore_ascii_case(protocol.name()));
    found.ok_or_else(|| "must be \"seq\", \"hybrid\" or \"invalidation\"".to_owned())
}

fn find_node(nodes: &[Member], name: &str) -> std::result::Result<Member, String> {
    nodes.iter().find(|node| node.name == name).cloned().ok_or_else(|| {
        let names: Vec<_> = nodes.iter().map(|node| node.name.as_str()).collect();
        format!("must be one of the names under [[nodes]]: {}", names.join(", "))
    })
}

fn read_nodes(top: &Section<'_>, peers: &Peers) -> Result<Vec<Member>> {
    let mut nodes: Vec<Member> = Vec::new();
    for section in top.sections("nodes")? {
        let section = section.only(&["name", "id", "site", "address"])?;
        let id = section.number("id", 1..=i64::from(MAX_NODES))?;
        let node = Member {
            name: section.required("name", "n1", parse_name)?,
            id: NodeId(id.ok_or_else(|| section.missing("id", "1"))?),
            site: section.text("site", parse_label)?.unwrap_or_else(|| "main".to_owned()),
            address: section
                .required("address", "10.0.0.1:7432", |it: &str| parse_peer(it, peers))?,
        };
        for other in &nodes {
            let clashes = [
                ("name", node.name == other.name),
                ("id", node.id == other.id),
                ("address", node.address == other.address),
            ];
            if let Some((key, _)) = clashes.iter().find(|(_, same)| *same) {
                let remedy = format!("is also that of {}; give each node its own", other.name);
                return Err(section.fault(key, &remedy));
            }
        }
        nodes.push(node);
    }
    Ok(nodes)
}

pub(super) fn parse_peer(address: &str, peers: &Peers) -> std::result::Result<String, String> {
    require_protection(peers, is_loopback(split_address(address)?.0))?;
    Ok(address.to_owned())
}

/// Whoever reaches a peer port without TLS can write to every database of the cluster.
fn require_protection(peers: &Peers, on_loopback: bool) -> std::result::Result<(), String> {
    if on_loopback || peers.tls.is_some() || peers.allow_plaintext {
        return Ok(());
    }
    Err("is beyond loopback, but links between nodes have no TLS; set tls_ca, tls_cert and \
         tls_key under [peers] (`pgchorus init` makes them), or allow_plaintext = true on a \
         network that you trust"
        .to_owned())
}

pub(super) fn check_listeners(
    top: &Section<'_>,
    peers: &Peers,
    listen: SocketAddr,
    peer_listen: Option<SocketAddr>,
    http_listen: Option<SocketAddr>,
) -> Result<()> {
    require_protection(peers, peer_listen.is_none_or(|it| it.ip().is_loopback()))
        .map_err(|complaint| top.fault("peer_listen", &complaint))?;
    let overlap = |a: SocketAddr, b: SocketAddr| {
        a.port() == b.port()
            && (a.ip() == b.ip() || a.ip().is_unspecified() || b.ip().is_unspecified())
    };
    for (key, address, other_key, other) in [
        ("peer_listen", peer_listen, "listen", Some(listen)),
        ("http_listen", http_listen, "listen", Some(listen)),
        ("http_listen", http_listen, "peer_listen", peer_listen),
    ] {
        if address.zip(other).is_some_and(|(address, other)| overlap(address, other)) {
            return Err(top.fault(key, &format!("has the port of `{other_key}`; choose another")));
        }
    }
    Ok(())
}

pub(super) fn read_clients(section: Section<'_>) -> Result<Clients> {
    let section = section.only(&["tls_cert", "tls_key", "require_tls", "allow_unchallenged"])?;
    let files = section.files(["tls_cert", "tls_key"])?;
    let clients = Clients {
        tls: files.map(|[cert, key]| Certificates::new(Identity { cert, key })),
        require_tls: section.flag("require_tls")?,
        allow_unchallenged: section.flag("allow_unchallenged")?,
    };
    if clients.require_tls && clients.tls.is_none() {
        return Err(section.fault("require_tls", "would let nobody in; set tls_cert and tls_key"));
    }
    Ok(clients)
}

pub(super) fn read_peers(section: Section<'_>) -> Result<Peers> {
    let section = section.only(&["tls_ca", "tls_cert", "tls_key", "allow_plaintext"])?;
    let files = section.files(["tls_ca", "tls_cert", "tls_key"])?;
    Ok(Peers {
        tls: files.map(|[ca, cert, key]| Certificates::new(PeerTls { ca, cert, key })),
        allow_plaintext: section.flag("allow_plaintext")?,
    })
}

pub(super) fn read_limits(section: Section<'_>) -> Result<Limits> {
    let section = section.only(&[
        "max_connections",
        "login_timeout",
        "max_message_size",
        "max_writeset_size",
        "commit_timeout",
        "apply_timeout",
        "blocker_timeout",
        "reserve_timeout",
        "drain_timeout",
        "request_retention",
        "max_log_size",
    ])?;
    let timeout = |key, default| Ok(section.text(key, parse_timeout)?.unwrap_or(default));
    let size = |key, range, default| {
        Ok(section.text(key, |text: &str| parse_size(text, range))?.unwrap_or(default))
    };
    let default = Limits::default();
    let connections = section.number("max_connections", 1..=1_000_000)?;
    let message_size = size("max_message_size", KIB..=GIB, default.max_message_size as u64)?;
    Ok(Limits {
        max_connections: connections.unwrap_or(default.max_connections),
        login_timeout: timeout("login_timeout", default.login_timeout)?,
        max_message_size: message_size as usize,
        max_writeset_size: size("max_writeset_size", KIB..=PIB, default.max_writeset_size)?,
        commit_timeout: timeout("commit_timeout", default.commit_timeout)?,
        apply_timeout: timeout("apply_timeout", default.apply_timeout)?,
        blocker_timeout: timeout("blocker_timeout", default.blocker_timeout)?,
        reserve_timeout: timeout("reserve_timeout", default.reserve_timeout)?,
        drain_timeout: timeout("drain_timeout", default.drain_timeout)?,
        request_retention: timeout("request_retention", default.request_retention)?,
        max_log_size: size("max_log_size", MIB..=PIB, default.max_log_size)?,
    })
}

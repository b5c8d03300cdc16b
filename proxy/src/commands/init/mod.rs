//! `pgchorus init`: the configuration files and peer certificates of a real cluster.

mod certificates;
pub mod enroll;

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use protocols::NodeId;

use super::failure::{Failure, OrFail};
use super::template::{CONFIG_FILE, Template, new_cluster_id};
use super::{say, shell_word};
use crate::config::{
    MAX_NODES, Member, Protocol, is_loopback, parse_dsn, parse_name, split_address,
};
use certificates::Authority;

const DEFAULT_PEER_PORT: u16 = 7432;
const PUBLIC: u32 = 0o644;
const PRIVATE: u32 = 0o600;

#[derive(clap::Args)]
pub struct Options {
    /// Where to write one folder for each node
    #[arg(long, default_value = "pgchorus-cluster")]
    dir: PathBuf,
    /// A node and the address at which the others reach it; once for each, the sequencer first
    #[arg(long = "node", value_name = "[SITE/]NAME=HOST[:PORT]", required = true)]
    #[arg(value_parser = parse_node)]
    nodes: Vec<Node>,
    /// How commits are certified and ordered; under hybrid, the first node's site is the main one
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    protocol: Protocol,
    /// A superuser's connection string; once for all nodes, or once for each
    #[arg(long = "dsn", value_name = "DSN", required = true)]
    dsns: Vec<String>,
    /// Where each node listens for clients; nodes that share a host take the following ports
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:6432")]
    listen: SocketAddr,
    /// Where each node serves health checks and metrics; likewise
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:8432")]
    http_listen: SocketAddr,
}

#[derive(Clone)]
struct Node {
    name: String,
    site: String,
    host: String,
    port: u16,
}

impl Node {
    fn address(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }
}

/// A file to write, with its mode.
struct Output {
    path: PathBuf,
    text: String,
    mode: u32,
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let outputs = plan(options, &members(options)?)?;
    if let Some(taken) = outputs.iter().find(|output| output.path.symlink_metadata().is_ok()) {
        return Err(Failure::Usage(format!(
            "{} exists already, and init never overwrites; choose another --dir",
            taken.path.display()
        )));
    }
    for output in &outputs {
        write(output).or_fail(format_args!("cannot write {}", output.path.display()))?;
    }

    say("Copy each node's folder to its host, and keep ca.key away from all of them.");
    say("With the same data in every database, run there:");
    for node in &options.nodes {
        let file = shell_word(&options.dir.join(&node.name).join(CONFIG_FILE));
        let Node { name, host, .. } = node;
        say(format!("  {name} on {host}: pgchorus setup -c {file} && pgchorus run -c {file}"));
    }
    say("If only the first database has the data, run `join` on the others instead of `setup`.");
    Ok(())
}

fn parse_node(text: &str) -> Result<Node, String> {
    let (name, address) =
        text.split_once('=').ok_or("write NAME=HOST, such as n1=10.0.0.1 or east/n2=db2:7432")?;
    let (site, name) = name.split_once('/').unwrap_or(("main", name));
    let with_port = format!("{address}:{DEFAULT_PEER_PORT}");
    let (host, port) = split_address(address)
        .or_else(|_| split_address(&with_port))
        .map_err(|rule| format!("the address {rule}"))?;
    Ok(Node {
        name: parse_name(name).map_err(|rule| format!("the name {rule}"))?,
        site: parse_name(site).map_err(|rule| format!("the site {rule}"))?,
        host: host.to_owned(),
        port,
    })
}

fn members(options: &Options) -> Result<Vec<Member>, Failure> {
    if options.nodes.len() > usize::from(MAX_NODES) {
        return Err(Failure::Usage(format!("a cluster has at most {MAX_NODES} nodes")));
    }
    let mut members: Vec<Member> = Vec::new();
    for (id, node) in (1..).zip(&options.nodes) {
        let (name, site, address) = (node.name.clone(), node.site.clone(), node.address());
        if members.iter().any(|other| other.name == name || other.address == address) {
            return Err(Failure::Usage(format!(
                "{name} at {address} repeats a name or an address; give each node its own"
            )));
        }
        members.push(Member { name, id: NodeId(id), site, address });
    }
    Ok(members)
}

fn plan(options: &Options, members: &[Member]) -> Result<Vec<Output>, Failure> {
    if ![1, members.len()].contains(&options.dsns.len()) {
        return Err(Failure::Usage("give --dsn once for all nodes, or once for each".to_owned()));
    }
    // Checked here rather than by clap, which would repeat the text with its password.
    for dsn in &options.dsns {
        parse_dsn(dsn).map_err(|complaint| Failure::Usage(format!("--dsn {complaint}")))?;
    }
    let cluster = new_cluster_id();
    let authority = Authority::new(&cluster).or_fail("cannot make the certificate authority")?;
    let output = |folder: &Path, name: &str, text: &str, mode| Output {
        path: folder.join(name),
        text: text.to_owned(),
        mode,
    };
    let mut outputs = vec![
        output(&options.dir, "ca.crt", &authority.pem.cert, PUBLIC),
        output(&options.dir, "ca.key", &authority.pem.key, PRIVATE),
    ];
    for (index, (node, dsn)) in options.nodes.iter().zip(options.dsns.iter().cycle()).enumerate() {
        let earlier = options.nodes.iter().take(index).filter(|other| other.host == node.host);
        let shift = earlier.count();
        let config = Template {
            cluster: &cluster,
            node: &node.name,
            protocol: options.protocol,
            nodes: members,
            listen: shifted(options.listen, shift)?,
            peer_listen: SocketAddr::new(listening_ip(&node.host), node.port),
            http_listen: shifted(options.http_listen, shift)?,
            dsn: Some(dsn),
            peer_tls: true,
        };
        let identity = authority.issue(&node.name).or_fail("cannot make a certificate")?;
        let folder = options.dir.join(&node.name);
        outputs.extend([
            output(&folder, CONFIG_FILE, &config.render(), PRIVATE),
            output(&folder, "ca.crt", &authority.pem.cert, PUBLIC),
            output(&folder, "node.crt", &identity.cert, PUBLIC),
            output(&folder, "node.key", &identity.key, PRIVATE),
        ]);
    }
    Ok(outputs)
}

fn shifted(first: SocketAddr, shift: usize) -> Result<SocketAddr, Failure> {
    let port = u16::try_from(usize::from(first.port()) + shift).ok().filter(|_| first.port() != 0);
    port.map(|port| SocketAddr::new(first.ip(), port))
        .ok_or_else(|| Failure::Usage(format!("{first} leaves no port for a node; choose another")))
}

/// All interfaces, since the address that others dial may be a router's; but loopback stays so.
fn listening_ip(host: &str) -> IpAddr {
    match host.parse::<IpAddr>() {
        Ok(ip) if ip.is_loopback() => ip,
        Ok(IpAddr::V6(_)) => Ipv6Addr::UNSPECIFIED.into(),
        _ if is_loopback(host) => Ipv4Addr::LOCALHOST.into(),
        _ => Ipv4Addr::UNSPECIFIED.into(),
    }
}

fn write(Output { path, text, mode }: &Output) -> io::Result<()> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let mut file = OpenOptions::new().write(true).create_new(true).mode(*mode).open(path)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()
}

//! Gives each node of a `dev` cluster its folder, ports and configuration file.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use protocols::NodeId;

use super::folder::{Shape, replace_file};
use super::relay;
use crate::commands::failure::{Failure, OrFail};
use crate::commands::template::{CONFIG_FILE, Template};
use crate::config::{Member, Role, read_text};

/// One node's place on this machine.
#[derive(Clone)]
pub struct Place {
    pub member: Member,
    pub folder: PathBuf,
    pub listen: SocketAddr,
    pub peer_listen: SocketAddr,
    /// The peer port as other sites reach it.
    pub from_afar: SocketAddr,
    pub http_listen: SocketAddr,
    /// A cache node has none.
    pub postgres_port: Option<u16>,
}

pub fn node_name(id: u16) -> String {
    format!("n{id}")
}

/// Picks ports, and starts the relays between sites.
pub fn lay_out(root: &Path, shape: &Shape) -> Result<Vec<Place>, Failure> {
    let sites = (1..).zip(&shape.sites).flat_map(|(number, nodes)| {
        let site = if number == 1 { "main".to_owned() } else { format!("site{number}") };
        std::iter::repeat_n(site, usize::from(*nodes))
    });
    let sites = sites.chain(std::iter::repeat("edge".to_owned()));
    let full: u16 = shape.sites.iter().sum();
    // Held until all ports are picked, so that none of these is picked for something else.
    let clients = claim_client_ports(shape.port, full + shape.cache_nodes)?;

    let mut places = Vec::new();
    for ((id, site), (listen, _)) in (1..).zip(sites).zip(&clients) {
        let peer_listen = loopback(local_postgres::free_port()?);
        let from_afar = if shape.wan_rtt.is_zero() {
            peer_listen
        } else {
            relay::start(peer_listen, shape.wan_rtt).or_fail("cannot start a relay")?
        };
        let name = node_name(id);
        places.push(Place {
            folder: root.join(&name),
            member: Member { name, id: NodeId(id), site, address: peer_listen.to_string() },
            listen: *listen,
            peer_listen,
            from_afar,
            http_listen: loopback(local_postgres::free_port()?),
            postgres_port: (id <= full).then(local_postgres::free_port).transpose()?,
        });
    }
    Ok(places)
}

fn claim_client_ports(first: u16, count: u16) -> Result<Vec<(SocketAddr, TcpListener)>, Failure> {
    let claim = |offset| {
        let address = first.checked_add(offset).map(loopback).ok_or_else(|| {
            Failure::Usage(format!("--port {first} leaves no room for {count} nodes; lower it"))
        })?;
        let listener = TcpListener::bind(address).map_err(|error| {
            Failure::Usage(format!(
                "cannot listen on {address}: {error}; stop what uses that port, or choose \
                 another --port"
            ))
        })?;
        Ok((address, listener))
    };
    (0..count).map(claim).collect()
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// The superuser's connection string for a port on loopback.
pub fn dsn(port: u16) -> String {
    use local_postgres::{DATABASE, SUPERUSER};
    format!("host=127.0.0.1 port={port} user={SUPERUSER} dbname={DATABASE}")
}

impl Place {
    pub fn config_file(&self) -> PathBuf {
        self.folder.join(CONFIG_FILE)
    }

    pub fn pgdata(&self) -> PathBuf {
        self.folder.join("pgdata")
    }

    pub fn log_file(&self) -> PathBuf {
        self.folder.join("pgchorus.log")
    }

    /// Writes this node's file. One from an earlier run keeps all but its addresses.
    pub fn write_config(&self, shape: &Shape, all: &[Place]) -> Result<Role, Failure> {
        let seen_from_here = |other: &Place| {
            let near = other.member.site == self.member.site;
            let address = if near { other.peer_listen } else { other.from_afar };
            Member { address: address.to_string(), ..other.member.clone() }
        };
        let full = all.iter().filter(|place| place.postgres_port.is_some());
        let mut text = Template {
            cluster: &shape.cluster,
            protocol: shape.protocol,
            node: &self.member.name,
            nodes: &full.map(seen_from_here).collect::<Vec<_>>(),
            listen: self.listen,
            peer_listen: self.peer_listen,
            http_listen: self.http_listen,
            dsn: self.postgres_port.map(dsn).as_deref(),
            peer_tls: false,
        }
        .render();

        let path = self.config_file();
        fs::create_dir_all(&self.folder)
            .or_fail(format_args!("cannot create {}", self.folder.display()))?;
        if path.exists() {
            // Reports a wrong edit while its line numbers still hold.
            Role::load(&path)?;
            let old = read_text(&path).or_fail(format_args!("cannot read {}", path.display()))?;
            text = with_new_addresses(&old, &text).or_fail(path.display())?;
        }
        replace_file(&path, &text)?;
        Ok(Role::load(&path)?)
    }
}

fn with_new_addresses(old: &str, fresh: &str) -> Result<String, toml::de::Error> {
    let mut merged: toml::Table = old.parse()?;
    for (key, value) in fresh.parse::<toml::Table>()? {
        match (key.as_str(), value, merged.get_mut(&key)) {
            ("database", toml::Value::Table(new), Some(toml::Value::Table(old))) => old.extend(new),
            ("listen" | "peer_listen" | "http_listen" | "nodes" | "upstreams", value, _) => {
                merged.insert(key, value);
            }
            _ => {}
        }
    }
    Ok(merged.to_string())
}

//! Writes configuration files, for `init` and `dev`.

use std::net::SocketAddr;

use crate::config::{FORMAT, Member, Protocol};

pub const CONFIG_FILE: &str = "pgchorus.toml";

/// What sets one node's file apart. The first of `nodes` is the sequencer.
pub struct Template<'a> {
    pub cluster: &'a str,
    pub node: &'a str,
    pub protocol: Protocol,
    pub nodes: &'a [Member],
    pub listen: SocketAddr,
    pub peer_listen: SocketAddr,
    pub http_listen: SocketAddr,
    /// Without one it is a cache node, and `nodes` are its upstreams.
    pub dsn: Option<&'a str>,
    /// Whether `ca.crt`, `node.crt` and `node.key` lie beside the file.
    pub peer_tls: bool,
}

impl Template<'_> {
    pub fn render(&self) -> String {
        let Self { listen, peer_listen, http_listen, .. } = self;
        let (cluster, node) = (quote(self.cluster), quote(self.node));
        let mut text = format!(
            r#"# One pgchorus node. Relative paths start at this file's folder.
format = {FORMAT}
cluster = {cluster}
node = {node}
listen = "{listen}"
peer_listen = "{peer_listen}"
http_listen = "{http_listen}"
"#
        );
        if let Some(dsn) = self.dsn.map(quote) {
            let sequencer = quote(self.nodes.first().map_or(self.node, |first| &first.name));
            let protocol = self.protocol.name();
            text += &format!(
                r#"protocol = "{protocol}"
sequencer = {sequencer}
data_dir = "data"

# A superuser's login. For a password, add password_file or password_env.
[database]
dsn = {dsn}
"#
            );
        } else {
            text += "role = \"cache\"\n";
        }
        if self.peer_tls {
            text +=
                "\n[peers]\ntls_ca = \"ca.crt\"\ntls_cert = \"node.crt\"\ntls_key = \"node.key\"\n";
        }
        for Member { name, id, site, address } in self.nodes {
            let (name, site, address) = (quote(name), quote(site), quote(address));
            text += &match self.dsn {
                Some(_) => format!("\n[[nodes]]\nname = {name}\nid = {id}\nsite = {site}\n"),
                None => format!("\n[[upstreams]]\nname = {name}\n"),
            };
            text += &format!("address = {address}\n");
        }
        text
    }
}

fn quote(text: &str) -> toml::Value {
    toml::Value::from(text)
}

/// An id that no other cluster has.
pub fn new_cluster_id() -> String {
    format!("{:016x}", rand::random::<u64>())
}

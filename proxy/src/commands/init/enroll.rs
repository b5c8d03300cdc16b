//! `pgchorus enroll`: the folder of one more node, beside those that `init` wrote.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use toml::{Table, Value};

use super::certificates::Authority;
use super::{Node, Output, PRIVATE, PUBLIC, listening_ip, parse_node, write};
use crate::commands::failure::{Failure, OrFail};
use crate::commands::template::CONFIG_FILE;
use crate::commands::{say, shell_word};
use crate::config::{MAX_NODES, parse_dsn, read_text};

/// What a new node takes over from another's file.
const SHARED_KEYS: [&str; 6] = ["format", "cluster", "protocol", "sequencer", "peers", "limits"];

#[derive(clap::Args)]
pub struct Options {
    /// The folder that init wrote, with ca.key
    #[arg(long, default_value = "pgchorus-cluster")]
    dir: PathBuf,
    /// The new node and the address at which the others reach it
    #[arg(long, value_name = "[SITE/]NAME=HOST[:PORT]", value_parser = parse_node)]
    node: Node,
    /// A superuser's connection string for its empty database
    #[arg(long, required_unless_present = "cache")]
    dsn: Option<String>,
    /// Make it a cache node, which has no database
    #[arg(long, conflicts_with_all = ["dsn", "id"])]
    cache: bool,
    /// Its id, such as that of a removed node; by default the lowest that no folder has
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=i64::from(MAX_NODES)))]
    id: Option<u16>,
    /// Where it listens for clients
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:6432")]
    listen: SocketAddr,
    /// Where it serves health checks and metrics
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:8432")]
    http_listen: SocketAddr,
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let Options { dir, node, dsn, .. } = options;
    let parsed = dsn.as_deref().map(parse_dsn).transpose();
    parsed.map_err(|complaint| Failure::Usage(format!("--dsn {complaint}")))?;
    let folder = dir.join(&node.name);
    if folder.symlink_metadata().is_ok() {
        return Err(Failure::Usage(format!("{} exists; choose another name", folder.display())));
    }
    let model = newest_file(dir)?;
    let cluster = model.get("cluster").and_then(Value::as_str).unwrap_or_default();
    let authority =
        Authority::open(cluster, read(&dir.join("ca.crt"))?, read(&dir.join("ca.key"))?);
    let authority = authority.map_err(|error| Failure::Usage(format!("ca.key: {error}")))?;
    let identity = authority.issue(&node.name).or_fail("cannot make a certificate")?;
    let file = match dsn {
        Some(dsn) => configure(options, dsn, &model)?,
        None => configure_cache(options, &model),
    };
    for (name, text, mode) in [
        (CONFIG_FILE, file.to_string(), PRIVATE),
        ("ca.crt", authority.pem.cert, PUBLIC),
        ("node.crt", identity.cert, PUBLIC),
        ("node.key", identity.key, PRIVATE),
    ] {
        let output = Output { path: folder.join(name), text, mode };
        write(&output).or_fail(format_args!("cannot write {}", output.path.display()))?;
    }
    let file = shell_word(&folder.join(CONFIG_FILE));
    say(format!("Copy {} to {}, and run there:", folder.display(), node.host));
    let join = if options.cache { String::new() } else { format!("pgchorus join -c {file} && ") };
    say(format!("  {join}pgchorus run -c {file}"));
    Ok(())
}

fn read(path: &Path) -> Result<String, Failure> {
    read_text(path).map_err(|error| {
        let path = path.display();
        Failure::Usage(format!("cannot read {path}: {error}; name the folder that init wrote"))
    })
}

fn nodes(file: &Table) -> &[Value] {
    file.get("nodes").and_then(Value::as_array).map_or(&[], Vec::as_slice)
}

/// Each enrolled node's file lists all before it.
fn newest_file(dir: &Path) -> Result<Table, Failure> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        let path = entry.path().join(CONFIG_FILE);
        if let Ok(modified) = path.metadata().and_then(|file| file.modified()) {
            let malformed = |_| Failure::Usage(format!("{} is not valid TOML", path.display()));
            files.push((read(&path)?.parse::<Table>().map_err(malformed)?, modified));
        }
    }
    let newest = files.into_iter().max_by_key(|(file, modified)| (nodes(file).len(), *modified));
    newest.map(|(file, _)| file).ok_or_else(|| {
        let dir = dir.display();
        Failure::Usage(format!("{dir} holds no node's folder; name the folder that init wrote"))
    })
}

/// Its upstreams are all the full nodes, those of its own site first.
fn configure_cache(options: &Options, model: &Table) -> Table {
    let mut upstreams: Vec<_> = nodes(model).iter().filter_map(Value::as_table).cloned().collect();
    upstreams.sort_by_key(|it| it.get("site").and_then(Value::as_str) != Some(&options.node.site));
    upstreams.iter_mut().for_each(|it| it.retain(|key, _| ["name", "address"].contains(&key)));
    let mut file = model.clone();
    file.retain(|key, _| ["format", "cluster", "peers"].contains(&key));
    file.extend(own_keys(options));
    file.extend(table(&[("role", "cache".into()), ("upstreams", upstreams.into())]));
    file
}

fn own_keys(options: &Options) -> Table {
    let Node { name, host, port, .. } = &options.node;
    table(&[
        ("node", text(name)),
        ("listen", text(&options.listen)),
        ("peer_listen", text(&SocketAddr::new(listening_ip(host), *port))),
        ("http_listen", text(&options.http_listen)),
    ])
}

fn table(pairs: &[(&str, Value)]) -> Table {
    pairs.iter().map(|(key, value)| ((*key).to_owned(), value.clone())).collect()
}

fn text(text: &dyn ToString) -> Value {
    text.to_string().into()
}

fn configure(options: &Options, dsn: &str, model: &Table) -> Result<Table, Failure> {
    let Node { name, site, .. } = &options.node;
    let has = |node: &Value, key, value: Value| node.get(key) == Some(&value);
    let is_free =
        |id: &u16| !nodes(model).iter().any(|node| has(node, "id", i64::from(*id).into()));
    let id =
        options.id.or_else(|| (1..=MAX_NODES).find(is_free)).map(i64::from).ok_or_else(|| {
            Failure::Usage(format!(
                "all {MAX_NODES} ids are taken; give a removed node's with --id"
            ))
        })?;
    let address = options.node.address();
    // A node that has the id or the address is taken to be gone. If it is not, `join` says so.
    let mut all = nodes(model).to_vec();
    all.retain(|node| !has(node, "id", id.into()) && !has(node, "address", address.clone().into()));
    let own = [
        ("name", text(name)),
        ("id", id.into()),
        ("site", text(site)),
        ("address", text(&address)),
    ];
    all.push(table(&own).into());

    let mut file = model.clone();
    file.retain(|key, _| SHARED_KEYS.contains(&key));
    if !all.iter().any(|node| node.get("name") == model.get("sequencer")) {
        return Err(Failure::Usage(
            "that id or address belongs to the node that the files name as `sequencer`; choose \
             another"
                .to_owned(),
        ));
    }
    file.extend(own_keys(options));
    file.extend(table(&[
        ("database", table(&[("dsn", dsn.into())]).into()),
        ("nodes", all.into()),
    ]));
    Ok(file)
}

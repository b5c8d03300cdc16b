//! Has `pg_dump` print the schema as of a copy's snapshot, without what pgchorus installed.

use std::env;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use bytes::Bytes;
use sql_triggers::copy::Source;
use tokio::process::Command;
use tokio_postgres::config::Host;

use crate::config::Config;

/// The script is held in memory on both nodes, so it may have at most this many bytes.
const MAX_SCRIPT: u64 = 256 << 20;
/// The OIDs of `pg_trigger` and `pg_event_trigger`, as a list of contents shows them.
const TRIGGERS: &str = "2620";
const EVENT_TRIGGERS: &str = "3466";
const DUMP_FLAGS: [&str; 9] = [
    "--format=custom",
    "--schema-only",
    "--exclude-schema=chorus",
    "--exclude-schema=chorus_tables",
    "--no-subscriptions",
    "--no-password",
    "--no-sync",
    "--lock-wait-timeout=10s",
    "--file=archive",
];

/// The error is for the operator.
pub async fn schema(config: &Config, source: &Source) -> Result<Bytes, String> {
    let bin = find_programs(source).await?;
    let disk = |error| format!("cannot use {}: {error}", config.data_dir.display());
    let folder = tempfile::tempdir_in(config.data_dir.join("spool")).map_err(disk)?;
    let program = |name| {
        let mut command = Command::new(bin.join(name));
        command.current_dir(folder.path());
        command
    };
    let mut dump = program("pg_dump");
    log_in(&mut dump, config);
    run(dump.args(DUMP_FLAGS).arg(format!("--snapshot={}", source.snapshot))).await?;

    let contents = run(program("pg_restore").args(["--list", "archive"])).await?;
    let contents = String::from_utf8_lossy(&contents);
    let wanted: Vec<_> = contents.lines().filter(|line| is_wanted(line, source)).collect();
    tokio::fs::write(folder.path().join("list"), wanted.join("\n")).await.map_err(disk)?;
    let flags = ["--use-list=list", "--no-tablespaces", "--file=script", "archive"];
    run(program("pg_restore").args(flags)).await?;

    let script = folder.path().join("script");
    if tokio::fs::metadata(&script).await.map_err(disk)?.len() > MAX_SCRIPT {
        return Err(format!("the schema's text is longer than {} MiB", MAX_SCRIPT >> 20));
    }
    Ok(without_psql_commands(tokio::fs::read(&script).await.map_err(disk)?).into())
}

/// Event triggers travel with the roles. A line reads `ID; CATALOG OID KIND SCHEMA NAME OWNER`.
fn is_wanted(line: &str, source: &Source) -> bool {
    match line.splitn(4, ' ').collect::<Vec<_>>()[..] {
        [_, TRIGGERS, oid, _] => !oid.parse().is_ok_and(|oid| source.own_triggers.contains(&oid)),
        [_, EVENT_TRIGGERS, ..] => false,
        [.., what] => !what.starts_with("COMMENT - EVENT TRIGGER "),
        [] => false,
    }
}

/// Turns the two lines that only psql understands into comments. Their key is random, so the first
/// line of the script with a backslash tells the other from any text of the user's.
fn without_psql_commands(mut script: Vec<u8>) -> Vec<u8> {
    let mut lines = script.split(|&byte| byte == b'\n');
    let first = lines.find(|line| !line.is_empty() && !line.starts_with(b"--"));
    let Some(key) = first.and_then(|line| line.strip_prefix(b"\\restrict ")).map(<[u8]>::to_vec)
    else {
        return script;
    };
    for command in [b"\\restrict ".as_slice(), b"\\unrestrict "] {
        let at = memchr::memmem::find(&script, &[command, &key].concat());
        if let Some(start) = at.and_then(|at| script.get_mut(at..at + 2)) {
            start.copy_from_slice(b"--");
        }
    }
    script
}

/// Only a `pg_dump` of the server's own major version writes a script that such a server takes.
async fn find_programs(source: &Source) -> Result<PathBuf, String> {
    let major = source.version;
    let packaged = [format!("/usr/lib/postgresql/{major}/bin"), format!("/usr/pgsql-{major}/bin")];
    let mut folders: Vec<PathBuf> = env::var_os("PG_BIN").iter().map(PathBuf::from).collect();
    folders.extend(packaged.map(PathBuf::from));
    folders.extend(env::split_paths(&env::var_os("PATH").unwrap_or_default()));
    folders.push(source.bin_dir.clone().into());
    for folder in folders.iter().filter_map(|folder| std::path::absolute(folder).ok()) {
        if major_version(&folder).await == Some(major) {
            return Ok(folder);
        }
    }
    Err(format!(
        "it has no pg_dump of PostgreSQL {major}; install that on its host, or start it with \
         PG_BIN naming that program's folder"
    ))
}

async fn major_version(folder: &Path) -> Option<i32> {
    let banner = run(Command::new(folder.join("pg_dump")).arg("--version")).await.ok()?;
    let banner = String::from_utf8_lossy(&banner);
    banner.split(|c: char| !c.is_ascii_digit()).find_map(|number| number.parse().ok())
}

/// Through the environment, since other users can read a process's arguments.
fn log_in(command: &mut Command, config: &Config) {
    for (name, _) in env::vars_os().filter(|(name, _)| name.as_bytes().starts_with(b"PG")) {
        command.env_remove(name);
    }
    let postgres = &config.database.postgres;
    match postgres.get_hosts().first() {
        Some(Host::Tcp(host)) => command.env("PGHOST", host),
        Some(Host::Unix(folder)) => command.env("PGHOST", folder),
        None => command,
    };
    command
        .envs(postgres.get_ports().first().map(|port| ("PGPORT", port.to_string())))
        .envs(postgres.get_user().map(|user| ("PGUSER", user)))
        .envs(postgres.get_password().map(|password| ("PGPASSWORD", OsStr::from_bytes(password))))
        .env("PGDATABASE", &config.database.name)
        .env("PGAPPNAME", "pgchorus")
        .env("PGOPTIONS", "-c role=none -c standard_conforming_strings=on");
    match &config.database.tls {
        Some(tls) => command.env("PGSSLMODE", "verify-full").env("PGSSLROOTCERT", tls.files().ca),
        None => command.env("PGSSLMODE", "disable"),
    };
}

async fn run(command: &mut Command) -> Result<Vec<u8>, String> {
    let name = command.as_std().get_program().display().to_string();
    let output = command.stdin(Stdio::null()).kill_on_drop(true).output().await;
    let output = output.map_err(|error| format!("cannot run {name}: {error}"))?;
    if output.status.success() {
        return Ok(output.stdout);
    }
    let complaint = String::from_utf8_lossy(&output.stderr);
    Err(format!("{name} failed: {}", complaint.lines().next().unwrap_or_default()))
}

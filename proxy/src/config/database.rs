//! Reads the `[database]` section: the connection string, its password and TLS.

use std::net::IpAddr;
use std::time::Duration;

use sql_triggers::Connector;
use tokio_postgres::config::{Host, SslMode};

use super::error::Result;
use super::section::Section;
use super::values::is_host_name;
use super::{Certificates, Config, Database, DatabaseTls, read_text};
use crate::tls::TlsError;

const EXAMPLE: &str = "host=127.0.0.1 port=5432 user=postgres dbname=app";
const DEFAULT_PORT: u16 = 5432;
const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Options of libpq that have a key of their own here, with what to do instead.
const MOVED_OPTIONS: [(&str, &str); 4] = [
    ("sslrootcert", "set `database.tls_ca` instead"),
    ("verify-full", "set `database.tls_ca` instead, which always verifies the server"),
    ("verify-ca", "set `database.tls_ca` instead, which always verifies the server"),
    ("passfile", "set `database.password_file` instead"),
];

impl Config {
    /// Whose database it must be.
    pub fn identity(&self) -> sql_triggers::Identity {
        sql_triggers::Identity { cluster: self.cluster.clone(), node: self.node.id }
    }

    /// Opens the node's own connections to its database.
    pub fn connector(&self) -> std::result::Result<Connector, TlsError> {
        let tls = self.database.tls.as_ref().map(Certificates::load).transpose()?;
        let connector = Connector::new(self.database.postgres.clone());
        Ok(match tls {
            Some(tls) => connector.with_tls(move || (*tls.get()).clone()),
            None => connector,
        })
    }
}

pub(super) fn read(section: Section<'_>) -> Result<Database> {
    let section = section.only(&["dsn", "password_file", "password_env", "tls_ca"])?;
    let mut postgres = section.required("dsn", EXAMPLE, parse_dsn)?;
    read_password(&section, &mut postgres)?;

    let tls = section.file("tls_ca")?.map(|ca| Certificates::new(DatabaseTls { ca }));
    let over_tcp = matches!(postgres.get_hosts(), [Host::Tcp(_)]);
    let mode = match (&tls, postgres.get_ssl_mode()) {
        (None, SslMode::Require) => {
            let remedy = "asks for TLS; set `database.tls_ca` to the authority that signed the \
                          server's certificate";
            return Err(section.fault("dsn", remedy));
        }
        (None, _) => SslMode::Disable,
        (Some(_), mode) if mode == SslMode::Disable || !over_tcp => {
            let remedy = "is set, but `dsn` has a Unix socket or sslmode=disable; remove either";
            return Err(section.fault("tls_ca", remedy));
        }
        (Some(_), _) => SslMode::Require,
    };
    postgres.ssl_mode(mode);
    Ok(Database { name: postgres.get_dbname().unwrap_or_default().to_owned(), postgres, tls })
}

fn read_password(section: &Section<'_>, postgres: &mut tokio_postgres::Config) -> Result<()> {
    let from_file = section.file("password_file")?.map(|path| match read_text(&path) {
        Ok(text) if text.trim_end_matches('\n').contains('\n') => {
            Err("has several lines; leave only the password in that file".to_owned())
        }
        Ok(text) => Ok(text.trim_end_matches('\n').to_owned()),
        Err(error) => Err(format!("cannot be read: {error}; save the password as UTF-8 text")),
    });
    let from_env = section.text("password_env", |name: &str| {
        let unset = "names an environment variable that is not set; export it for this program";
        Ok(std::env::var(name).map_err(|_| unset.to_owned()))
    })?;
    for (key, password) in [("password_file", from_file), ("password_env", from_env)] {
        let Some(password) = password else { continue };
        if postgres.get_password().is_some() {
            return Err(section.fault(key, "gives a second password; keep only one source"));
        }
        let password = password.map_err(|complaint| section.fault(key, &complaint))?;
        if password.is_empty() {
            return Err(
                section.fault(key, "gives an empty password; fill it in or remove the line")
            );
        }
        postgres.password(password);
    }
    Ok(())
}

/// Parses a URL or `key=value` pairs that name one server, a user and a database.
pub fn parse_dsn(text: &str) -> std::result::Result<tokio_postgres::Config, String> {
    // The parser's own errors quote pieces of the text, which may be pieces of a password.
    let malformed = || {
        format!(
            "is not a connection string; write \"{EXAMPLE}\" with single quotes around a value \
             that has spaces, or \"postgresql://postgres@127.0.0.1:5432/app\" with special \
             characters percent-encoded"
        )
    };
    let mut postgres: tokio_postgres::Config = text.parse().map_err(|_| {
        let moved = MOVED_OPTIONS.iter().find(|(option, _)| text.contains(option));
        moved.map_or_else(malformed, |(option, remedy)| format!("cannot take {option}; {remedy}"))
    })?;
    if !postgres.get_hostaddrs().is_empty() {
        return Err("cannot take hostaddr; use host".to_owned());
    }
    match postgres.get_hosts() {
        // An unescaped `@` in a URL's password leaves the rest of it in the host.
        [Host::Tcp(host)] if !is_host_name(host) && host.parse::<IpAddr>().is_err() => {
            return Err(malformed());
        }
        [_] if postgres.get_ports().len() <= 1 => {}
        [] => return Err("names no host; add an address or the folder of a Unix socket".to_owned()),
        _ => return Err("names several servers; a node has exactly one".to_owned()),
    }
    if postgres.get_user().is_none_or(str::is_empty) {
        return Err("names no user; add a superuser, such as user=postgres".to_owned());
    }
    if postgres.get_dbname().is_none_or(str::is_empty) {
        return Err("names no database; add the one to replicate, such as dbname=app".to_owned());
    }
    if postgres.get_ports().is_empty() {
        postgres.port(DEFAULT_PORT);
    }
    if postgres.get_connect_timeout().is_none() {
        postgres.connect_timeout(DEFAULT_CONNECT_TIMEOUT);
    }
    Ok(postgres)
}

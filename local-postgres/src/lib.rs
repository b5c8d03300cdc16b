//! Private PostgreSQL servers, for `pgchorus dev` and for tests.
//!
//! A server listens on loopback, trusts the superuser `postgres`, and holds an empty UTF8 database
//! `app`. PostgreSQL refuses to run as root, so root's servers run as `nobody`. All calls block.

mod account;
mod cache;
mod error;
mod ports;
mod programs;
mod scratch;
mod server;

pub use error::{Error, Result};
pub use ports::{free_port, free_ports};
pub use programs::{find_bin, major_version};
pub use scratch::Scratch;
pub use server::Server;

/// The database that every server starts with.
pub const DATABASE: &str = "app";
/// The superuser, who needs no password.
pub const SUPERUSER: &str = "postgres";

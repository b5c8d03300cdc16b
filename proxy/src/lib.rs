//! The `pgchorus` program: wire, sessions, node runtime, log, peer links and commands.

mod cache;
pub mod cluster;
pub mod commands;
pub mod config;
mod copy;
mod http;
pub mod login;
mod membership;
pub mod metrics;
mod status;
pub mod tls;
mod verify;

pub mod node;
mod session;
pub mod sql;
pub mod wire;

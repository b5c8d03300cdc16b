//! The `pgchorus` program: wire, sessions, node runtime, log, peer links and commands.

pub mod cluster;
pub mod commands;
pub mod config;
mod http;
pub mod login;
pub mod metrics;
pub mod tls;

pub mod node;
mod session;
pub mod sql;
pub mod wire;

//! Several nodes' logs and peer links in one process, on loopback, with no database.

// The lint's exemption for tests does not cover their helper functions.
#![allow(clippy::unwrap_used)]

mod commits;
mod group;
mod hybrid;
mod invalidation;
mod large;
mod links;
mod log;
mod nodes;
mod refusals;
mod seats;
mod tap;
mod tls;

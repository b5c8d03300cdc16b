//! The `pgchorus` program: wire, sessions, node runtime, log, peer links and commands.

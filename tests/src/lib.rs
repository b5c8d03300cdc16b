//! Starts real clusters for the tests and benchmarks.

pub mod wire;

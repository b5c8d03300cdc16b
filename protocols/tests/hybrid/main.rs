//! HYBRID's state machines, one by one and together in a seeded simulation.

// The lint's exemption for tests does not cover their helper functions.
#![allow(clippy::unwrap_used)]

mod parts;
mod simulation;
mod voters;
mod wires;
mod world;

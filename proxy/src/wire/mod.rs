//! PostgreSQL's wire format: frames kept as bytes, views into them, and the proxy's own messages.

pub mod frame;
#[cfg(test)]
mod frame_tests;
pub mod messages;
pub mod pipe;
pub mod view;

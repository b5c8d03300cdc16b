//! Fresh reads, tokens, and requests that commit at most once.

mod reads;
mod requests;
mod settings;

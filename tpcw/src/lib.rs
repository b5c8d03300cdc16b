//! A bookstore derived from TPC-W. It uses one ordinary PostgreSQL database, through a standard driver.

pub mod browser;
pub mod database;
pub mod load;
pub mod store;
mod words;

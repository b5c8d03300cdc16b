//! The command line, with right and wrong input.

mod dev;
mod init;
mod run;
mod setup;
mod site;
mod status;

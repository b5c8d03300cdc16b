//! The command line, with right and wrong input.

mod adoption;
mod dev;
mod init;
mod reload;
mod run;
mod setup;
mod site;
mod status;

//! Conversations as data: generated from a seed, played to a server, and compared.

mod generate;
mod play;
mod reads;
mod statements;

use std::fmt;

pub use generate::generate;
pub use play::{Transcript, play};
pub use reads::generate_reads;

/// Any subsequence of the steps can be played too, which is what shrinking relies on.
#[derive(Clone)]
pub struct Script {
    pub version: u32,
    pub settings: Vec<(&'static str, &'static str)>,
    pub steps: Vec<Step>,
}

#[derive(Clone)]
pub enum Step {
    /// Messages that only make sense together, or a single one.
    Send(Vec<Vec<u8>>),
    /// Waits for the replies to all that was sent, after a Flush if they need one.
    Wait,
}

impl fmt::Display for Script {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(formatter, "protocol 3.{}, {:?}", self.version & 0xFFFF, self.settings)?;
        for step in &self.steps {
            let Step::Send(messages) = step else {
                writeln!(formatter, "  wait")?;
                continue;
            };
            for message in messages {
                let body = message[5..].escape_ascii().to_string().replace("\\x00", "·");
                writeln!(formatter, "  send {} {body}", char::from(message[0]))?;
            }
        }
        Ok(())
    }
}

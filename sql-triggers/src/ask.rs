//! The node's end of `chorus.ask`, by which a running function asks it something.

use tokio_postgres::types::Type;

use crate::{Admin, Result, Secret};

/// The code of the notices that carry questions.
pub const SQLSTATE: &str = "CHASK";
/// The answer that makes `chorus.ask` fail.
pub const NOT_UNDERSTOOD: Answer = Answer::MAX;

pub type Answer = u16;

/// Pairs a question with its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nonce(i64);

pub struct Question {
    pub nonce: Nonce,
    pub text: String,
}

impl Question {
    /// Reads a notice's message, if `chorus.ask` made it on this backend. Anybody can raise one.
    pub fn verify(message: &[u8], pid: i32, secret: &Secret) -> Option<Self> {
        let (mac, signed) = str::from_utf8(message).ok()?.split_once(' ')?;
        if !secret.has_signed(format!("{pid} {signed}").as_bytes(), &from_hex(mac)?) {
            return None;
        }
        let (nonce, text) = signed.split_once(' ')?;
        let text = String::from_utf8(from_hex(text)?).ok()?;
        Some(Self { nonce: Nonce(nonce.parse().ok()?), text })
    }
}

impl Admin {
    /// Leaves an answer where the function that asked looks for it.
    pub async fn post(&self, nonce: Nonce, answer: Answer) -> Result<()> {
        let params = [(&nonce.0 as _, Type::INT8), (&i32::from(answer) as _, Type::INT4)];
        self.quick.execute_typed("SELECT chorus.post($1, $2)", &params).await?;
        Ok(())
    }
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
    (0..text.len()).step_by(2).map(byte).collect()
}

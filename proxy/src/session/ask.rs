//! Answers the questions that a running SQL function asks its node through `chorus.ask`.
//!
//! A question arrives as a notice, which the client never sees. Its handler runs while the session
//! goes on pumping, and is dropped when the statement ends or asks something else.

use std::future::ready;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use sql_triggers::ask::{self, Answer, Nonce, Question};

use super::Session;
use crate::status;
use crate::wire::view::Report;

/// A question whose statement is still running.
pub struct Asked {
    nonce: Nonce,
    stage: Stage,
}

enum Stage {
    /// The answer is being found, or posted.
    Working(BoxFuture<'static, Answer>),
    Posted(Answer),
}

impl Session {
    /// Chooses what answers a question, by its first word.
    fn handler(&mut self, question: &str) -> BoxFuture<'static, Answer> {
        let (word, rest) = question.split_once(' ').unwrap_or((question, ""));
        match word {
            "outcome" => self.settle_request(rest),
            "lock" => self.take_lock(rest),
            "status" => status::post(self.node.clone(), self.term.clone()).boxed(),
            "ping" => ready(1).boxed(),
            _ => ready(ask::NOT_UNDERSTOOD).boxed(),
        }
    }

    /// Returns whether the notice was a question.
    pub(super) fn take_question(&mut self, notice: Report<'_>) -> bool {
        if !notice.has_code(ask::SQLSTATE) {
            return false;
        }
        let message = notice.field(b'M').unwrap_or_default();
        let Some(Question { nonce, text }) =
            Question::verify(message, self.backend_pid(), &self.term.secret)
        else {
            return false;
        };
        let answer = match self.asked.take().filter(|asked| asked.nonce == nonce) {
            None => self.handler(&text),
            // Another answer took the mailbox before this one was read.
            Some(Asked { stage: Stage::Posted(answer), .. }) => ready(answer).boxed(),
            working => {
                self.asked = working;
                return true;
            }
        };
        let term = self.term.clone();
        let work = async move {
            let answer = answer.await;
            // If this fails, the question is repeated, or the term ends.
            let _ = term.admin.post(nonce, answer).await;
            answer
        };
        self.asked = Some(Asked { nonce, stage: Stage::Working(work.boxed()) });
        true
    }

    pub(super) fn poll_question(&mut self, cx: &mut Context<'_>) {
        if let Some(Asked { stage, .. }) = &mut self.asked
            && let Stage::Working(work) = stage
            && let Poll::Ready(answer) = work.poll_unpin(cx)
        {
            *stage = Stage::Posted(answer);
        }
    }
}

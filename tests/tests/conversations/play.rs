//! Plays a script, waiting for exactly the replies that the protocol promises.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use pgchorus_tests::wire::{Reply, Wire, close_portal, flush, parse, sync, terminate};

use super::{Script, Step};

/// How many replies are shown on each side of the first difference.
const CONTEXT: usize = 6;

#[derive(Default)]
pub struct Transcript {
    replies: Vec<Reply>,
    /// Why the conversation did not reach its end.
    pub trouble: Option<String>,
    pub stored: Vec<String>,
}

impl Transcript {
    pub fn difference_from(&self, expected: &Self) -> Option<String> {
        if self.replies != expected.replies || self.trouble.is_some() {
            let same =
                self.replies.iter().zip(&expected.replies).take_while(|(a, b)| a == b).count();
            let show = |replies: &[Reply], from: usize, count: usize| -> String {
                replies
                    .iter()
                    .skip(from)
                    .take(count)
                    .map(|reply| format!("  {reply:?}\n"))
                    .collect()
            };
            return Some(format!(
                "both sent:\n{}then PostgreSQL:\n{}but the node:\n{}  {}",
                show(&self.replies, same.saturating_sub(CONTEXT), same.min(CONTEXT)),
                show(&expected.replies, same, CONTEXT),
                show(&self.replies, same, CONTEXT),
                self.trouble.as_deref().unwrap_or_default(),
            ));
        }
        (self.stored != expected.stored).then(|| {
            format!("PostgreSQL stored {:?}\nbut the node {:?}", expected.stored, self.stored)
        })
    }
}

pub async fn play(port: u16, script: &Script, patience: Duration) -> Transcript {
    let login = [[("user", "postgres"), ("database", "app")].as_slice(), &script.settings].concat();
    let mut wire = Wire::connect_with(port, script.version, &login).await;
    wire.patience = patience;
    let replies = wire.greeting.iter().cloned().map(Reply::comparable).collect();
    let mut player = Player {
        wire,
        replies,
        unsent: Vec::new(),
        owed: VecDeque::new(),
        skipping: false,
        batch: Batch::Closed,
        may_have_stale_portal: false,
    };
    let trouble = player.play(&script.steps).await.err().map(|error| error.to_string());
    // Settings that are reported together are a set: a client stores each under its name.
    for run in player.replies.chunk_by_mut(|a, b| a.tag == b'S' && b.tag == b'S') {
        run.sort_by(|a, b| a.body.cmp(&b.body));
    }
    Transcript { replies: player.replies, trouble, stored: Vec::new() }
}

struct Player {
    wire: Wire,
    replies: Vec<Reply>,
    unsent: Vec<u8>,
    /// The tags of the messages whose replies have not been read.
    owed: VecDeque<u8>,
    /// After an error in the extended protocol, a server answers nothing up to a Sync.
    skipping: bool,
    batch: Batch,
    /// A failed Query leaves an unnamed portal that PostgreSQL cannot safely execute, so it is closed.
    may_have_stale_portal: bool,
}

/// PostgreSQL 18 mishandles an Execute, a Query and then a Sync with no new statement before it: the
/// next statement fails with an internal error. So such a Sync is always given a Parse.
#[derive(Clone, Copy, PartialEq)]
enum Batch {
    Closed,
    Executed,
    Queried,
}

impl Player {
    async fn play(&mut self, steps: &[Step]) -> io::Result<()> {
        for step in steps {
            match step {
                Step::Send(messages) => messages.iter().for_each(|message| self.queue(message)),
                Step::Wait => self.wait().await?,
            }
        }
        self.queue(&sync());
        self.wait().await?;
        self.wire.try_send(&terminate()).await?;
        while let Some(reply) = self.wire.try_receive().await? {
            self.replies.push(reply.comparable());
        }
        Ok(())
    }

    fn queue(&mut self, message: &[u8]) {
        if b"PBDE".contains(&message[0]) && std::mem::take(&mut self.may_have_stale_portal) {
            self.queue(&close_portal(""));
        }
        self.may_have_stale_portal |= message[0] == b'Q';
        if message[0] == b'S' && self.batch == Batch::Queried {
            self.queue(&parse("", ""));
        }
        self.batch = match (message[0], self.batch) {
            // A Sync inside COPY is ignored, and the CopyDone or CopyFail shows that.
            (b'E' | b'c' | b'f', Batch::Closed) | (b'P', Batch::Queried) => Batch::Executed,
            (b'Q' | b'F', Batch::Executed) => Batch::Queried,
            (b'S', _) => Batch::Closed,
            (_, batch) => batch,
        };
        self.unsent.extend(message);
        self.owed.push_back(message[0]);
    }

    async fn wait(&mut self) -> io::Result<()> {
        if self.owed.back().is_some_and(|tag| !b"SHQF".contains(tag)) {
            self.queue(&flush());
        }
        self.wire.try_send(&std::mem::take(&mut self.unsent)).await?;
        while let Some(tag) = self.owed.pop_front() {
            self.skipping &= tag != b'S';
            let last_replies: &[u8] = match tag {
                _ if self.skipping => continue,
                b'S' | b'Q' | b'F' => b"Z",
                b'P' | b'B' | b'C' => b"123E",
                b'D' => b"TnE",
                b'E' => b"CIsE",
                _ => continue,
            };
            self.skipping = self.read_until(last_replies).await? == b'E';
        }
        Ok(())
    }

    async fn read_until(&mut self, last_replies: &[u8]) -> io::Result<u8> {
        loop {
            let reply = self.wire.try_receive().await?.ok_or(io::ErrorKind::UnexpectedEof)?;
            let tag = reply.tag;
            self.replies.push(reply.comparable());
            if tag == b'G' {
                // COPY swallows what follows, up to its CopyDone or CopyFail.
                while self.owed.pop_front().is_some_and(|tag| !b"cf".contains(&tag)) {}
            } else if last_replies.contains(&tag) {
                return Ok(tag);
            }
        }
    }
}

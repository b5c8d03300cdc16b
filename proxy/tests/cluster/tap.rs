//! A relay between a follower and its sequencer that records, holds back and cuts.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use protocols::peer::{self, Message};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::nodes::{Plan, until};

type Filter = fn(&Message) -> bool;

#[derive(Clone)]
pub struct Tap {
    seen: Arc<Mutex<Vec<Message>>>,
    /// A message that matches stops its direction, and all behind it.
    held: watch::Sender<Filter>,
    cuts: watch::Sender<()>,
}

impl Tap {
    /// Routes a follower's link through a new tap.
    pub async fn on(plan: &mut Plan, follower: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        plan.configs[follower].nodes[0].address = listener.local_addr().unwrap().to_string();
        let sequencer = plan.configs[0].peer_listen;
        let tap = Self {
            seen: Arc::default(),
            held: watch::Sender::new(|_| false),
            cuts: watch::Sender::new(()),
        };
        let accepting = tap.clone();
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(accepting.clone().relay(socket, sequencer));
            }
        });
        tap
    }

    pub fn hold(&self, filter: Filter) {
        self.held.send_replace(filter);
    }

    pub fn release(&self) {
        self.hold(|_| false);
    }

    /// Closes the current connections, losing what is held.
    pub fn cut(&self) {
        self.cuts.send_replace(());
    }

    /// Every message that has reached the tap, in either direction.
    pub fn seen(&self) -> Vec<Message> {
        self.seen.lock().unwrap().clone()
    }

    pub fn count(&self, filter: Filter) -> usize {
        self.seen.lock().unwrap().iter().filter(|message| filter(message)).count()
    }

    pub async fn sees(&self, count: usize, filter: Filter) {
        until(|| self.count(filter) >= count).await;
    }

    async fn relay(self, mut follower: TcpStream, sequencer: SocketAddr) {
        let mut cuts = self.cuts.subscribe();
        let Ok(mut sequencer) = TcpStream::connect(sequencer).await else { return };
        let ((from_follower, to_follower), (from_sequencer, to_sequencer)) =
            (follower.split(), sequencer.split());
        tokio::select! {
            biased;
            _ = cuts.changed() => {}
            _ = self.pump(from_follower, to_sequencer) => {}
            _ = self.pump(from_sequencer, to_follower) => {}
        }
    }

    async fn pump(
        &self,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
    ) -> std::io::Result<()> {
        loop {
            let bytes = read_frame(&mut from).await?;
            let message = peer::decode(&bytes).unwrap();
            self.seen.lock().unwrap().push(message.clone());
            self.held.subscribe().wait_for(|holds| !holds(&message)).await.unwrap();
            to.write_all(&frame(&bytes)).await?;
        }
    }
}

pub async fn read_frame(from: &mut (impl AsyncRead + Unpin)) -> std::io::Result<Vec<u8>> {
    let mut bytes = vec![0; from.read_u32().await? as usize];
    from.read_exact(&mut bytes).await?;
    Ok(bytes)
}

pub fn frame(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

pub fn is_submit(message: &Message) -> bool {
    matches!(message, Message::Submit(_))
}

pub fn is_entry(message: &Message) -> bool {
    matches!(message, Message::Entry(..))
}

pub fn is_block(message: &Message) -> bool {
    matches!(message, Message::Block { .. })
}

pub fn is_hello(message: &Message) -> bool {
    matches!(message, Message::Hello(_))
}

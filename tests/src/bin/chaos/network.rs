//! A relay on loopback for each pair of nodes, which can stop either direction.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::sleep;

const READ_SIZE: usize = 256 << 10;

/// The way of one node's bytes to another, whichever of them dialled.
#[derive(Clone, Copy, Default)]
struct Way {
    is_cut: bool,
    resets: u32,
}

pub struct Network {
    /// By sender, then by receiver.
    ways: Vec<Vec<watch::Sender<Way>>>,
}

impl Network {
    pub fn new(nodes: usize) -> Self {
        let row = |_| (0..nodes).map(|_| watch::Sender::default()).collect();
        Self { ways: (0..nodes).map(row).collect() }
    }

    /// The address at which `from` reaches `target`, the peer port of `to`.
    pub async fn link(&self, from: usize, to: usize, target: u16, delay: Duration) -> SocketAddr {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.expect("a free port");
        let address = listener.local_addr().expect("it is bound");
        let ways = [self.ways[from][to].subscribe(), self.ways[to][from].subscribe()];
        tokio::spawn(async move {
            loop {
                if let Ok((caller, _)) = listener.accept().await {
                    tokio::spawn(relay(caller, target, ways.clone(), delay));
                }
            }
        });
        address
    }

    /// Holds back all that `from` sends to `to`, even the end of a connection.
    pub fn cut(&self, from: usize, to: usize) {
        self.ways[from][to].send_modify(|way| way.is_cut = true);
    }

    /// What was held back arrives late, or with `reset` is lost together with its connections.
    pub fn heal(&self, reset: bool) {
        for way in self.ways.iter().flatten() {
            way.send_if_modified(|way| {
                way.resets += u32::from(reset && way.is_cut);
                std::mem::take(&mut way.is_cut)
            });
        }
    }
}

async fn relay(mut caller: TcpStream, port: u16, ways: [watch::Receiver<Way>; 2], delay: Duration) {
    let [out, mut back] = ways;
    let Ok(mut callee) = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await else {
        let _ = back.wait_for(|way| !way.is_cut).await;
        return;
    };
    let _ = (caller.set_nodelay(true), callee.set_nodelay(true));
    let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.split(), callee.split());
    let resets = (until_reset(out.clone()), until_reset(back.clone()));
    let (out, back) =
        (pass(from_caller, to_callee, out, delay), pass(from_callee, to_caller, back, delay));
    tokio::select! {
        biased;
        () = resets.0 => {}
        () = resets.1 => {}
        _ = async { tokio::join!(out, back) } => {}
    }
}

async fn until_reset(mut way: watch::Receiver<Way>) {
    let before = way.borrow().resets;
    let _ = way.wait_for(|way| way.resets != before).await;
}

async fn pass(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut way: watch::Receiver<Way>,
    delay: Duration,
) {
    let mut buffer = Vec::with_capacity(READ_SIZE);
    loop {
        buffer.clear();
        let count = from.read_buf(&mut buffer).await.unwrap_or(0);
        if !delay.is_zero() {
            sleep(delay).await;
        }
        let _ = way.wait_for(|way| !way.is_cut).await;
        if count == 0 || to.write_all(&buffer).await.is_err() {
            let _ = to.shutdown().await;
            return;
        }
    }
}

//! A relay between a cache node and its upstream, which can stall or cut some of its connections.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use pgchorus_tests::Node;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

#[derive(Clone, Copy, PartialEq)]
pub enum Flow {
    Open,
    /// Nothing moves on the first connection, which is a cache node's feed.
    FeedHeld,
    /// That connection is closed, and so is every new one.
    FeedCut,
}

pub struct Valve {
    pub address: SocketAddr,
    flow: watch::Sender<Flow>,
    connections: Arc<AtomicU64>,
}

impl Valve {
    /// Each read is held for up to `jitter`, so that connections overtake each other.
    pub async fn to(upstream: &Node, jitter: Duration) -> Self {
        let (target, listener) = (upstream.peer_address(), TcpListener::bind("127.0.0.1:0").await);
        let listener = listener.expect("a free port");
        let (address, flow) =
            (listener.local_addr().expect("an address"), watch::Sender::new(Flow::Open));
        let valve = Self { address, flow: flow.clone(), connections: Arc::default() };
        let connections = valve.connections.clone();
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let is_cut = *flow.borrow() == Flow::FeedCut;
                let (false, Ok(far)) = (is_cut, TcpStream::connect(target).await) else { continue };
                let number = connections.fetch_add(1, Ordering::SeqCst);
                let [(from_near, to_near), (from_far, to_far)] = [near, far].map(|socket| {
                    socket.set_nodelay(true).expect("set TCP_NODELAY");
                    socket.into_split()
                });
                for (from, to) in [(from_near, to_far), (from_far, to_near)] {
                    tokio::spawn(carry(from, to, number, jitter, flow.subscribe()));
                }
            }
        });
        valve
    }

    /// Restarts a cache node with this as its only way upstream.
    pub async fn between(cache: &Node, upstream: &Node, settings: &str) -> Self {
        let valve = Self::to(upstream, Duration::ZERO).await;
        cache.set_upstreams(&[(upstream, valve.address)]);
        cache.reconfigure(settings).await;
        assert_eq!(valve.connections.load(Ordering::SeqCst), 1, "the feed's connection");
        valve
    }

    pub fn set(&self, flow: Flow) {
        self.flow.send_replace(flow);
    }
}

async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    number: u64,
    jitter: Duration,
    mut flow: watch::Receiver<Flow>,
) {
    let (mut buffer, mut rng) = (vec![0; 64 << 10], StdRng::seed_from_u64(number));
    while let Ok(count @ 1..) = from.read(&mut buffer).await {
        if number == 0
            && flow.wait_for(|&it| it != Flow::FeedHeld).await.is_ok_and(|it| *it == Flow::FeedCut)
        {
            return;
        }
        if !jitter.is_zero() && rng.random_bool(0.5) {
            tokio::time::sleep(jitter.mul_f64(rng.random())).await;
        }
        if to.write_all(&buffer[..count]).await.is_err() {
            return;
        }
    }
}

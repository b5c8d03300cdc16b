//! A wide-area link that counts what crosses it, and whose delay can change while it is in use.

use std::net::{SocketAddr, TcpListener as StdListener};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;

use crate::servers::loopback;

const READ_SIZE: usize = 64 << 10;
/// In each direction of a connection. A sender waits beyond that.
const READS_IN_FLIGHT: usize = 4096;

#[derive(Clone, Default)]
pub struct Link(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    round_trip: Duration,
    traffic: Traffic,
}

/// In both directions, without the headers of TCP and IP.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    /// A message is whatever one read from a socket returns.
    pub messages: u64,
    pub bytes: u64,
}

impl Link {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_round_trip(&self, round_trip: Duration) {
        self.state().round_trip = round_trip;
    }

    /// What has crossed since the last call.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.state().traffic)
    }

    /// The address at which the other side reaches `target`.
    pub fn to(&self, target: SocketAddr) -> SocketAddr {
        let listener = StdListener::bind(loopback(0)).expect("a free port");
        let address = listener.local_addr().expect("a listener has an address");
        let listener =
            listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener));
        let (listener, link) = (listener.expect("the listener can be polled"), self.clone());
        tokio::spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                // If the target is down, the caller finds its connection closed.
                let Ok(callee) = TcpStream::connect(target).await else { continue };
                let [(from_caller, to_caller), (from_callee, to_callee)] =
                    [caller, callee].map(|socket| {
                        let _ = socket.set_nodelay(true);
                        socket.into_split()
                    });
                tokio::spawn(link.clone().carry(from_caller, to_callee));
                tokio::spawn(link.clone().carry(from_callee, to_caller));
            }
        });
        address
    }

    async fn carry(self, mut from: OwnedReadHalf, mut to: OwnedWriteHalf) {
        let (sender, mut parcels) = mpsc::channel::<(Instant, Vec<u8>)>(READS_IN_FLIGHT);
        tokio::spawn(async move {
            while let Some((due, bytes)) = parcels.recv().await {
                // A thread's sleep is accurate to microseconds; tokio's rounds up to milliseconds.
                let rest =
                    move || std::thread::sleep(due.saturating_duration_since(Instant::now()));
                if tokio::task::spawn_blocking(rest).await.is_err()
                    || to.write_all(&bytes).await.is_err()
                {
                    return;
                }
            }
        });
        let mut buffer = vec![0; READ_SIZE];
        while let Ok(count @ 1..) = from.read(&mut buffer).await {
            if sender.send((self.admit(count), buffer[..count].to_vec())).await.is_err() {
                return;
            }
        }
    }

    /// Counts a message, and says when it is due at the other end.
    fn admit(&self, bytes: usize) -> Instant {
        let mut state = self.state();
        state.traffic.messages += 1;
        state.traffic.bytes += bytes as u64;
        Instant::now() + state.round_trip / 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_exchange_is_delayed_and_counted_in_both_directions() {
        let (link, listener) = (Link::default(), TcpListener::bind(loopback(0)).await.unwrap());
        let mut near = TcpStream::connect(link.to(listener.local_addr().unwrap())).await.unwrap();
        let (mut far, _) = listener.accept().await.unwrap();
        let (round_trip, started) = (Duration::from_millis(100), Instant::now());
        link.set_round_trip(round_trip);
        near.write_u8(1).await.unwrap();
        assert_eq!(far.read_u8().await.unwrap(), 1);
        far.write_u32(2).await.unwrap();
        assert_eq!(near.read_u32().await.unwrap(), 2);
        assert!(started.elapsed() >= round_trip);
        let Traffic { messages, bytes } = link.take_traffic();
        assert_eq!((messages, bytes), (2, 5));
    }
}

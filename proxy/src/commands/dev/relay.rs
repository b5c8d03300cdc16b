//! Imitates a wide-area link: a relay on loopback that delays every byte by the same time.
//!
//! It uses threads because their sleep is accurate to microseconds; tokio's rounds up to the next
//! millisecond.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

const READ_SIZE: usize = 16 << 10;
/// With `READ_SIZE`, 64 MiB in flight in each direction: 2.6 GB/s at a round trip of 50 ms.
const READS_IN_FLIGHT: usize = 4096;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Bytes and when they are due. No bytes stand for the end of the stream.
type Parcel = (Instant, Vec<u8>);

/// Relays to `target` until the process ends, adding `round_trip`. Returns the address to dial.
pub fn start(target: SocketAddr, round_trip: Duration) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?;
    thread::Builder::new().spawn(move || {
        loop {
            match listener.accept() {
                // If the target is down, the caller sees its connection closed and dials again.
                Ok((caller, _)) => drop(connect(&caller, target, round_trip / 2)),
                Err(_) => thread::sleep(ACCEPT_RETRY),
            }
        }
    })?;
    Ok(address)
}

fn connect(caller: &TcpStream, target: SocketAddr, delay: Duration) -> io::Result<()> {
    let callee = TcpStream::connect(target)?;
    for (from, to) in [(caller, &callee), (&callee, caller)] {
        to.set_nodelay(true)?;
        let (from, to) = (from.try_clone()?, to.try_clone()?);
        let (sender, receiver) = sync_channel(READS_IN_FLIGHT);
        thread::Builder::new().spawn(move || collect(from, delay, &sender))?;
        thread::Builder::new().spawn(move || deliver(&receiver, to))?;
    }
    Ok(())
}

fn collect(mut from: TcpStream, delay: Duration, parcels: &SyncSender<Parcel>) {
    let mut buffer = vec![0; READ_SIZE];
    loop {
        let count = match from.read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            read => read.unwrap_or(0),
        };
        if parcels.send((Instant::now() + delay, buffer[..count].to_vec())).is_err() || count == 0 {
            return;
        }
    }
}

fn deliver(parcels: &Receiver<Parcel>, mut to: TcpStream) {
    for (due, bytes) in parcels {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        if to.write_all(&bytes).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Write);
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND_TRIP: Duration = Duration::from_millis(200);

    fn echo_behind_relay() -> TcpStream {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let relay = start(listener.local_addr().unwrap(), ROUND_TRIP).unwrap();
        thread::spawn(move || {
            let (socket, _) = listener.accept().unwrap();
            io::copy(&mut &socket, &mut &socket).unwrap();
        });
        TcpStream::connect(relay).unwrap()
    }

    #[test]
    fn no_byte_returns_before_the_round_trip() {
        let mut socket = echo_behind_relay();
        let started = Instant::now();
        socket.write_all(b"x").unwrap();
        socket.read_exact(&mut [0]).unwrap();
        assert!(started.elapsed() >= ROUND_TRIP);
    }

    #[test]
    fn a_long_stream_is_in_flight_at_once_and_arrives_whole() {
        let mut socket = echo_behind_relay();
        let sent: Vec<u8> = (0..=250).cycle().take(16 << 20).collect();
        socket.write_all(&sent).unwrap();
        socket.shutdown(Shutdown::Write).unwrap();
        let mut received = Vec::new();
        socket.read_to_end(&mut received).unwrap();
        assert!(received == sent);
    }
}

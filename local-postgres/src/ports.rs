//! Picks loopback ports that nobody else is about to use.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use crate::error::{Error, Result};

/// Below the ports that the kernel gives to outgoing connections, so that none of those can take
/// the port of a server that is restarting.
const CANDIDATES: Range<u16> = 20000..32768;
const ATTEMPTS: usize = 1000;

/// Holding a UDP port claims the TCP port of the same number against other callers, in any
/// process, while leaving it free to be bound.
static CLAIMS: Mutex<Vec<UdpSocket>> = Mutex::new(Vec::new());

/// A free TCP port, which no other caller gets while this process lives.
pub fn free_port() -> Result<u16> {
    free_ports(1)
}

/// The first of `count` free ports in a row.
pub fn free_ports(count: u16) -> Result<u16> {
    for _ in 0..ATTEMPTS {
        let first = rand::random_range(CANDIDATES);
        let claims: Option<Vec<_>> = (first..first.saturating_add(count)).map(claim).collect();
        if let Some(claims) = claims {
            CLAIMS.lock().unwrap_or_else(PoisonError::into_inner).extend(claims);
            return Ok(first);
        }
    }
    Err(Error::NoPort)
}

fn claim(port: u16) -> Option<UdpSocket> {
    let claim = UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok()?;
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok()?;
    Some(claim)
}

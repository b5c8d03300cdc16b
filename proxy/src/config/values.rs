//! Parses single values. An error completes a sentence that starts with the setting's name.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::time::Duration;

use bytesize::ByteSize;

/// Keeps every deadline far from the end of the clock's range.
const MAX_DURATION: Duration = Duration::from_secs(7 * 24 * 60 * 60);

/// A duration with a unit, of up to a week.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= MAX_DURATION => Ok(duration),
        Ok(_) => Err("must be at most 7 days".to_owned()),
        Err(_) => Err(r#"must be a duration with a unit, such as "250ms", "10s" or "5min""#.into()),
    }
}

pub(super) fn parse_timeout(text: &str) -> Result<Duration, String> {
    let timeout = parse_duration(text)?;
    if timeout < Duration::from_millis(1) {
        return Err("must be at least 1ms; no wait is without a limit".to_owned());
    }
    Ok(timeout)
}

pub(super) fn parse_size(text: &str, range: RangeInclusive<u64>) -> Result<u64, String> {
    let has_unit = text.ends_with(|c: char| c.is_ascii_alphabetic());
    let Some(ByteSize(size)) = text.parse().ok().filter(|_| has_unit) else {
        return Err(r#"must be a size with a unit, such as "64MiB" or "2GB""#.to_owned());
    };
    if !range.contains(&size) {
        return Err(format!(
            "must be from {} to {}",
            ByteSize(*range.start()),
            ByteSize(*range.end())
        ));
    }
    Ok(size)
}

/// A node's name, which must also do as a DNS name in its certificate.
pub fn parse_name(text: &str) -> Result<String, String> {
    let valid = text.len() <= 63
        && text.starts_with(|c: char| c.is_ascii_lowercase())
        && !text.ends_with('-')
        && text.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-');
    let rule =
        "must be up to 63 lower-case letters, digits and inner hyphens, starting with a letter";
    if valid { Ok(text.to_owned()) } else { Err(rule.to_owned()) }
}

/// Free text that ends up in messages, such as a cluster's id or a site.
pub(super) fn parse_label(text: &str) -> Result<String, String> {
    let valid = (1..=63).contains(&text.chars().count()) && !text.contains(char::is_control);
    if valid { Ok(text.to_owned()) } else { Err("must be 1 to 63 printable characters".to_owned()) }
}

/// Splits `host:port` or `[IPv6]:port`. The host is returned without brackets.
pub fn split_address(text: &str) -> Result<(&str, u16), String> {
    let split = text.rsplit_once(':').and_then(|(host, port)| {
        let port = port.parse().ok().filter(|port| *port != 0)?;
        match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(host) => host.parse::<Ipv6Addr>().is_ok().then_some((host, port)),
            None => is_host_name(host).then_some((host, port)),
        }
    });
    split.ok_or_else(|| {
        r#"must be a host and a port, such as "10.0.0.1:7432" or "[::1]:7432""#.into()
    })
}

pub(super) fn is_host_name(host: &str) -> bool {
    !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

/// An address to listen on. A host name stands for its first address, IPv4 if it has one.
pub(super) fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    let found = split_address(text)?.to_socket_addrs().ok();
    found
        .and_then(|found| found.min_by_key(SocketAddr::is_ipv6))
        .ok_or_else(|| "names a host that cannot be found; give an IP address".to_owned())
}

/// Whether a host is certainly this machine, without asking DNS.
pub fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

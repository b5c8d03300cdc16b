//! The signals that ask a command to stop.

use futures_util::future::select_all;
use tokio::signal::unix::{SignalKind, signal};

use super::failure::{Failure, OrFail};

/// Catches these signals from now on. The future resolves at the first of them.
pub fn any_of(kinds: &[SignalKind]) -> Result<impl Future<Output = ()> + Send + use<>, Failure> {
    let streams: Result<Vec<_>, _> = kinds.iter().copied().map(signal).collect();
    let mut streams = streams.or_fail("cannot catch signals")?;
    Ok(async move {
        select_all(streams.iter_mut().map(|stream| Box::pin(stream.recv()))).await;
    })
}

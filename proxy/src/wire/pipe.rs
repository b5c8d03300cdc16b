//! One side of a session: a stream with its received and unsent bytes, driven by polling so that
//! no wait loses progress.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use super::frame::Splitter;

/// Size of a read while traffic is light. Buffers shrink to this between requests.
const SMALL_READ: usize = 4 << 10;
/// Size of a read once one has filled its buffer.
const LARGE_READ: usize = 64 << 10;

pub struct Pipe<S> {
    stream: S,
    pub input: Splitter,
    /// Bytes to send. Only those that were [released](Self::release) are written.
    pub output: BytesMut,
    released: usize,
    /// Written bytes may still sit in a TLS buffer.
    unflushed: bool,
    /// A buffer has grown past its size for light traffic.
    grown: bool,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Pipe<S> {
    pub fn new(stream: S) -> Self {
        let (input, output) = Default::default();
        Self { stream, input, output, released: 0, unflushed: false, grown: false }
    }

    /// Lets all output so far be written.
    pub fn release(&mut self) {
        self.released = self.output.len();
        self.grown |= self.released > SMALL_READ;
    }

    /// The output that could still be taken back.
    pub fn unreleased(&self) -> &[u8] {
        self.output.get(self.released..).unwrap_or_default()
    }

    /// Takes back the output that was not released.
    pub fn retract(&mut self) -> BytesMut {
        let retracted = BytesMut::from(self.unreleased());
        self.output.truncate(self.released);
        retracted
    }

    /// Drops all output, for a stream that can take no more.
    pub fn discard(&mut self) {
        self.output.clear();
        (self.released, self.unflushed) = (0, false);
    }

    pub fn has_released(&self) -> bool {
        self.released > 0 || self.unflushed
    }

    /// Returns the memory of buffers that grew and are now empty.
    pub fn shrink(&mut self) {
        if self.grown && self.output.is_empty() && self.input.is_drained() {
            (self.input, self.output, self.grown) = Default::default();
        }
    }

    /// Ready once all released output is written.
    pub fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(bytes @ [_, ..]) = self.output.get(..self.released) {
            let written = ready!(Pin::new(&mut self.stream).poll_write(cx, bytes))?;
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.output.advance(written);
            self.released -= written;
            self.unflushed = true;
        }
        ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
        self.unflushed = false;
        Poll::Ready(Ok(()))
    }

    /// Ready once some bytes were received. The end of the stream is an error.
    pub fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let buffer = self.input.buffer();
        let size = if self.grown { LARGE_READ } else { SMALL_READ };
        if buffer.capacity() - buffer.len() < size / 4 {
            buffer.reserve(size);
        }
        let received = ready!(pin!(self.stream.read_buf(buffer)).poll(cx))?;
        self.grown |= buffer.len() >= SMALL_READ;
        Poll::Ready(if received == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) })
    }

    /// Writes the released output and ends the stream.
    pub async fn close(&mut self) -> io::Result<()> {
        std::future::poll_fn(|cx| self.poll_close(cx)).await
    }

    /// Like [`Self::close`]. The stream can still be read.
    pub fn poll_close(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_write(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

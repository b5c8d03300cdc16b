//! The frame splitter must agree with a plain walk over the whole stream, however that is cut.

#![no_main]

// Included by path, so that the rest of the proxy need not be built.
#[allow(dead_code)]
#[path = "../../proxy/src/wire/frame.rs"]
mod frame;

use bytes::BytesMut;
use frame::{BadLength, HEADER_SIZE, Splitter};

/// The length of the whole frames at the start, and the bad length that follows them, if any.
fn walk(stream: &[u8]) -> (usize, Option<BadLength>) {
    let mut at = 0;
    while let Some(&[_, a, b, c, d]) = stream[at..].first_chunk() {
        let length = i32::from_be_bytes([a, b, c, d]);
        if length < 4 {
            return (at, Some(BadLength(length)));
        }
        if at + 1 + length as usize > stream.len() {
            break;
        }
        at += 1 + length as usize;
    }
    (at, None)
}

/// Takes all that has arrived. A frame's tag chooses in which way.
fn drain(splitter: &mut Splitter, out: &mut BytesMut) -> Result<(), BadLength> {
    out.extend(splitter.take_part());
    while let Some(header) = splitter.peek()? {
        match header.tag % 3 {
            0 => splitter.pass_on(header, out),
            1 => {
                out.extend_from_slice(&splitter.buffer()[..HEADER_SIZE]);
                splitter.start_parts(header);
                out.extend(splitter.take_part());
            }
            _ => {
                let Some(frame) = splitter.take(header) else { break };
                assert_eq!((frame.tag(), frame.body().len()), (header.tag, header.body));
                out.extend_from_slice(frame.bytes());
            }
        }
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&read_size, stream)) = data.split_first() else { return };
    let (mut splitter, mut out) = (Splitter::default(), BytesMut::new());
    let outcome = stream.chunks(usize::from(read_size) + 1).try_for_each(|read| {
        splitter.buffer().extend_from_slice(read);
        drain(&mut splitter, &mut out)
    });
    let (whole, error) = walk(stream);
    assert!(stream.starts_with(&out) && out.len() >= whole);
    assert!(error.is_none() || out.len() == whole);
    assert_eq!(outcome.err(), error);
    assert_eq!(splitter.is_drained(), whole == stream.len());
});

//! However a stream is cut, and whichever way its frames are taken, the same frames come out.

use bytes::BytesMut;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::frame::{BadLength, Frame, HEADER_SIZE, Header, Splitter};

/// The three ways to take a frame.
#[derive(Clone, Copy, Debug)]
enum Way {
    Whole,
    InParts,
    PassedOn,
}

/// Feeds `stream` in reads of the given sizes, and puts together again all that is handed out.
fn relay(stream: &[u8], reads: &[usize], ways: &[Way]) -> (BytesMut, Result<bool, BadLength>) {
    let (mut splitter, mut out, mut rest) = (Splitter::default(), BytesMut::new(), stream);
    let mut ways = ways.iter().cycle();
    for &size in reads.iter().cycle() {
        let (read, later) = rest.split_at(size.min(rest.len()));
        splitter.buffer().extend_from_slice(read);
        rest = later;
        out.extend(splitter.take_part());
        while let Some(header) = match splitter.peek() {
            Ok(header) => header,
            Err(error) => return (out, Err(error)),
        } {
            match ways.next().unwrap() {
                Way::Whole => {
                    let Some(frame) = splitter.take(header) else { break };
                    assert_eq!((frame.tag(), frame.body().len()), (header.tag, header.body));
                    out.extend_from_slice(frame.bytes());
                }
                Way::InParts => {
                    out.extend_from_slice(&splitter.buffer()[..HEADER_SIZE]);
                    splitter.start_parts(header);
                    out.extend(splitter.take_part());
                }
                Way::PassedOn => splitter.pass_on(header, &mut out),
            }
        }
        assert!(
            splitter.buffer().capacity() <= 4 * stream.len() + 64,
            "a claimed length was allocated"
        );
        if rest.is_empty() {
            break;
        }
    }
    (out, Ok(splitter.is_drained()))
}

fn frames() -> impl Strategy<Value = Vec<u8>> {
    let body = prop_oneof![Just(Vec::new()), prop::collection::vec(any::<u8>(), 0..50)];
    let frame =
        (any::<u8>(), body).prop_map(|(tag, body)| Frame::new(tag, &[&body]).bytes().to_vec());
    prop::collection::vec(frame, 0..8).prop_map(|frames| frames.concat())
}

fn reads() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(prop_oneof![1..7usize, 1..200usize], 1..6)
}

fn ways() -> impl Strategy<Value = Vec<Way>> {
    prop::collection::vec(prop::sample::select(vec![Way::Whole, Way::InParts, Way::PassedOn]), 1..5)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn frames_come_out_as_they_went_in(stream in frames(), reads in reads(), ways in ways()) {
        prop_assert_eq!(relay(&stream, &reads, &ways), (stream[..].into(), Ok(true)));
    }

    #[test]
    fn a_bad_length_stops_the_stream_after_the_good_frames(
        good in frames(),
        length in prop_oneof![0..4i32, i32::MIN..0],
        after in frames(),
        reads in reads(),
        ways in ways(),
    ) {
        let stream = [&good[..], b"Q", &length.to_be_bytes(), &after].concat();
        prop_assert_eq!(relay(&stream, &reads, &ways), (good[..].into(), Err(BadLength(length))));
    }

    #[test]
    fn a_truncated_frame_is_noticed_and_never_whole(
        good in frames(),
        length in prop_oneof![30..40i32, 40..=i32::MAX],
        kept in 1..=30usize,
        reads in reads(),
        ways in ways(),
    ) {
        let last = [&b"d"[..], &length.to_be_bytes(), &[0; 25]].concat();
        let stream = [&good, &last[..kept]].concat();
        prop_assert_eq!(relay(&stream, &reads, &[Way::Whole]), (good[..].into(), Ok(false)));
        let (out, drained) = relay(&stream, &reads, &ways);
        prop_assert_eq!(drained, Ok(false));
        prop_assert!(out.len() >= good.len() && stream.starts_with(&out));
    }
}

#[test]
fn a_length_counts_itself_and_not_the_tag() {
    assert_eq!(Frame::new(b'Q', &[b"a", b"\0"]).bytes(), b"Q\0\0\0\x06a\0");
    assert_eq!(Header::parse(b"S\0\0\0\x04"), Ok(Some(Header { tag: b'S', body: 0 })));
    assert_eq!(Header::parse(b"S\0\0\0"), Ok(None));
}

//! The bytes of peer messages, and the decoder on input that no node would send.

use bytes::Bytes;
use pgchorus_protocols::hybrid::{Reign, Seat, Standing};
use pgchorus_protocols::invalidation::{
    Checkpoint, Inv, Note, Order, Report, Settlement, Stamp, Status, View,
};
use pgchorus_protocols::peer::{self, DecodeError, Hello, Message, Payload, Purpose, Refusal};
use pgchorus_protocols::{
    Certified, Digest, Key, MAX_KEYS, Mode, NodeId, Position, Reply, Request, Since, Space, Starts,
    Submission, Ticket, Tip, TxnId, Verdict,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const ID: TxnId = TxnId { node: NodeId(2), run: 3, serial: 4 };
const KEY: Key =
    Key { space: Space(9), value: Some(8), mode: Mode::Exclusive, since: Since::Commit };

fn at(raw: u64) -> Position {
    Position::from_raw(raw)
}

fn submit(keys: Vec<Key>, body: Payload) -> Message {
    Message::Submit(Submission {
        id: ID,
        starts: Starts { begin: at(5), commit: at(6) },
        keys,
        body,
    })
}

fn encode(message: &Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    assert_eq!(peer::encode(message, &mut bytes), Ok(()));
    bytes
}

/// Each message with its bytes after the marker and version. A change here needs a new version.
fn golden() -> Vec<(Message, &'static str)> {
    let hello = Hello {
        cluster: "c".into(),
        fingerprint: [0xee; 16],
        node: NodeId(2),
        name: "n".into(),
        to: NodeId(1),
        tip: Tip { position: at(5), digest: Some(Digest(6)) },
        applied: at(7),
        epoch: 8,
    };
    let read = Key { value: None, mode: Mode::Read, since: Since::Begin, ..KEY };
    let shared = Key { mode: Mode::Shared, since: Since::Never, ..KEY };
    let entry = Certified { position: at(7), id: ID, digest: Digest(6), keys: vec![shared] };
    let reserve = Request::Reserve { ticket: Ticket(1), id: ID, keys: vec![Key::whole(Space(9))] };
    let verdict = |verdict| Message::Reply(Reply::Verdict(ID, verdict));
    let refuse = Message::Refuse;
    let call = |purpose| Message::Call(hello.clone(), purpose);
    let standing = Standing {
        reign: Some(Reign(3)),
        is_leaving: true,
        seat: Some(Seat::from(4)),
        base: at(5),
        end: at(6),
        ..Standing::default()
    };
    let (stamp, tip) = (Stamp { clock: 3, node: NodeId(2) }, hello.tip);
    let starts = Starts { begin: at(5), commit: at(6) };
    let submission = Submission { id: ID, starts, keys: vec![KEY], body: Payload::Blocks };
    let inv = Inv { stamp, age: stamp, seen: Stamp::ZERO, submission };
    let report =
        Report { checkpoint: Checkpoint { stamp: Stamp::ZERO, tip }, held: vec![(stamp, ID)] };
    let settlement = Settlement::of(3, &[&report]).map(|(settlement, _)| settlement);
    let view = View { number: 4, members: vec![(NodeId(2), 9)], start: tip, settlement };
    let order = Order { view: Some(view), seal: false, lease: true, end: at(7) };
    let status = Status {
        seat: 9,
        view: 3,
        report: Some(report),
        hears: vec![NodeId(1)],
        tip,
        is_caught_up: true,
        has_resigned: false,
    };
    vec![
        (
            call(Purpose::Watch),
            "0a 0163 eeeeeeeeeeeeeeeeeeeeeeeeeeeeeeee 02 016e 01 05 0106 07 08 00",
        ),
        (
            call(Purpose::Commit { with_entries: true }),
            "0a 0163 eeeeeeeeeeeeeeeeeeeeeeeeeeeeeeee 02 016e 01 05 0106 07 08 0301",
        ),
        (
            Message::InvalidationCall(hello.clone(), Purpose::Exchange(3)),
            "0e 0163 eeeeeeeeeeeeeeeeeeeeeeeeeeeeeeee 02 016e 01 05 0106 07 08 0503",
        ),
        (Message::Inv(inv), "0f 0302 0302 0000 020304 0506 01 0901080201 01"),
        (Message::Note(Note::Ack(stamp)), "10 00 0302"),
        (Message::Note(Note::Nack { stamp, is_reserved: true }), "10 01 0302 01"),
        (Message::Note(Note::Withdraw(stamp)), "10 02 0302"),
        (Message::Note(Note::Withdrawn(stamp)), "10 03 0302"),
        (Message::Note(Note::Commit { stamp, heard: vec![stamp] }), "10 04 0302 01 0302"),
        (Message::Note(Note::Void(stamp)), "10 05 0302"),
        (
            Message::Status(status.into()),
            "11 09 03 01 0000 050106 01 0302 020304 0101 050106 01 00",
        ),
        (Message::Order(order.into()), "12 01 04 010209 050106 01 03 0000 010302 00 01 07"),
        (Message::Admit { head: at(5), reign: Reign(3) }, "0b 05 03"),
        (Message::Standing(standing), "0c 0103 00 01 0104 00 0506"),
        (Message::Consensus("ab".into()), "0d 026162"),
        (refuse(Refusal::Protocol), "02 08"),
        (refuse(Refusal::MainSite), "02 09"),
        (
            Message::Hello(hello),
            "00 0163 eeeeeeeeeeeeeeeeeeeeeeeeeeeeeeee 02 016e 01 05 0106 07 08",
        ),
        (Message::Welcome { head: at(300) }, "01 ac02"),
        (refuse(Refusal::Version { follower: 2, sequencer: 1 }), "02 00 0201"),
        (
            refuse(Refusal::Cluster { follower: "a".into(), sequencer: "b".into() }),
            "02 01 0161 0162",
        ),
        (refuse(Refusal::StartingData), "02 02"),
        (refuse(Refusal::Membership { name: "n".into(), node: NodeId(2) }), "02 03 016e 02"),
        (refuse(Refusal::NotSequencer), "02 04"),
        (refuse(Refusal::Certificate { name: "n".into() }), "02 05 016e"),
        (refuse(Refusal::Forked { at: at(5) }), "02 06 05"),
        (refuse(Refusal::Purged { follower: at(5), base: at(6) }), "02 07 0506"),
        (Message::Heartbeat { flushed: at(5) }, "03 05"),
        (Message::Errand { data: "ab".into(), is_last: true }, "09 026162 01"),
        (
            submit(vec![KEY], Payload::Inline(vec![Bytes::from("ab")])),
            "04 020304 0506 01 0901080201 00 01026162",
        ),
        (submit(vec![read], Payload::Blocks), "04 020304 0506 01 09000000 01"),
        (Message::Request(Request::Head(Ticket(1))), "05 00 01"),
        (Message::Request(reserve), "05 01 01 020304 01 09000200"),
        (Message::Request(Request::Release(Ticket(1))), "05 02 01"),
        (verdict(Verdict::Committed(at(7))), "06 00 020304 0007"),
        (verdict(Verdict::Lost { winner: at(7) }), "06 00 020304 0107"),
        (verdict(Verdict::Reserved), "06 00 020304 03"),
        (verdict(Verdict::Dropped), "06 00 020304 02"),
        (Message::Reply(Reply::Position(Ticket(1), at(7))), "06 01 0107"),
        (Message::Entry(entry, Payload::Yours), "07 07 020304 06 01 0901080102 02"),
        (Message::Block { id: ID, data: "ab".into(), ends_chunk: true }, "08 020304 026162 01"),
    ]
}

#[test]
fn version_one_has_these_bytes() {
    for (message, expected) in golden() {
        let bytes = encode(&message);
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(hex, format!("c501{}", expected.replace(' ', "")), "{message:?}");
        assert_eq!(peer::decode(&bytes), Ok(message));
    }
}

#[test]
fn a_message_that_is_cut_short_or_runs_on_is_malformed() {
    for (message, _) in golden() {
        let mut bytes = encode(&message);
        for len in 0..bytes.len() {
            assert_eq!(peer::decode(&bytes[..len]), Err(DecodeError::Malformed), "{message:?}");
        }
        bytes.push(0);
        assert_eq!(peer::decode(&bytes), Err(DecodeError::Malformed), "{message:?}");
    }
}

#[test]
fn another_version_is_told_from_another_program() {
    assert_eq!(peer::decode(b"\xc5\x02anything"), Err(DecodeError::Version(2)));
    assert_eq!(peer::decode(b"GET / HTTP/1.1"), Err(DecodeError::Malformed));
}

#[test]
fn claimed_lengths_are_not_believed() {
    let huge = b"\xff\xff\xff\xff\xff\xff\xff\xff\x7f";
    for start in [&b"\x00"[..], b"\x04\x02\x03\x04\x05\x06", b"\x08\x02\x03\x04"] {
        assert_eq!(peer::decode(&[b"\xc5\x01", start, huge].concat()), Err(DecodeError::Malformed));
    }
}

#[test]
fn lists_are_bounded() {
    let chunks = |count| submit(vec![], Payload::Inline(vec![Bytes::new(); count]));
    assert!(peer::decode(&encode(&chunks(peer::MAX_INLINE_CHUNKS))).is_ok());
    assert!(peer::decode(&encode(&chunks(peer::MAX_INLINE_CHUNKS + 1))).is_err());
    assert!(peer::decode(&encode(&submit(vec![KEY; MAX_KEYS + 1], Payload::Blocks))).is_err());
}

#[test]
fn the_most_keys_fit_beside_an_inline_body() {
    let longest = Key { space: Space(u64::MAX), value: Some(u64::MAX), ..KEY };
    let body = Payload::Inline(vec![vec![0; 2 << 20].into()]);
    assert!(encode(&submit(vec![longest; MAX_KEYS], body)).len() <= peer::MAX_MESSAGE);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn whatever_decodes_survives_a_round_trip(
        (message, _) in prop::sample::select(golden()),
        changes in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let mut bytes = encode(&message);
        for (index, byte) in changes {
            *index.get_mut(&mut bytes) = byte;
        }
        if let Ok(decoded) = peer::decode(&bytes) {
            prop_assert_eq!(peer::decode(&encode(&decoded)), Ok(decoded));
        }
    }
}

//! Malformed and truncated input ends its own connection, with a protocol error.

use tokio::io::AsyncWriteExt;

use super::caller::{VERSION_3_0, startup};
use super::{Backend, PASSWORD};
use crate::login::client::{MAX_PASSWORD_SIZE, MAX_STARTUP_SIZE};
use crate::login::startup::{CANCEL_REQUEST, TLS_REQUEST, packet};
use crate::wire::frame::Frame;

#[tokio::test]
async fn bad_input_ends_only_its_own_connection() {
    let door = Backend::start().await.plan().open().await;
    let mut bystander = door.call().await;
    assert_eq!(bystander.log_in("scram", PASSWORD).await, "ok");

    let opening = startup(VERSION_3_0, "clear", b"");
    let answering = |tag: u8, length: usize| {
        [&opening[..], &[tag], &u32::try_from(length).unwrap().to_be_bytes()].concat()
    };
    let malformed = [
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        vec![0; 4],
        vec![0xff; 4],
        packet(&[&[0, 3]]),
        packet(&[&VERSION_3_0, b"user\0clear"]),
        packet(&[&VERSION_3_0, &[b'x'; MAX_STARTUP_SIZE]]),
        packet(&[&CANCEL_REQUEST, &[0; 4]]),
        answering(b'Q', 4),
        answering(b'p', 3),
        answering(b'p', MAX_PASSWORD_SIZE + 5),
        answering(b'p', 0xffff_ffff),
    ];
    for input in malformed {
        let mut caller = door.call().await;
        caller.send(&input).await;
        assert_eq!(caller.refusal().await, "08P01", "{}", input.escape_ascii());
    }

    let whole = [&opening, Frame::new(b'p', &[PASSWORD.as_bytes(), b"\0"]).bytes()].concat();
    for end in 0..whole.len() {
        let mut caller = door.call().await;
        caller.send(&whole[..end]).await;
        caller.stream.shutdown().await.unwrap();
        if end == opening.len() {
            caller.read_until(b'R').await;
        }
        if end == 0 || end == opening.len() {
            assert_eq!(caller.read().await, None, "leaving between messages is no fault");
        } else {
            assert_eq!(caller.refusal().await, "08P01", "cut at {end}");
        }
    }

    let mut caller = door.call().await;
    assert_eq!(caller.request(TLS_REQUEST).await, b'N');
    caller.send(&packet(&[&TLS_REQUEST])).await;
    assert_eq!(caller.refusal().await, "08P01");

    bystander.send(Frame::new(b'Q', &[b"SELECT 6 * 7\0"]).bytes()).await;
    assert!(bystander.read_until(b'D').await.body().ends_with(b"42"));
}

//! Who gets in, in which protocol version, and how many.

use std::time::Duration;

use super::caller::{Caller, VERSION_3_0, field, startup};
use super::{Backend, PASSWORD, eventually};
use crate::login::SPARE_LOGINS;
use crate::login::startup::{CANCEL_REQUEST, packet};
use crate::wire::frame::Frame;

const VERSION_3_2: [u8; 4] = [0, 3, 0, 2];

#[tokio::test]
async fn passwords_are_judged_by_the_server() {
    let backend = Backend::start().await;
    let door = backend.plan().open().await;
    for user in ["scram", "md5", "clear"] {
        assert_eq!(door.verdict(user, PASSWORD).await, "ok", "{user}");
        assert_eq!(door.verdict(user, "wrong").await, "28P01", "{user}");
    }
    assert_eq!(door.verdict("nobody", PASSWORD).await, "28P01");
    assert_eq!(door.verdict("chorus_applier", PASSWORD).await, "28000");

    *backend.refusal.lock().unwrap() = Some("catching up".into());
    assert_eq!(door.verdict("scram", PASSWORD).await, "57P03");
    *backend.refusal.lock().unwrap() = None;
    backend.server.stop().unwrap();
    assert_eq!(door.verdict("scram", PASSWORD).await, "57P03");
}

#[tokio::test]
async fn a_remote_client_must_have_been_challenged() {
    let backend = Backend::start().await;
    let mut plan = backend.plan();
    // These addresses are only told to the gate; every connection is over loopback.
    for (peer, unchallenged) in [
        ("127.0.0.1", "ok"),
        ("::1", "ok"),
        ("::ffff:127.0.0.1", "ok"),
        ("::ffff:192.0.2.7", "28000"),
        ("2001:db8::7", "28000"),
        ("192.0.2.7", "28000"),
    ] {
        plan.peer = peer.parse().unwrap();
        let door = plan.open().await;
        assert_eq!(door.verdict("postgres", "").await, unchallenged, "{peer}");
        for user in ["scram", "md5", "clear"] {
            assert_eq!(door.verdict(user, PASSWORD).await, "ok", "{user} from {peer}");
        }
    }

    let folder = backend.server.socket_dir().display();
    plan.database.postgres =
        format!("host={folder} port={}", backend.server.port()).parse().unwrap();
    let mut caller = plan.open().await.call().await;
    assert_eq!(caller.log_in("scram", PASSWORD).await, "28000");
    assert_eq!(caller.heard.len(), 1, "nothing but the refusal may be sent");
    plan.clients.allow_unchallenged = true;
    assert_eq!(plan.open().await.verdict("scram", "").await, "ok");
}

#[tokio::test]
async fn the_greeting_is_the_servers_own() {
    let backend = Backend::start().await;
    let door = backend.plan().open().await;
    let direct = ([127, 0, 0, 1], backend.server.port()).into();
    let greeting = async |address, version, more: &[u8]| {
        let mut caller = Caller::connect(address).await;
        caller.send(&startup(version, "postgres", more)).await;
        let verdict = caller.authenticate("postgres", "").await;
        let blanked = caller.heard.into_iter().map(|frame| match frame.tag() {
            b'K' => Frame::new(b'K', &[&vec![0; frame.body().len()]]),
            _ => frame,
        });
        (verdict, blanked.collect::<Vec<_>>())
    };
    let cases: &[([u8; 4], &[u8], &str)] = &[
        (VERSION_3_0, b"", "ok"),
        (VERSION_3_2, b"", "ok"),
        ([0, 3, 0x27, 0x0f], b"", "ok"),
        (VERSION_3_0, b"_pq_.unheard_of\0on\0", "ok"),
        (VERSION_3_0, b"client_encoding\0LATIN1\0application_name\0caf\xe9\0", "ok"),
        (VERSION_3_0, b"replication\0off\0", "ok"),
        (VERSION_3_0, b"no_such_setting\0on\0", "42704"),
    ];
    for &(version, more, verdict) in cases {
        let relayed = greeting(door.address, version, more).await;
        assert_eq!(relayed.0, verdict);
        assert_eq!(relayed, greeting(direct, version, more).await);
    }
}

#[tokio::test]
async fn what_follows_a_login_is_left_for_the_session() {
    let door = Backend::start().await.plan().open().await;
    let mut caller = door.call().await;
    let password = Frame::new(b'p', &[PASSWORD.as_bytes(), b"\0"]);
    let query = Frame::new(b'Q', &[b"SELECT 6 * 7\0"]);
    caller
        .send(&[&startup(VERSION_3_0, "clear", b""), password.bytes(), query.bytes()].concat())
        .await;
    assert!(caller.read_until(b'D').await.body().ends_with(b"42"));
}

#[tokio::test]
async fn a_full_node_refuses_logins_and_still_cancels() {
    let backend = Backend::start().await;
    let mut plan = backend.plan();
    plan.limits.max_connections = 1;
    let door = plan.open().await;

    // A login in progress holds no place, and finds the node full when it ends.
    let mut slow = door.call().await;
    slow.send(&startup(VERSION_3_0, "clear", b"")).await;
    slow.read_until(b'R').await;
    let mut first = door.call().await;
    first.send(&startup(VERSION_3_2, "postgres", b"")).await;
    assert_eq!(first.authenticate("postgres", "").await, "ok");
    slow.send(Frame::new(b'p', &[PASSWORD.as_bytes(), b"\0"]).bytes()).await;
    assert_eq!(slow.refusal().await, "53300");
    assert!(field(slow.last(b'E'), b'M').contains("max_connections is 1"));
    assert_eq!(door.verdict("scram", PASSWORD).await, "53300");
    assert_eq!(door.gate.metrics.connections.get(), 1);

    let sleep = b"DO $$ BEGIN RAISE NOTICE 'asleep'; PERFORM pg_sleep(600); END $$\0";
    first.send(Frame::new(b'Q', &[sleep]).bytes()).await;
    first.read_until(b'N').await;
    let mut canceller = door.call().await;
    canceller.send(&packet(&[&CANCEL_REQUEST, first.last(b'K').body()])).await;
    assert_eq!(canceller.read().await, None);
    assert_eq!(field(&first.read_until(b'E').await, b'C'), "57014");

    drop(first);
    eventually(async || door.gate.metrics.connections.get() == 0).await;
    assert_eq!(door.verdict("scram", PASSWORD).await, "ok");
}

#[tokio::test]
async fn logins_are_limited_in_number_and_time() {
    let mut plan = Backend::start().await.plan();
    plan.limits.max_connections = 1;
    let door = plan.open().await;
    let mut silent = Vec::new();
    for _ in 0..=SPARE_LOGINS {
        silent.push(door.call().await);
    }
    eventually(async || door.gate.logins.taken() == 1 + SPARE_LOGINS).await;
    assert_eq!(door.call().await.refusal().await, "53300");
    silent.pop();
    eventually(async || door.gate.logins.taken() == SPARE_LOGINS).await;
    assert_eq!(door.verdict("scram", PASSWORD).await, "ok");

    plan.limits.login_timeout = Duration::from_millis(100);
    let door = plan.open().await;
    let whole = startup(VERSION_3_0, "scram", b"");
    for sent in [0, 6, whole.len()] {
        let mut caller = door.call().await;
        caller.send(&whole[..sent]).await;
        assert_eq!(caller.refusal().await, "57014");
        assert!(field(caller.last(b'E'), b'M').contains("login_timeout"));
    }
}

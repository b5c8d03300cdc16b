//! TLS for clients, and SCRAM bound to it.

use postgres_protocol::authentication::sasl::ChannelBinding;
use rcgen::{PKCS_ECDSA_P256_SHA256, PKCS_ECDSA_P384_SHA384, PKCS_ED25519};
use ring::digest::{SHA256, SHA384, digest};
use tokio::io::AsyncReadExt;

use super::caller::{Caller, PATIENCE, VERSION_3_0, startup};
use super::{Backend, Certificate, Door, PASSWORD, Plan};
use crate::login::startup::{GSS_REQUEST, TLS_REQUEST, packet};
use crate::wire::messages;

const PLAIN: &str = "SCRAM-SHA-256";
const PLUS: &str = "SCRAM-SHA-256-PLUS";

async fn open_with(plan: &mut Plan, certificate: &Certificate) -> Door {
    plan.clients.tls = Some(crate::config::Certificates::new(certificate.identity.clone()));
    plan.open().await
}

#[tokio::test]
async fn tls_is_negotiated_or_direct_and_can_be_required() {
    let mut plan = Backend::start().await.plan();
    let own = Certificate::new(&PKCS_ECDSA_P256_SHA256);
    let mut caller = plan.open().await.call().await;
    assert_eq!(caller.request(GSS_REQUEST).await, b'N');
    assert_eq!(caller.request(TLS_REQUEST).await, b'N');
    assert_eq!(caller.log_in("scram", PASSWORD).await, "ok");
    assert!(plan.open().await.call().await.handshake(&own, &["postgresql"]).await.is_err());

    assert_eq!(open_with(&mut plan, &own).await.verdict("scram", PASSWORD).await, "ok");
    plan.clients.require_tls = true;
    let door = plan.open().await;
    assert_eq!(door.verdict("scram", PASSWORD).await, "28000");
    for user in ["scram", "md5", "clear"] {
        let mut caller = door.call().await;
        assert_eq!(caller.request(GSS_REQUEST).await, b'N');
        assert_eq!(caller.negotiate_tls(&own).await.log_in(user, PASSWORD).await, "ok");
    }

    let direct = async |alpn| door.call().await.handshake(&own, alpn).await;
    let mut caller = direct(&["postgresql"]).await.unwrap();
    assert_eq!(caller.request(TLS_REQUEST).await, b'N');
    assert_eq!(caller.log_in("scram", PASSWORD).await, "ok");
    assert_eq!(direct(&[]).await.unwrap().refusal().await, "08P01");
    assert!(direct(&["h2"]).await.is_err());

    // Plaintext that follows the request must not pass for the start of the encrypted stream.
    let mut caller = door.call().await;
    caller.send(&[packet(&[&TLS_REQUEST]), startup(VERSION_3_0, "postgres", b"")].concat()).await;
    let mut reply = Vec::new();
    let _ = tokio::time::timeout(PATIENCE, caller.stream.read_to_end(&mut reply)).await.unwrap();
    assert!(
        matches!(reply[..], [b'S'] | [b'S', 0x15, ..]),
        "only a TLS alert may follow: {reply:?}"
    );
}

#[tokio::test]
async fn scram_is_bound_to_the_nodes_certificate() {
    let mut plan = Backend::start().await.plan();
    let bound = |hash: &[u8]| ChannelBinding::tls_server_end_point(hash.to_vec());
    let verdict = async |door: &Door, own: &Certificate, mechanism, binding| {
        let mut caller = door.call().await.negotiate_tls(own).await;
        caller.scram = Some((mechanism, binding));
        caller.log_in("scram", PASSWORD).await
    };
    for (algorithm, hash) in
        [(&PKCS_ECDSA_P256_SHA256, &SHA256), (&PKCS_ECDSA_P384_SHA384, &SHA384)]
    {
        let own = Certificate::new(algorithm);
        let door = open_with(&mut plan, &own).await;
        let hash = digest(hash, &own.der);
        assert_eq!(verdict(&door, &own, PLUS, bound(hash.as_ref())).await, "ok");
        assert_eq!(verdict(&door, &own, PLUS, bound(&[7; 32])).await, "28000");
        assert_eq!(verdict(&door, &own, PLAIN, ChannelBinding::unsupported()).await, "ok");
        assert_eq!(verdict(&door, &own, PLAIN, ChannelBinding::unrequested()).await, "28000");
        assert_eq!(verdict(&door, &own, PLAIN, bound(hash.as_ref())).await, "08P01");
        assert_eq!(verdict(&door, &own, PLUS, ChannelBinding::unsupported()).await, "08P01");
    }

    let own = Certificate::new(&PKCS_ED25519);
    let door = open_with(&mut plan, &own).await;
    assert_eq!(verdict(&door, &own, PLAIN, ChannelBinding::unrequested()).await, "ok");
    assert_eq!(verdict(&door, &own, PLUS, bound(&[7; 32])).await, "08P01");
}

/// The salt and iteration count that a client was challenged with.
fn salting(caller: &Caller) -> &str {
    str::from_utf8(caller.last(b'R').body()).unwrap().split_once(",s=").unwrap().1
}

#[tokio::test]
async fn a_bridged_refusal_is_the_servers_own() {
    let backend = Backend::start().await;
    let own = Certificate::new(&PKCS_ECDSA_P256_SHA256);
    let door = open_with(&mut backend.plan(), &own).await;
    let verifier = crate::login::Host::verifier(&*backend, "scram").await.unwrap();
    for (user, password) in [
        ("scram", "wrong"),
        ("scram", verifier.as_str()),
        ("expired", PASSWORD),
        ("passwordless", ""),
        ("nobody", PASSWORD),
    ] {
        let mut bridged = door.call().await.negotiate_tls(&own).await;
        let mut direct = Caller::connect(([127, 0, 0, 1], backend.server.port()).into()).await;
        assert_eq!(bridged.log_in(user, password).await, "28P01", "{user}");
        assert_eq!(direct.log_in(user, password).await, "28P01", "{user}");
        assert_eq!(bridged.last(b'E'), direct.last(b'E'), "{user}");
        assert_eq!(salting(&bridged), salting(&direct), "{user}");
    }
}

#[tokio::test]
async fn malformed_scram_is_a_protocol_error() {
    let own = Certificate::new(&PKCS_ECDSA_P256_SHA256);
    let door = open_with(&mut Backend::start().await.plan(), &own).await;
    let begin = async |first: &str| {
        let mut caller = door.call().await.negotiate_tls(&own).await;
        caller.send(&startup(VERSION_3_0, "scram", b"")).await;
        caller.read_until(b'R').await;
        caller.send(messages::sasl_initial_response(PLAIN, first.as_bytes()).bytes()).await;
        caller
    };
    for first in
        ["", "n,,", "n,,n=", "x,,n=,r=1", "n,a=other,n=,r=1", "n,,m=1,n=,r=1", "n,,n=,r=\n"]
    {
        assert_eq!(begin(first).await.refusal().await, "08P01", "{first}");
    }
    let proof = format!("{}=", "A".repeat(43));
    for (last, expected) in [
        ("", "08P01"),
        ("c=biws,NONCE", "08P01"),
        ("c=biws,NONCE,p=AAAA", "08P01"),
        ("c=biws,r=1,p=PROOF", "08P01"),
        ("NONCE,c=biws,p=PROOF", "08P01"),
        ("c=biws,NONCE,p=PROOF", "28P01"),
    ] {
        let mut caller = begin("n,,n=,r=1").await;
        let challenge = caller.read_until(b'R').await;
        let nonce = str::from_utf8(&challenge.body()[4..]).unwrap().split(',').next().unwrap();
        let message = last.replace("PROOF", &proof).replace("NONCE", nonce);
        caller.send(messages::sasl_response(message.as_bytes()).bytes()).await;
        assert_eq!(caller.refusal().await, expected, "{last}");
    }
}

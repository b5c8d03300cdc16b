//! Mutual TLS on peer links.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use pgchorus::cluster::{ClusterError, Outcome};
use pgchorus::config::{Certificates, PeerTls};
use protocols::peer::Refusal;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use crate::nodes::{FINGERPRINT, Plan, at, chunks, committed, entries, filler, send, write};
use crate::refusals::refusal_of;

struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    dir: PathBuf,
}

impl Authority {
    fn new(plan: &Plan, name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let dir = plan.dir.path().join(name);
        fs::create_dir(&dir).unwrap();
        fs::write(dir.join("ca.pem"), issuer.pem()).unwrap();
        Self { issuer, dir }
    }

    fn issue(&self, name: &str) -> PeerTls {
        let pair = KeyPair::generate().unwrap();
        let params = CertificateParams::new([name.to_owned()]).unwrap();
        let [cert, key] = ["pem", "key"].map(|kind| self.dir.join(format!("{name}.{kind}")));
        fs::write(&cert, params.signed_by(&pair, &self.issuer).unwrap().pem()).unwrap();
        fs::write(&key, pair.serialize_pem()).unwrap();
        PeerTls { ca: self.dir.join("ca.pem"), cert, key }
    }
}

fn secured(size: u16) -> (Plan, Authority) {
    let mut plan = Plan::new(size);
    let authority = Authority::new(&plan, "ours");
    for config in &mut plan.configs {
        config.peers.tls = Some(Certificates::new(authority.issue(&config.node.name)));
    }
    (plan, authority)
}

#[tokio::test(flavor = "multi_thread")]
async fn small_and_large_commits_cross_encrypted_links() {
    let (plan, _) = secured(3);
    let [_sequencer, writer, reader] = plan.start_all().await;
    let large = [filler(1, 3 << 20)];
    assert_eq!(write(&writer, 1, 0).await, committed(1));
    assert_eq!(send(&writer, &large).await, committed(2));
    assert!(chunks(&entries(&reader, 0, 2).await[1]).await == large);
}

#[tokio::test]
async fn a_follower_with_another_nodes_certificate_is_refused() {
    let (mut plan, _) = secured(3);
    plan.configs[1].peers.tls = plan.configs[2].peers.tls.clone();
    let _sequencer = plan.start(0, 0).await;
    let refusal = refusal_of(&plan.configs[1], FINGERPRINT, 0).await;
    assert_eq!(refusal, Refusal::Certificate { name: "n2".into() });
}

/// Checks that the second node gets nothing from the first, and nothing into it.
async fn check_no_link(plan: Plan) {
    plan.configs[1].limits.update(|it| it.commit_timeout = Duration::from_secs(1));
    let [sequencer, follower] = plan.start_all().await;
    assert_eq!(write(&sequencer, 1, 0).await, committed(1));
    assert_eq!(write(&follower, 2, 0).await, Outcome::Unreachable);
    assert_eq!((follower.received(), sequencer.received()), (at(0), at(1)));
}

#[tokio::test]
async fn a_follower_signed_by_another_authority_gets_no_link() {
    let (mut plan, ours) = secured(2);
    let foreign = Authority::new(&plan, "theirs").issue("n2");
    plan.configs[1].peers.tls =
        Some(Certificates::new(PeerTls { ca: ours.dir.join("ca.pem"), ..foreign }));
    check_no_link(plan).await;
}

#[tokio::test]
async fn a_sequencer_with_another_nodes_certificate_gets_no_link() {
    let (mut plan, ours) = secured(2);
    plan.configs[0].peers.tls = Some(Certificates::new(ours.issue("n3")));
    check_no_link(plan).await;
}

#[tokio::test]
async fn neither_end_falls_back_to_plaintext() {
    for plain in 0..2 {
        let (mut plan, _) = secured(2);
        plan.configs[plain].peers.tls = None;
        check_no_link(plan).await;
    }
}

#[tokio::test]
async fn an_unreadable_key_is_a_configuration_error() {
    let (plan, _) = secured(1);
    fs::remove_file(plan.configs[0].peers.tls.as_ref().unwrap().files().key).unwrap();
    let error = plan.start_error(0, 0).await;
    assert!(matches!(&error, ClusterError::Configuration(text) if text.contains("n1.key")));
    assert!(error.is_configuration());
}

//! TLS configurations for clients, the database and peers, built from PEM files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{self, ClientConfig, CommonState, RootCertStore, ServerConfig};

/// The ALPN name of PostgreSQL's protocol.
pub const POSTGRES_ALPN: &[u8] = b"postgresql";

/// The ALPN name of the peer protocol, so that a peer link never completes with another service.
const PEER_ALPN: &[u8] = b"pgchorus-peer";

/// A certificate or key that cannot be used. It never quotes a file's contents.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {}: {cause}; {remedy}", path.display())]
pub struct TlsError {
    path: PathBuf,
    cause: String,
    remedy: &'static str,
}

impl TlsError {
    fn new(path: &Path, cause: impl ToString, remedy: &'static str) -> Self {
        Self { path: path.to_owned(), cause: cause.to_string(), remedy }
    }

    fn pem(path: &Path, error: pem::Error, remedy: &'static str) -> Self {
        match error {
            pem::Error::Io(error) => Self::new(path, error, "check the path and its permissions"),
            pem::Error::NoItemsFound => Self::new(path, "it holds nothing of that kind", remedy),
            // The parser's other errors quote lines, which may be part of a key.
            _ => Self::new(path, "it is not well-formed PEM", remedy),
        }
    }
}

const WANT_CERTIFICATES: &str = "give a file of X.509 certificates in PEM form";
const WANT_KEY: &str = "give the certificate's own private key, unencrypted, in PEM form";

/// Reads a chain of at least one certificate, the holder's own first.
fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .and_then(|chain| if chain.is_empty() { Err(pem::Error::NoItemsFound) } else { Ok(chain) })
        .map_err(|error| TlsError::pem(path, error, WANT_CERTIFICATES))
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsError> {
    PrivateKeyDer::from_pem_file(path).map_err(|error| TlsError::pem(path, error, WANT_KEY))
}

fn roots(path: &Path) -> Result<RootCertStore, TlsError> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots.add(certificate).map_err(|error| TlsError::new(path, error, WANT_CERTIFICATES))?;
    }
    Ok(roots)
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange; docs/security.md says so")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// What a node presents to its clients.
#[derive(Clone)]
pub struct Clients {
    pub acceptor: tokio_rustls::TlsAcceptor,
    /// The node's own, for channel binding.
    pub certificate: Option<Arc<CertificateDer<'static>>>,
}

pub fn for_clients(cert: &Path, key: &Path) -> Result<Clients, TlsError> {
    let (chain, private) = (certificates(cert)?, private_key(key)?);
    let certificate = chain.first().cloned().map(Arc::new);
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private))
        .map_err(|error| TlsError::new(key, error, WANT_KEY))?;
    config.alpn_protocols = vec![POSTGRES_ALPN.to_vec()];
    // Like PostgreSQL, resume no sessions: some drivers mistake a ticket for a reply.
    config.send_tls13_tickets = 0;
    config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
    Ok(Clients { acceptor: Arc::new(config).into(), certificate })
}

/// Checks the database's certificate against `ca` and its host name, like libpq's `verify-full`.
pub fn for_database(ca: &Path) -> Result<ClientConfig, TlsError> {
    let roots = roots(ca)?;
    let mut config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| TlsError::new(ca, error, WANT_CERTIFICATES))?
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![POSTGRES_ALPN.to_vec()];
    config.resumption = rustls::client::Resumption::disabled();
    Ok(config)
}

/// Both ends of mutual TLS between nodes.
#[derive(Clone)]
pub struct Peers {
    /// Accepts any certificate that the cluster's authority signed: follow with [`PeerCertificate`].
    pub acceptor: tokio_rustls::TlsAcceptor,
    /// Dial with [`node_name`], which the other end's certificate must carry.
    pub connector: tokio_rustls::TlsConnector,
}

/// Mutual TLS 1.3 under the cluster's own authority.
pub fn for_peers(ca: &Path, cert: &Path, key: &Path) -> Result<Peers, TlsError> {
    let (roots, verifier) = (roots(ca)?, peer_verifier(ca)?);
    let (chain, private) = (certificates(cert)?, private_key(key)?);
    let bad_key = |error| TlsError::new(key, error, WANT_KEY);

    let mut server = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(bad_key)?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain.clone(), private.clone_key())
        .map_err(bad_key)?;
    server.alpn_protocols = vec![PEER_ALPN.to_vec()];
    // Without resumption, every link checks the certificates' dates again.
    server.send_tls13_tickets = 0;

    let mut client = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(bad_key)?
        .with_root_certificates(roots)
        .with_client_auth_cert(chain, private)
        .map_err(bad_key)?;
    client.alpn_protocols = vec![PEER_ALPN.to_vec()];

    Ok(Peers { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
}

/// A node's name as its certificate carries it; `None` if it is no DNS name.
pub fn node_name(name: &str) -> Option<ServerName<'static>> {
    ServerName::try_from(name.to_owned()).ok().filter(|name| matches!(name, ServerName::DnsName(_)))
}

/// Checks that peers who trust `ca` would take the holder of `cert` for the node called `name`.
pub fn check_peer(ca: &Path, cert: &Path, name: &str) -> Result<(), TlsError> {
    let remedy = "give this node's own certificate, signed by an authority in tls_ca";
    let chain = certificates(cert)?;
    let own = PeerCertificate(chain.first().cloned());
    let Some(leaf) = own.0.as_ref().filter(|_| own.names(name)) else {
        return Err(TlsError::new(cert, format!("it does not name {name}"), remedy));
    };
    let verdict = peer_verifier(ca)?.verify_client_cert(leaf, &chain[1..], UnixTime::now());
    verdict.map(drop).map_err(|error| TlsError::new(cert, error, remedy))
}

fn peer_verifier(ca: &Path) -> Result<Arc<dyn ClientCertVerifier>, TlsError> {
    let builder = WebPkiClientVerifier::builder_with_provider(Arc::new(roots(ca)?), provider());
    builder.build().map_err(|error| TlsError::new(ca, error, WANT_CERTIFICATES))
}

/// What the other end of an established link presented, kept until it has said who it is.
pub struct PeerCertificate(Option<CertificateDer<'static>>);

impl PeerCertificate {
    pub fn of(link: &CommonState) -> Self {
        Self(link.peer_certificates().and_then(<[_]>::first).cloned())
    }

    pub fn names(&self, node: &str) -> bool {
        let (Some(own), Some(name)) = (&self.0, node_name(node)) else { return false };
        ParsedCertificate::try_from(own).and_then(|own| verify_server_name(&own, &name)).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
    use tempfile::TempDir;

    use super::*;

    struct Authority {
        issuer: CertifiedIssuer<'static, KeyPair>,
        folder: TempDir,
    }

    impl Authority {
        fn new() -> Self {
            let mut params = CertificateParams::default();
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap());
            Self { issuer: issuer.unwrap(), folder: TempDir::new().unwrap() }
        }

        fn write(&self, name: &str, contents: &str) -> PathBuf {
            let path = self.folder.path().join(name);
            std::fs::write(&path, contents).unwrap();
            path
        }

        fn issue(&self, name: &str) -> (PathBuf, PathBuf) {
            let key = KeyPair::generate().unwrap();
            let params = CertificateParams::new([name.to_owned()]).unwrap();
            let cert = params.signed_by(&key, &self.issuer).unwrap().pem();
            let key = self.write(&format!("{name}.key"), &key.serialize_pem());
            (self.write(&format!("{name}.crt"), &cert), key)
        }

        fn node(&self, name: &str, trusted: &Self) -> Peers {
            let (cert, key) = self.issue(name);
            for_peers(&trusted.write("ca.crt", &trusted.issuer.pem()), &cert, &key).unwrap()
        }
    }

    /// Which of n1 and n2 `to` takes its caller for; `None` if either end refuses the link.
    async fn caller(from: &Peers, to: &Peers, dialled: &str) -> Option<&'static str> {
        let (near, far) = tokio::io::duplex(1 << 16);
        let dial = from.connector.connect(node_name(dialled).unwrap(), near);
        let (_near, far) = tokio::try_join!(dial, to.acceptor.accept(far)).ok()?;
        ["n1", "n2"].into_iter().find(|name| PeerCertificate::of(far.get_ref().1).names(name))
    }

    #[tokio::test]
    async fn peers_prove_their_cluster_and_their_name() {
        let (ours, theirs) = (Authority::new(), Authority::new());
        let (n1, n2) = (ours.node("n1", &ours), ours.node("n2", &ours));
        let stranger = theirs.node("n2", &ours);
        assert_eq!(caller(&n2, &n1, "n1").await, Some("n2"));
        assert_eq!(caller(&n1, &n2, "n2").await, Some("n1"));
        assert_eq!(caller(&n1, &n2, "n3").await, None);
        assert_eq!(caller(&stranger, &n1, "n1").await, None);
        assert_eq!(caller(&n1, &stranger, "n2").await, None);
    }

    #[test]
    fn errors_name_the_file_and_quote_none_of_it() {
        let authority = Authority::new();
        let ((cert, key), (_, other_key)) = (authority.issue("n1"), authority.issue("n2"));
        let pem = std::fs::read_to_string(&key).unwrap();
        let secret = pem.lines().nth(1).unwrap();
        let joined = authority.write("joined.key", &pem.replacen('\n', "", 1));
        for bad in [&cert, &other_key, &joined, &authority.folder.path().join("missing.key")] {
            let error = for_clients(&cert, bad).err().unwrap().to_string();
            assert!(error.contains(bad.to_str().unwrap()) && !error.contains(secret), "{error}");
        }
        assert!(for_database(&key).is_err());
    }
}

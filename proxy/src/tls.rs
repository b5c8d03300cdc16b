//! TLS configurations for clients, the database and peers, built from PEM files.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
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
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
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
pub fn for_clients(cert: &Path, key: &Path) -> Result<ServerConfig, TlsError> {
    let (chain, private) = (certificates(cert)?, private_key(key)?);
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private))
        .map_err(|error| TlsError::new(key, error, WANT_KEY))?;
    config.alpn_protocols = vec![POSTGRES_ALPN.to_vec()];
    // Like PostgreSQL, resume no sessions: some drivers mistake a ticket for a reply.
    config.send_tls13_tickets = 0;
    config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
    Ok(config)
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
    /// Accepts any certificate that the cluster's authority signed: follow with [`is_node`].
    pub acceptor: tokio_rustls::TlsAcceptor,
    /// Dial with [`node_name`], which the other end's certificate must carry.
    pub connector: tokio_rustls::TlsConnector,
}

/// Mutual TLS 1.3 under the cluster's own authority.
pub fn for_peers(ca: &Path, cert: &Path, key: &Path) -> Result<Peers, TlsError> {
    let roots = Arc::new(roots(ca)?);
    let (chain, private) = (certificates(cert)?, private_key(key)?);
    let bad_key = |error| TlsError::new(key, error, WANT_KEY);
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider())
        .build()
        .map_err(|error| TlsError::new(ca, error, WANT_CERTIFICATES))?;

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

/// Whether the other end of an established link holds the certificate of the node called `name`.
pub fn is_node(link: &CommonState, name: &str) -> bool {
    let (Some([own, ..]), Some(name)) = (link.peer_certificates(), node_name(name)) else {
        return false;
    };
    ParsedCertificate::try_from(own).and_then(|own| verify_server_name(&own, &name)).is_ok()
}

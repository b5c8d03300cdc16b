//! The PEM files that a configuration names, and what was last read from them.

use std::fmt::{self, Debug};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use tokio_rustls::rustls::ClientConfig;

use super::Live;
use crate::tls::{self, TlsError};

/// The files for one use of TLS.
pub trait Files: Clone + Debug {
    type Loaded: Clone;

    fn read(&self) -> Result<Self::Loaded, TlsError>;
}

/// A certificate chain and its private key, to present to clients.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// Mutual TLS between nodes. A node's certificate has its name as a DNS name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerTls {
    pub ca: PathBuf,
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// TLS to the server, whose certificate must be signed by `ca` and name its host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DatabaseTls {
    pub ca: PathBuf,
}

impl Files for Identity {
    type Loaded = tls::Clients;

    fn read(&self) -> Result<Self::Loaded, TlsError> {
        tls::for_clients(&self.cert, &self.key)
    }
}

impl Files for PeerTls {
    type Loaded = tls::Peers;

    fn read(&self) -> Result<Self::Loaded, TlsError> {
        tls::for_peers(&self.ca, &self.cert, &self.key)
    }
}

impl Files for DatabaseTls {
    type Loaded = Arc<ClientConfig>;

    fn read(&self) -> Result<Self::Loaded, TlsError> {
        tls::for_database(&self.ca).map(Arc::new)
    }
}

/// The files are read at their first use and at a reload, never in between: a renewal that has
/// replaced a certificate but not yet its key does no harm. Clones share what was read.
#[derive(Clone)]
pub struct Certificates<F: Files> {
    files: Live<F>,
    loaded: Arc<OnceLock<Live<F::Loaded>>>,
}

impl<F: Files> Certificates<F> {
    pub fn new(files: F) -> Self {
        Self { files: Live::new(files), loaded: Arc::default() }
    }

    pub fn files(&self) -> F {
        self.files.get()
    }

    pub fn load(&self) -> Result<Live<F::Loaded>, TlsError> {
        if let Some(loaded) = self.loaded.get() {
            return Ok(loaded.clone());
        }
        let read = self.files().read()?;
        Ok(self.loaded.get_or_init(|| Live::new(read)).clone())
    }

    /// Reads the files of `fresh`. Calling the result puts them in the place of these.
    pub(super) fn prepare(&self, fresh: &Self) -> Result<impl FnOnce() + use<'_, F>, TlsError> {
        let files = fresh.files();
        let read = files.read()?;
        Ok(move || {
            self.files.set(files);
            self.loaded.get_or_init(|| Live::new(read.clone())).set(read);
        })
    }
}

impl<F: Files> Debug for Certificates<F> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.files().fmt(formatter)
    }
}

//! A gate in front of a real server, spoken to byte by byte.

mod admission;
mod bad_input;
mod caller;
mod encryption;

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use local_postgres::Server;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio_postgres::NoTls;

use self::caller::Caller;
use super::{Gate, Host, Stream};
use crate::config::{Clients, Database, Identity, Limits, Live};
use crate::metrics::Metrics;

const PASSWORD: &str = "open sesame";

/// Each role is named after the way it logs in.
const RULES: &str = "
    local all all                   trust
    host  all postgres 127.0.0.1/32 trust
    host  all clear    127.0.0.1/32 password
    host  all md5      127.0.0.1/32 md5
    host  all all      127.0.0.1/32 scram-sha-256";

/// A server, and what a node would know about it.
struct Backend {
    server: Server,
    admin: tokio_postgres::Client,
    refusal: Mutex<Option<String>>,
}

impl Host for Backend {
    fn refusal(&self) -> Option<String> {
        self.refusal.lock().unwrap().clone()
    }

    async fn verifier(&self, role: &str) -> Option<String> {
        let sql = "SELECT rolpassword FROM pg_authid WHERE rolname = $1";
        self.admin.query_opt(sql, &[&role]).await.unwrap()?.get(0)
    }
}

impl Backend {
    async fn start() -> Arc<Self> {
        let server = Server::scratch().unwrap();
        server.stop().unwrap();
        server.write_file("pg_hba.conf", RULES).unwrap();
        server.start().unwrap();
        let (admin, link) = tokio_postgres::connect(&server.dsn("app"), NoTls).await.unwrap();
        tokio::spawn(link);
        let roles = format!(
            "CREATE USER scram PASSWORD '{PASSWORD}';
             CREATE USER clear PASSWORD '{PASSWORD}';
             CREATE USER expired PASSWORD '{PASSWORD}' VALID UNTIL '2001-01-01';
             CREATE USER passwordless;
             SET password_encryption = md5;
             CREATE USER md5 PASSWORD '{PASSWORD}'"
        );
        admin.batch_execute(&roles).await.unwrap();
        Arc::new(Self { server, admin, refusal: Mutex::default() })
    }

    fn plan(self: &Arc<Self>) -> Plan {
        let postgres = self.server.dsn("app").parse().unwrap();
        Plan {
            backend: self.clone(),
            database: Database { postgres, name: "app".into(), tls: None },
            clients: Clients::default(),
            limits: Limits::default(),
            peer: [127, 0, 0, 1].into(),
        }
    }
}

/// A gate's settings.
struct Plan {
    backend: Arc<Backend>,
    database: Database,
    clients: Clients,
    limits: Limits,
    /// The address that the gate is told its clients have.
    peer: IpAddr,
}

impl Plan {
    /// Serves on a free port, joining admitted clients to their backends.
    async fn open(&self) -> Door {
        let metrics = Metrics::new().unwrap();
        let limits = Live::new(self.limits);
        let gate = Gate::from_parts(Some(&self.database), &self.clients, &limits, metrics);
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let door = Door { gate: Arc::new(gate.unwrap()), address: listener.local_addr().unwrap() };
        let (gate, backend, peer) = (door.gate.clone(), self.backend.clone(), self.peer);
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let (gate, backend) = (gate.clone(), backend.clone());
                tokio::spawn(async move {
                    let mut both = gate.admit_from(peer, Stream::Tcp(socket), &*backend).await?;
                    tokio::io::copy_bidirectional(&mut both.client, &mut both.server).await.ok()
                });
            }
        });
        door
    }
}

struct Door {
    gate: Arc<Gate>,
    address: SocketAddr,
}

impl Door {
    async fn call(&self) -> Caller {
        Caller::connect(self.address).await
    }

    /// `ok`, or the SQLSTATE of the refusal.
    async fn verdict(&self, user: &str, password: &str) -> String {
        self.call().await.log_in(user, password).await
    }
}

/// A self-signed certificate for `localhost`, on disk.
struct Certificate {
    identity: Identity,
    der: Vec<u8>,
    _folder: TempDir,
}

impl Certificate {
    fn new(algorithm: &'static rcgen::SignatureAlgorithm) -> Self {
        let key = rcgen::KeyPair::generate_for(algorithm).unwrap();
        let params = rcgen::CertificateParams::new(["localhost".to_owned()]).unwrap();
        let certificate = params.self_signed(&key).unwrap();
        let folder = TempDir::new().unwrap();
        let identity = Identity { cert: folder.path().join("crt"), key: folder.path().join("key") };
        std::fs::write(&identity.cert, certificate.pem()).unwrap();
        std::fs::write(&identity.key, key.serialize_pem()).unwrap();
        Self { identity, der: certificate.der().to_vec(), _folder: folder }
    }
}

async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let polling = async {
        while !holds().await {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(caller::PATIENCE, polling).await.expect("the condition never held");
}

//! Runs the programs in `tests/drivers`, and what `tests/drivers/install` provides for them.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use tokio::process::Command;

/// A file in `tests/drivers`.
pub fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("drivers").join(name)
}

/// A program such as `bin/java`, `bin/chromium` or `venv/bin/python`, which is installed if need be.
pub fn installed(program: &str) -> Command {
    static HOME: LazyLock<PathBuf> = LazyLock::new(|| {
        let status = std::process::Command::new(source("install")).status();
        assert!(status.expect("the installer runs").success(), "the drivers cannot be installed");
        source("../../target/drivers")
    });
    Command::new(HOME.join(program))
}

/// A self-signed certificate for `localhost`, which is its own authority.
pub struct Certificate {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl Certificate {
    /// Writes `NAME.crt` and `NAME.key`.
    pub fn create(folder: &Path, name: &str) -> Self {
        let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).expect("a key");
        let (cert, key) = (folder.join(format!("{name}.crt")), folder.join(format!("{name}.key")));
        fs::write(&cert, made.cert.pem()).expect("the folder is writable");
        fs::write(&key, made.signing_key.serialize_pem()).expect("the folder is writable");
        Self { cert, key }
    }

    /// The settings that make a node present it to clients.
    pub fn for_clients(&self) -> String {
        format!("clients.tls_cert = {:?}\nclients.tls_key = {:?}\n", self.cert, self.key)
    }
}

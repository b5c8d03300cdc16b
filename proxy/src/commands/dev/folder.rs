//! The folder in which a `dev` cluster lives, and what it remembers between runs.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::commands::failure::{Failure, OrFail};

const SHAPE_FILE: &str = "dev.json";
const SHAPE_FORMAT: u32 = 1;
/// Present exactly while the cluster serves; other programs wait for it.
const MANIFEST_FILE: &str = "cluster.json";

/// What a cluster was last started with.
#[derive(Serialize, Deserialize)]
pub struct Shape {
    pub cluster: String,
    /// The number of nodes in each site.
    pub sites: Vec<u16>,
    #[serde(default)]
    pub cache_nodes: u16,
    pub protocol: crate::config::Protocol,
    pub port: u16,
    pub wan_rtt: std::time::Duration,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

/// A folder that no other `dev` is using.
pub struct Folder {
    pub path: PathBuf,
    _lock: File,
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        let unusable = |error: io::Error| {
            Failure::Usage(format!("cannot use {}: {error}; choose another --dir", path.display()))
        };
        fs::create_dir_all(path).map_err(unusable)?;
        let lock = File::open(path).map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                unusable(io::Error::other("another `dev` is running in it"))
            }
            TryLockError::Error(error) => unusable(error),
        })?;
        let folder = Self { path: std::path::absolute(path).map_err(unusable)?, _lock: lock };
        if folder.path.to_str().is_none() {
            return Err(unusable(io::Error::other("its name is not UTF-8")));
        }
        folder.withdraw_manifest();
        Ok(folder)
    }

    /// The shape of the cluster that lives here, if one does.
    pub fn shape(&self) -> Result<Option<Shape>, Failure> {
        let path = self.path.join(SHAPE_FILE);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.or_fail(format_args!("cannot read {}", path.display()))?,
        };
        match serde_json::from_slice(&bytes) {
            Ok(Versioned { format: SHAPE_FORMAT, content }) => Ok(Some(content)),
            _ => Err(Failure::Usage(format!(
                "{} is damaged or from another version; choose another --dir, or delete this one",
                path.display()
            ))),
        }
    }

    pub fn save_shape(&self, shape: &Shape) -> Result<(), Failure> {
        self.write_json(SHAPE_FILE, &Versioned { format: SHAPE_FORMAT, content: shape })
    }

    pub fn publish_manifest(&self, nodes: &[serde_json::Value]) -> Result<(), Failure> {
        self.write_json(MANIFEST_FILE, &serde_json::json!({ "nodes": nodes }))
    }

    pub fn withdraw_manifest(&self) {
        let _ = fs::remove_file(self.path.join(MANIFEST_FILE));
    }

    fn write_json(&self, name: &str, value: &impl Serialize) -> Result<(), Failure> {
        let text = serde_json::to_string_pretty(value).or_fail(name)?;
        replace_file(&self.path.join(name), &(text + "\n"))
    }
}

/// Writes a file so that a reader sees all of it or none.
pub fn replace_file(path: &Path, text: &str) -> Result<(), Failure> {
    let draft = path.with_extension("draft");
    let written = fs::write(&draft, text).and_then(|()| fs::rename(&draft, path));
    written.or_fail(format_args!("cannot write {}", path.display()))
}

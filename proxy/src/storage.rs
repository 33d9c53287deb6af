//! What a verifier keeps in the data directory, beside the journals. Each file is replaced atomically.

use std::fs::{File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use cobra_adapter::Secret;
use cobra_recorder::directory::{self, DataDir, create_private_file};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Marks an audit's folder whose journal is only a copy of the end of a stream.
pub const COPY_MARKER: &str = "follows-nats";
const LOCK: &str = "verifier.lock";
/// The version of the JSON files.
const VERSION: u64 = 1;
/// Space that is given up to store a report when the disk is full.
const RESERVE_BYTES: usize = 256 << 10;

pub struct Storage {
    path: PathBuf,
    _journals: Option<DataDir>,
    lock: File,
}

impl Storage {
    /// Takes the whole directory.
    pub fn open(path: &Path) -> Result<Storage> {
        Storage::lock(path, Some(DataDir::open(path)?))
    }

    /// Leaves the journals to the process that writes them.
    pub fn open_beside_recorder(path: &Path) -> Result<Storage> {
        ensure!(
            directory::is_data_dir(path),
            "{} is no data directory: start the application first",
            path.display()
        );
        Storage::lock(path, None)
    }

    fn lock(path: &Path, journals: Option<DataDir>) -> Result<Storage> {
        let lock = || {
            let file = create_private_file(&path.join(LOCK))?;
            match file.try_lock() {
                Err(TryLockError::WouldBlock) => bail!("another Cobra is using it"),
                other => other?,
            }
            Ok(file)
        };
        let lock = lock().with_context(|| format!("cannot use the data directory {}", path.display()))?;
        let storage = Storage { path: path.into(), _journals: journals, lock };
        storage.restore_reserve();
        Ok(storage)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// False once the directory has been deleted, even if another has been made at its path.
    pub fn is_in_place(&self) -> bool {
        match (self.lock.metadata(), self.path.join(LOCK).metadata()) {
            (Ok(held), Ok(found)) => (held.dev(), held.ino()) == (found.dev(), found.ino()),
            (_, Err(error)) => error.kind() != io::ErrorKind::NotFound,
            (Err(_), _) => true,
        }
    }

    pub fn audit_folder(&self, name: &str) -> PathBuf {
        directory::audit_folder(&self.path, name)
    }

    pub fn restore_reserve(&self) {
        let path = self.path.join("reserve");
        if path.exists() {
            return;
        }
        if create_private_file(&path).and_then(|mut file| file.write_all(&[0xff; RESERVE_BYTES])).is_err() {
            self.release_reserve();
        }
    }

    pub fn release_reserve(&self) {
        _ = std::fs::remove_file(self.path.join("reserve"));
    }

    /// A secret for hashing keys, made on first use.
    pub fn hash_secret(&self) -> Result<Secret> {
        let path = self.path.join("hash-secret");
        if !path.exists() {
            let mut secret = [0; 32];
            let random = rustls::crypto::aws_lc_rs::default_provider().secure_random;
            ensure!(random.fill(&mut secret).is_ok(), "no random numbers");
            replace(&path, hex::encode(secret).as_bytes())?;
        }
        Secret::read(&path)
    }
}

/// After a crash the file holds the old bytes or the new.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("draft");
    let write = || {
        let mut file = create_private_file(&draft)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        std::fs::rename(&draft, path)
    };
    if let Err(error) = write() {
        _ = std::fs::remove_file(&draft);
        return Err(error);
    }
    match path.parent() {
        Some(folder) => File::open(folder)?.sync_all(),
        None => Ok(()),
    }
}

/// A JSON object, with the format's version added.
pub fn to_versioned_json(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut object = serde_json::to_value(value)?;
    object["version"] = VERSION.into();
    Ok(serde_json::to_vec(&object)?)
}

pub fn read_versioned_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let read = || -> Result<T> {
        let object: serde_json::Value = serde_json::from_slice(&std::fs::read(path)?)?;
        ensure!(object["version"] == VERSION, "it was written by a newer Cobra");
        Ok(serde_json::from_value(object)?)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

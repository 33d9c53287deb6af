//! The data directory: private to its owner, used by one process, and written atomically.

use std::fs::{DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

const MARKER: &str = "cobra.lock";
/// The version of the JSON files.
const VERSION: u64 = 1;
/// Space that is given up to store a report when the disk is full.
const RESERVE_BYTES: usize = 256 << 10;
const UNSAFE_IN_NAMES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');

pub fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

pub fn create_private_file(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)
}

pub struct DataDir {
    path: PathBuf,
    _lock: File,
}

impl DataDir {
    pub fn open(path: &Path) -> Result<DataDir> {
        let open = || -> Result<File> {
            create_private_dir(path)?;
            // A shared folder such as /tmp must not be made private by accident.
            let is_ours = is_data_dir(path)
                || std::fs::read_dir(path)?.all(|entry| entry.is_ok_and(|e| e.file_name() == "lost+found"));
            let lock = OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(false)
                .mode(0o600)
                .open(path.join(MARKER))?;
            match lock.try_lock() {
                Err(TryLockError::WouldBlock) => bail!("another Cobra is using it"),
                other => other?,
            }
            if is_ours && path.metadata()?.permissions().mode() & 0o1000 == 0 {
                _ = std::fs::set_permissions(path, Permissions::from_mode(0o700));
            }
            create_private_dir(&path.join("audits"))?;
            Ok(lock)
        };
        let lock = open().with_context(|| format!("cannot use the data directory {}", path.display()))?;
        let folder = DataDir { path: path.into(), _lock: lock };
        folder.restore_reserve();
        Ok(folder)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn audit_folder(&self, name: &str) -> PathBuf {
        self.path.join("audits").join(utf8_percent_encode(name, UNSAFE_IN_NAMES).to_string())
    }

    pub fn restore_reserve(&self) {
        let path = self.path.join("reserve");
        if !path.exists()
            && create_private_file(&path).and_then(|mut file| file.write_all(&[0xff; RESERVE_BYTES])).is_err()
        {
            _ = std::fs::remove_file(path);
        }
    }

    pub fn release_reserve(&self) {
        _ = std::fs::remove_file(self.path.join("reserve"));
    }

    /// A secret for hashing keys, made on first use.
    pub fn hash_secret(&self) -> Result<Vec<u8>> {
        let path = self.path.join("hash-secret");
        if !path.exists() {
            let mut secret = [0; 32];
            rustls::crypto::aws_lc_rs::default_provider()
                .secure_random
                .fill(&mut secret)
                .ok()
                .context("no random numbers")?;
            replace(&path, hex::encode(secret).as_bytes())?;
        }
        Ok(crate::config::Secret::read(&path)?.0.into_bytes())
    }
}

pub fn is_data_dir(path: &Path) -> bool {
    path.join(MARKER).is_file() || path.join("audits").is_dir()
}

/// The audits in a data directory: their names and folders.
pub fn audits_in(path: &Path) -> io::Result<Vec<(String, PathBuf)>> {
    let mut audits = Vec::new();
    for entry in std::fs::read_dir(path.join("audits"))? {
        let entry = entry?;
        let name = percent_decode_str(&entry.file_name().to_string_lossy()).decode_utf8_lossy().into_owned();
        audits.extend(entry.path().is_dir().then(|| (name, entry.path())));
    }
    audits.sort();
    Ok(audits)
}

/// After a crash the file holds the old bytes or the new.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("draft");
    let write = || {
        let mut file = create_private_file(&draft)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        std::fs::rename(&draft, path)?;
        path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    };
    write().inspect_err(|_| _ = std::fs::remove_file(&draft))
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

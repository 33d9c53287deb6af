//! The configuration file. docs/configuration.md describes each key.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use cobra_adapter::parse::{address, duration};
use cobra_adapter::tls::{KeyPair, Tls};
use cobra_adapter::{Listener, Secret, Versions};
use cobra_shared::report::Impact;
use cobra_verifier::Pruner;
use serde::Deserialize;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub data_dir: Option<PathBuf>,
    pub admin: Admin,
    pub verifier: Verifier,
    pub journal: Journal,
    pub alerts: Alerts,
    pub log: Log,
    pub nats: Nats,
    #[serde(rename = "audit")]
    pub audits: Vec<Listener>,
    /// From `--threads`.
    #[serde(skip)]
    pub threads: Option<u16>,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    #[serde(deserialize_with = "address")]
    pub listen: SocketAddr,
    pub token_file: Option<PathBuf>,
    pub tls: Option<Tls>,
    #[serde(skip)]
    pub token: Option<Secret>,
}

impl Default for Admin {
    fn default() -> Admin {
        Admin { listen: ([127, 0, 0, 1], 7480).into(), token_file: None, tls: None, token: None }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Verifier {
    pub threads: Option<usize>,
    pub memory_mb: usize,
    pub disk_mb: u64,
    pub retain: usize,
    pub round_size: usize,
    #[serde(deserialize_with = "duration")]
    pub round_interval: Duration,
    #[serde(deserialize_with = "duration")]
    pub timeout: Duration,
    pub pruner: PrunerName,
}

impl Default for Verifier {
    fn default() -> Verifier {
        Verifier {
            threads: None,
            memory_mb: 192,
            disk_mb: 4096,
            retain: 20_000,
            round_size: 2500,
            round_interval: Duration::from_millis(200),
            timeout: Duration::from_secs(10),
            pruner: PrunerName::Auto,
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum PrunerName {
    Auto,
    Cpu,
    Gpu,
    #[value(hide = true)]
    #[serde(skip)]
    Scalar,
}

impl From<PrunerName> for Pruner {
    fn from(name: PrunerName) -> Pruner {
        match name {
            PrunerName::Auto => Pruner::Auto,
            PrunerName::Cpu => Pruner::Cpu,
            PrunerName::Gpu => Pruner::Gpu,
            PrunerName::Scalar => Pruner::Scalar,
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Journal {
    pub max_mb: u64,
    pub when_full: WhenFull,
}

impl Default for Journal {
    fn default() -> Journal {
        Journal { max_mb: 1024, when_full: WhenFull::Drop }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WhenFull {
    Drop,
    Slow,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Alerts {
    pub webhook_url: Option<Secret>,
    pub webhook_url_file: Option<PathBuf>,
    pub min_impact: Impact,
}

impl Default for Alerts {
    fn default() -> Alerts {
        Alerts { webhook_url: None, webhook_url_file: None, min_impact: Impact::Reads }
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Nats {
    pub url: Option<Secret>,
    pub credentials_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub tls: Option<KeyPair>,
    pub replicas: usize,
    pub state_mb: u64,
}

impl Default for Nats {
    fn default() -> Nats {
        Nats { url: None, credentials_file: None, ca_file: None, tls: None, replicas: 1, state_mb: 256 }
    }
}

/// How many this process may use.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

impl Config {
    /// How many threads serve applications.
    pub fn threads(&self) -> usize {
        self.threads.map_or_else(cores, usize::from)
    }

    pub fn load(path: &Path) -> Result<Config> {
        let text = cobra_shared::format::read_text(path)?;
        ensure!(!text.trim().is_empty(), "{}: is empty", path.display());
        Config::parse(&text).map_err(|error| anyhow!("{}: {error}", path.display()))
    }

    /// The error names the line without quoting it, since the line may hold a password.
    fn parse(text: &str) -> Result<Config> {
        toml::from_str(text).map_err(|error| {
            let line = error
                .span()
                .map_or(1, |span| 1 + text.bytes().take(span.start).filter(|&b| b == b'\n').count());
            anyhow!("line {line}: {}", with_suggestion(error.message()))
        })
    }

    pub fn data_dir(&self) -> &Path {
        self.data_dir.as_deref().unwrap_or(Path::new("cobra-data"))
    }

    /// Reads the secrets, and refuses what cannot work.
    pub fn complete(&mut self) -> Result<()> {
        self.admin.token = Secret::find("COBRA_ADMIN_TOKEN", self.admin.token_file.as_deref())?;
        let webhook = Secret::find("COBRA_WEBHOOK_URL", self.alerts.webhook_url_file.as_deref())?;
        self.alerts.webhook_url = webhook.or(self.alerts.webhook_url.take());
        ensure!(
            self.admin.listen.ip().is_loopback() || self.admin.token.is_some(),
            "the admin API would listen beyond loopback ({}) with no token: set COBRA_ADMIN_TOKEN, or token_file in [admin]",
            self.admin.listen
        );
        let Verifier { threads, memory_mb, retain, round_size, round_interval, .. } = self.verifier;
        within("verifier.threads", threads.unwrap_or(1), 1..=1024)?;
        within("verifier.memory_mb", memory_mb, 8..=1 << 20)?;
        within("verifier.disk_mb", self.verifier.disk_mb as usize, 16..=1 << 30)?;
        within("verifier.retain", retain, 100..=10_000_000)?;
        within("verifier.round_size", round_size, 1..=10_000_000)?;
        within("verifier.round_interval, in milliseconds,", round_interval.as_millis() as usize, 1..=60_000)?;
        within("journal.max_mb", self.journal.max_mb as usize, 1..=1 << 30)?;
        within("nats.state_mb", self.nats.state_mb as usize, 1..=1 << 20)?;
        within("nats.replicas", self.nats.replicas, 1..=5)?;
        for listener in &mut self.audits {
            within("fence_every", listener.fence_every as usize, 1..=1_000_000)?;
            within(
                "fence_interval, in milliseconds,",
                listener.fence_interval.as_millis() as usize,
                10..=3_600_000,
            )?;
            within("max_connections", listener.max_connections, 1..=1_000_000)?;
            within("matching_mb", listener.matching_mb, 1..=1_000_000)?;
            within("max_message_mb", listener.max_message_mb.unwrap_or(1), 1..=1024)?;
            ensure!(
                !(listener.auto_setup && listener.versions == Versions::Native),
                "auto_setup adds tags, which versions = \"native\" would not use: give only one of them"
            );
            listener.find_password()?;
            listener.hash_secret = listener.hash_secret_file.as_deref().map(Secret::read).transpose()?;
            let name = listener.name()?;
            ensure!(!name.is_empty() && name.len() <= 64, "an audit's name must have 1 to 64 bytes");
        }
        self.check_shared_names()
    }

    /// Sections that share a name make one history, which must be meant, and recorded in one way.
    fn check_shared_names(&self) -> Result<()> {
        for (place, section) in self.audits.iter().enumerate() {
            let name = section.name()?;
            for earlier in self.audits[..place].iter().filter(|earlier| earlier.name().ok() == Some(name)) {
                ensure!(
                    section.name.is_some() && earlier.name.is_some(),
                    "two audits are called {name:?}: give each [[audit]] its own name; or, for a primary and its \
                     standbys, write the same name in all"
                );
                if let Some(key) = section.disagreement_with(earlier) {
                    bail!(
                        "the [[audit]] sections called {name:?} are one history, so they must agree on {key}"
                    );
                }
            }
        }
        Ok(())
    }
}

fn within(key: &str, value: usize, range: std::ops::RangeInclusive<usize>) -> Result<()> {
    if !range.contains(&value) {
        bail!("{key} is {value}, but must be from {} to {}", range.start(), range.end());
    }
    Ok(())
}

/// Turns serde's "unknown field `a`, expected one of `b`, `c`" into a question.
fn with_suggestion(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let (true, Some(unknown)) = (message.starts_with("unknown "), quoted.next()) else {
        return message.into();
    };
    let likeness = |known: &&str| (strsim::jaro_winkler(unknown, known) * 100.0) as u32;
    let what = if message.starts_with("unknown field") { "key" } else { "value" };
    match quoted.max_by_key(likeness).filter(|known| likeness(known) >= 75) {
        Some(known) => format!("unknown {what} `{unknown}`; did you mean `{known}`?"),
        None => message.replacen("field", what, 1),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_misspelt_key_gets_a_suggestion() {
        let error = Config::parse("[[audit]]\nupstream = 'postgres://h/db'\nauto_stup = true").unwrap_err();
        assert_eq!(error.to_string(), "line 3: unknown key `auto_stup`; did you mean `auto_setup`?");
    }

    #[test]
    fn errors_do_not_repeat_passwords() {
        for text in [
            "[[audit]]\nupstream = 'mysql://u:hunter2@h/db'",
            "[[audit]]\nupstream = 'postgres://u:hunter2@h:x/db",
        ] {
            assert!(!Config::parse(text).unwrap_err().to_string().contains("hunter2"));
        }
    }
}

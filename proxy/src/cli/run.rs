//! `cobra run` and `cobra verify`, and the flags that they share with other commands.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::builder::BoolishValueParser;
use cobra_adapter::parse::parse_address;
use cobra_adapter::tls::Tls;
use cobra_adapter::{Listener, Secret};

use crate::config::{Config, LogFormat};
use crate::pool::Role;
use crate::serve::{Service, termination};

/// Which database to work on.
#[derive(clap::Args)]
pub struct Target {
    /// A TOML file; flags and COBRA_* variables override it
    #[arg(long, value_name = "FILE", env = "COBRA_CONFIG")]
    config: Option<PathBuf>,
    /// The database: postgres://USER@HOST/DB, datastore+http(s)://HOST/PROJECT or etcd+http(s)://HOST
    #[arg(long, value_name = "URL", env = "COBRA_UPSTREAM", hide_env_values = true)]
    upstream: Option<String>,
    /// A shell command that prints the password of the URL's user, such as a cloud's token
    #[arg(long, value_name = "COMMAND", env = "COBRA_PASSWORD_COMMAND", hide_env_values = true)]
    password_command: Option<String>,
    /// Audit only these tables: names or schema.name, with * as a wildcard
    #[arg(long, value_name = "TABLES", env = "COBRA_INCLUDE", value_delimiter = ',')]
    include: Vec<String>,
    /// Leave these tables alone
    #[arg(long, value_name = "TABLES", env = "COBRA_EXCLUDE", value_delimiter = ',')]
    exclude: Vec<String>,
    /// For etcd: audit only the keys that start with this
    #[arg(long, value_name = "PREFIX", env = "COBRA_KEY_PREFIX")]
    key_prefix: Option<String>,
    /// How versions are named [default: auto]
    #[arg(long, value_name = "HOW", env = "COBRA_VERSIONS")]
    versions: Option<Versions>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Versions {
    /// By tags in a PostgreSQL table that has them, and by xmin in any other; by tags in Datastore and etcd
    Auto,
    /// Only by tags, which setup adds
    Tags,
    /// Only by the database's own names, so that nothing is stored for the proxy's sake
    Native,
}

impl From<Versions> for cobra_adapter::Versions {
    fn from(flag: Versions) -> Self {
        match flag {
            Versions::Auto => Self::Auto,
            Versions::Tags => Self::Tags,
            Versions::Native => Self::Native,
        }
    }
}

impl Target {
    /// The configuration, with at least one audit, and before [`Config::complete`].
    pub fn config(&self) -> Result<Config> {
        let mut config = self.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
        if config.audits.is_empty() {
            config.audits.push(Listener::default());
        }
        ensure!(
            config.audits.len() == 1 || self.upstream.is_none(),
            "--upstream cannot apply to several audits"
        );
        for audit in &mut config.audits {
            if let Some(url) = &self.upstream {
                audit.upstream = Some(url.parse()?);
            }
            if let Some(line) = &self.password_command {
                audit.password_command = Some(Secret(line.clone()));
                audit.password_file = None;
            }
            audit.versions = self.versions.map_or(audit.versions, Into::into);
            if let Some(prefix) = &self.key_prefix {
                audit.key_prefix = prefix.clone();
            }
            for (setting, flag) in [(&mut audit.include, &self.include), (&mut audit.exclude, &self.exclude)]
            {
                if !flag.is_empty() {
                    setting.clone_from(flag);
                }
            }
        }
        Ok(config)
    }
}

/// Where a long-running process serves and stores.
#[derive(clap::Args)]
pub struct Process {
    /// The address of the admin API and dashboard [default: 127.0.0.1:7480]
    #[arg(long, value_name = "ADDR", env = "COBRA_ADMIN", value_parser = parse_address)]
    admin: Option<SocketAddr>,
    /// Where the journal and the reports go [default: cobra-data]
    #[arg(long, value_name = "DIR", env = "COBRA_DATA_DIR")]
    data_dir: Option<PathBuf>,
    /// How to write the log
    #[arg(long, value_name = "FORMAT", env = "COBRA_LOG_FORMAT")]
    log_format: Option<LogFormat>,
    /// The NATS servers that carry history from proxies to verifiers, separated by commas
    #[arg(long, value_name = "URL", env = "COBRA_NATS", hide_env_values = true)]
    nats: Option<String>,
}

impl Process {
    pub fn apply(&self, config: &mut Config) {
        config.admin.listen = self.admin.unwrap_or(config.admin.listen);
        config.data_dir = self.data_dir.clone().or(config.data_dir.take());
        config.nats.url = self.nats.clone().map(Secret).or(config.nats.url.take());
        config.log.format = self.log_format.unwrap_or(config.log.format);
    }
}

#[derive(clap::Args)]
// The subcommand has a group of this name.
#[group(skip)]
pub struct Run {
    #[command(flatten)]
    target: Target,
    /// The address that applications connect to [default: 127.0.0.1:7432; 7481 for Datastore, 7379 for etcd]
    #[arg(long, value_name = "ADDR", env = "COBRA_LISTEN", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    process: Process,
    /// Threads that serve applications [default: one for each core for PostgreSQL; half that for HTTP]
    #[arg(long, value_name = "N", env = "COBRA_THREADS", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,
    /// Run setup at the start, and tag new tables
    #[arg(long, env = "COBRA_AUTO_SETUP", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    auto_setup: Option<bool>,
    /// Others write to the database without the proxy, so a row's coming or going proves nothing
    #[arg(long, env = "COBRA_DIRECT_WRITERS", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    direct_writers: Option<bool>,
    /// Also check reads that an HTTP database's API allows to be stale
    #[arg(long, env = "COBRA_AUDIT_STALE_READS", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    audit_stale_reads: Option<bool>,
    /// Record keys only as keyed hashes
    #[arg(long, env = "COBRA_HASH_KEYS", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    hash_keys: Option<bool>,
    /// The key of those hashes. With NATS, proxies that share one compare conditions with each other's writes
    #[arg(long, value_name = "FILE", env = "COBRA_HASH_SECRET_FILE")]
    hash_secret_file: Option<PathBuf>,
    /// Offer TLS to applications, with this PEM certificate chain
    #[arg(long, value_name = "FILE", env = "COBRA_TLS_CERT", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM private key for --tls-cert
    #[arg(long, value_name = "FILE", env = "COBRA_TLS_KEY", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl Run {
    pub fn config(&self) -> Result<Config> {
        let mut config = self.incomplete_config()?;
        config.complete()?;
        Ok(config)
    }

    pub fn names_admin(&self) -> bool {
        self.process.admin.is_some()
    }

    /// The configuration before [`Config::complete`].
    pub fn incomplete_config(&self) -> Result<Config> {
        let mut config = self.target.config()?;
        config.threads = self.threads;
        self.process.apply(&mut config);
        ensure!(config.audits.len() == 1 || self.listen.is_none(), "--listen cannot apply to several audits");
        for audit in &mut config.audits {
            audit.listen = self.listen.or(audit.listen);
            audit.auto_setup = self.auto_setup.unwrap_or(audit.auto_setup);
            audit.direct_writers = self.direct_writers.unwrap_or(audit.direct_writers);
            audit.audit_stale_reads = self.audit_stale_reads.unwrap_or(audit.audit_stale_reads);
            audit.hash_keys = self.hash_keys.unwrap_or(audit.hash_keys);
            audit.hash_secret_file = self.hash_secret_file.clone().or(audit.hash_secret_file.take());
            if let (Some(certificate), Some(key)) = (self.tls_cert.clone(), self.tls_key.clone()) {
                audit.tls =
                    Some(Tls { certificate, key, client_ca: audit.tls.take().and_then(|old| old.client_ca) });
            }
        }
        Ok(config)
    }
}

pub async fn run(arguments: Run) -> Result<ExitCode> {
    let config = arguments.config()?;
    serve(&config, if config.nats.url.is_some() { Role::Collect } else { Role::Both }).await
}

#[derive(clap::Args)]
pub struct Verify {
    /// A TOML file; flags and COBRA_* variables override it
    #[arg(long, value_name = "FILE", env = "COBRA_CONFIG")]
    config: Option<PathBuf>,
    #[command(flatten)]
    process: Process,
    /// Verify the journals that an application writes to --data-dir, and keep the reports beside them
    #[arg(long, conflicts_with = "nats")]
    follow: bool,
}

pub async fn verify(arguments: Verify) -> Result<ExitCode> {
    let mut config = arguments.config.as_deref().map(Config::load).transpose()?.unwrap_or_default();
    arguments.process.apply(&mut config);
    // A verifier finds its audits itself.
    config.audits.clear();
    config.complete()?;
    if arguments.follow {
        return serve(&config, Role::Follow).await;
    }
    ensure!(
        config.nats.url.is_some(),
        "no NATS server is named: give --nats URL, or url in [nats]; or --follow, to read a data directory"
    );
    serve(&config, Role::Verify).await
}

async fn serve(config: &Config, role: Role) -> Result<ExitCode> {
    super::start_logging(config.log.format, "info");
    let stop = termination()?;
    let service = Service::start(config, role).await?;
    tokio::select! {
        () = stop => {}
        error = service.broken() => return Err(error),
    }
    tracing::info!("stopping");
    service.stop().await?;
    Ok(ExitCode::SUCCESS)
}

//! A running process: its listeners, its admin API, and its orderly end.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use cobra_adapter::{Adapter, Listener, tls};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::Config;
use crate::door::Door;
use crate::host::ListenerHost;
use crate::pool::{Pool, Role};
use crate::relays::Relays;
use crate::transport::Transport;
use crate::{admin, protocols};

/// How long open transactions get to finish at shutdown.
const DRAIN: Duration = Duration::from_secs(10);

pub struct Service {
    pub pool: Arc<Pool>,
    pub addresses: Vec<SocketAddr>,
    pub admin: SocketAddr,
    transport: Transport,
    adapters: Vec<Arc<dyn Adapter>>,
    shutdown: CancellationToken,
    relays: Arc<Relays>,
    connections: TaskTracker,
    /// Cancelled when draining has taken too long.
    cut_off: CancellationToken,
}

fn listen(address: SocketAddr, what: &str) -> Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    bind().with_context(|| format!("cannot listen on {address} for {what}"))
}

impl Service {
    pub async fn start(config: &Config, role: Role) -> Result<Service> {
        // Each client takes two descriptors, and the usual soft limit is 1,024.
        _ = getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
        let pool = Pool::start(config, role)?;
        let admin_listener = listen(config.admin.listen, "the admin API")?;
        let listeners = config
            .audits
            .iter()
            .map(|settings| listen(settings.address()?, "clients"))
            .collect::<Result<Vec<_>>>()?;
        let transport = Transport::start(config, &pool).await?;
        let mut service = Service {
            transport: transport.clone(),
            adapters: Vec::new(),
            pool: pool.clone(),
            addresses: listeners.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?,
            admin: admin_listener.local_addr()?,
            shutdown: CancellationToken::new(),
            relays: Arc::new(Relays::start(if config.audits.is_empty() { 0 } else { config.threads() })?),
            connections: TaskTracker::new(),
            cut_off: CancellationToken::new(),
        };
        admin::alerts::start(&config.alerts, &pool)?;
        for (settings, listener) in config.audits.iter().zip(listeners) {
            let host = ListenerHost::new(config, settings, pool.clone(), transport.clone())?;
            let driver = protocols::support(settings.upstream()?.protocol).driver;
            let adapter = driver.start(settings, Arc::new(host)).await?;
            tracing::info!(audit = settings.name()?, address = %listener.local_addr()?, upstream = %settings.upstream()?, "listening for clients");
            service.accept(listener, adapter.clone(), settings);
            service.adapters.push(adapter);
        }
        admin::start(
            admin_listener,
            &config.admin,
            admin::Context::new(pool, transport, service.adapters.clone(), service.shutdown.clone()),
        )?;
        tracing::info!(address = %service.admin, "listening for the admin API");
        Ok(service)
    }

    fn accept(&self, listener: TcpListener, adapter: Arc<dyn Adapter>, settings: &Listener) {
        let door = Door {
            adapter,
            limit: settings.max_connections,
            relays: self.relays.clone(),
            shutdown: self.shutdown.clone(),
            cut_off: self.cut_off.clone(),
            connections: self.connections.clone(),
        };
        tokio::spawn(door.run(listener));
    }

    /// Returns only if the service cannot go on. It must then store nothing more, so do not stop it.
    pub async fn broken(&self) -> anyhow::Error {
        self.transport.broken(&self.pool).await
    }

    /// Lets open transactions end, then verifies all that was collected.
    pub async fn stop(self) -> Result<()> {
        self.shutdown.cancel();
        self.connections.close();
        if tokio::time::timeout(DRAIN, self.connections.wait()).await.is_err() {
            tracing::warn!(
                connections = self.connections.len(),
                "closing connections that are still in a transaction"
            );
            self.cut_off.cancel();
            self.connections.wait().await;
        }
        for adapter in &self.adapters {
            adapter.confirm().await;
        }
        self.transport.opened(&self.pool).await;
        let pool = self.pool.clone();
        tokio::task::spawn_blocking(move || pool.stop()).await?;
        let status = self.pool.status(&self.pool.audits(), true);
        self.transport.stop().await;
        tracing::info!(verdict = %status.verdict, verified = status.transactions.verified, violations = status.violations, "stopped");
        Ok(())
    }
}

/// Under a limit on file sizes, writes must fail as on a full disk, and not end the process.
pub fn survive_file_limits() -> Result<()> {
    drop(signal(SignalKind::from_raw(nix::libc::SIGXFSZ))?);
    Ok(())
}

/// Starts listening for signals. The future ends at SIGTERM or SIGINT; SIGHUP reloads certificates.
pub fn termination() -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    survive_file_limits()?;
    Ok(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => return,
                _ = interrupt.recv() => return,
                _ = hangup.recv() => tls::reload(),
            }
        }
    })
}

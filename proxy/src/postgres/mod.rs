//! The PostgreSQL adapter.

mod cancel;
pub mod catalog;
mod connection;
mod session;
pub mod setup;
mod sql;
mod startup;
pub mod upstream;
mod wire;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use cobra_shared::event::Client;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::collector::{Collector, now};
use crate::config::Listener;
use crate::journal::Traits;
use crate::pool::Pool;
use crate::tls::{Identity, Stream};
use catalog::{Selection, Source};
use session::Machine;
use startup::{Login, Startup};
use upstream::Connector;

/// PostgreSQL's own limit on a message.
const MAX_MESSAGE_MB: usize = 1024;

/// One database behind a listener.
struct Database {
    source: Source,
    collector: Arc<Collector>,
    sessions: AtomicUsize,
    last_login: AtomicU64,
    watched: AtomicBool,
}

pub struct Proxy {
    settings: Listener,
    pool: Arc<Pool>,
    connector: Arc<Connector>,
    tls: Option<(Arc<Identity>, TlsAcceptor)>,
    databases: Mutex<HashMap<String, Arc<Database>>>,
    cancels: cancel::Gates,
    /// When the operator was last told that the database cannot be reached.
    last_complaint: AtomicU64,
}

pub fn selection(settings: &Listener) -> Selection {
    Selection { include: settings.include.clone(), exclude: settings.exclude.clone() }
}

impl Proxy {
    /// Reads the schema of the upstream's own database, and sets it up if that was asked for.
    pub async fn start(settings: &Listener, pool: &Arc<Pool>) -> Result<Arc<Proxy>> {
        let identity = settings.tls.as_ref().map(Identity::load).transpose()?;
        let proxy = Proxy {
            settings: settings.clone(),
            pool: pool.clone(),
            connector: Arc::new(Connector::new(settings.upstream()?)?),
            tls: identity
                .map(|identity| identity.acceptor(&["postgresql"]).map(|acceptor| (identity, acceptor)))
                .transpose()?,
            databases: Mutex::default(),
            cancels: Default::default(),
            last_complaint: AtomicU64::new(0),
        };
        let database = proxy.database(&proxy.connector.upstream.database)?;
        database.source.refresh(Duration::ZERO).await;
        database.source.disconnect().await;
        Ok(Arc::new(proxy))
    }

    /// Each database is an audit of its own.
    fn database(&self, name: &str) -> Result<Arc<Database>> {
        let mut databases = self.databases.lock();
        if let Some(database) = databases.get(name) {
            return Ok(database.clone());
        }
        let audit = match &self.settings.name {
            Some(prefix) if name != self.connector.upstream.database => format!("{prefix}.{name}"),
            Some(prefix) => prefix.clone(),
            None => name.into(),
        };
        let collector = self
            .pool
            .collector(&audit, &self.settings, Traits { rows_can_move: true, ..Traits::default() })
            .or_else(|error| {
                if databases.is_empty() {
                    return Err(error);
                }
                // The client must not suffer for it.
                tracing::error!(database = name, "its traffic is forwarded, and not verified: {error:#}");
                Ok(Collector::discarding())
            })?;
        let auto_setup = self.settings.auto_setup && !name.starts_with("template");
        let source = Source::new(self.connector.clone(), name, selection(&self.settings), auto_setup);
        let database = Arc::new(Database {
            source,
            collector,
            sessions: 0.into(),
            last_login: 0.into(),
            watched: false.into(),
        });
        databases.insert(name.into(), database.clone());
        Ok(database)
    }

    pub async fn is_ready(&self) -> Result<()> {
        self.connector.connect().await.map(drop)
    }

    /// Serves one connection. With `admitted` false it is over the limit, and only told so.
    pub async fn serve(
        self: Arc<Self>,
        socket: TcpStream,
        peer: SocketAddr,
        admitted: bool,
        shutdown: CancellationToken,
    ) {
        // The handshake's state is large, and a connection may then idle for months.
        let opened = tokio::select! {
            opened = Box::pin(timeout(self.settings.startup_timeout, self.open(socket, peer, admitted))) => opened,
            () = shutdown.cancelled() => return,
        };
        let Ok(Some((mut client, Login { mut server, greeting, cancel_key }, startup))) = opened else {
            return;
        };
        if startup.replication {
            if client.write_all(&greeting).await.is_ok() && client.flush().await.is_ok() {
                _ = Box::pin(tokio::io::copy_bidirectional(&mut client, &mut server)).await;
            }
            return;
        }
        let Ok(database) = self.database(&startup.database) else { return };
        Box::pin(database.enter()).await;
        let session = database.collector.open_session(Client {
            user: startup.user,
            application: String::new(),
            address: peer.to_string(),
        });
        let machine = Machine::new(
            session,
            database.source.catalog(),
            self.settings.max_message_mb.unwrap_or(MAX_MESSAGE_MB) << 20,
        );
        let gate = self.cancels.add(cancel_key);
        connection::relay(client, server, greeting, machine, &database.source, gate, shutdown).await;
        database.sessions.fetch_sub(1, Relaxed);
    }

    async fn open(
        &self,
        socket: TcpStream,
        peer: SocketAddr,
        admitted: bool,
    ) -> Option<(Stream, Login, Startup)> {
        let greeted = self
            .greet(socket, peer)
            .await
            .inspect_err(|error| tracing::debug!(%peer, "a connection ended early: {error:#}"));
        let (mut client, startup) = greeted.ok()??;
        if !admitted {
            client.refuse("53300", "too many connections to the proxy").await;
            return None;
        }
        match self.authenticate(&mut client, &startup).await {
            Ok(login) => Some((client.stream, login?, startup)),
            Err(error) => {
                if self
                    .last_complaint
                    .fetch_update(Relaxed, Relaxed, |last| (now() > last + 1_000_000).then(now))
                    .is_ok()
                {
                    tracing::error!(%peer, "a client cannot log in: {error:#}");
                }
                client.refuse("08006", &format!("{error:#}")).await;
                None
            }
        }
    }
}

impl Database {
    /// Counts a session in, with a catalog that shows every change made before it connected.
    async fn enter(self: &Arc<Self>) {
        self.sessions.fetch_add(1, Relaxed);
        let (time, tolerance) = (now(), self.source.tolerance());
        let in_a_rush = time - self.last_login.swap(time, Relaxed).min(time) < tolerance.as_micros() as u64;
        self.source.refresh(if in_a_rush { tolerance } else { Duration::ZERO }).await;
        if !self.watched.swap(true, Relaxed) {
            tokio::spawn(self.clone().watch());
        }
    }

    /// Follows changes made around the proxy, for as long as there are sessions.
    async fn watch(self: Arc<Self>) {
        const STEP: Duration = Duration::from_millis(250);
        loop {
            tokio::time::sleep(STEP).await;
            if self.sessions.load(Relaxed) > 0 {
                self.source.refresh(self.source.poll_interval()).await;
                continue;
            }
            self.watched.store(false, Relaxed);
            self.source.disconnect().await;
            if self.sessions.load(Relaxed) == 0 || self.watched.swap(true, Relaxed) {
                return;
            }
        }
    }
}

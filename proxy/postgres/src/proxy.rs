//! One listener: it lets clients in, and starts a session for each on its database's audit.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use cobra_adapter::lending::Ends;
use cobra_adapter::net::Stream;
use cobra_adapter::{Adapter, Arrival, Claim, Host, Listener};
use cobra_recorder::now;
use cobra_shared::event::{Client, Traits};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::catalog::Health;
use crate::connection::{self, Stay};
use crate::database::Database;
use crate::epochs::EpochOpener;
use crate::foreign;
use crate::keeper::Keeper;
use crate::own::Opener;
use crate::session::Machine;
use crate::startup::{Entrance, Login, Startup};

/// PostgreSQL's own limit on a message.
const MAX_MESSAGE_MB: usize = 1024;
/// The log says that clients cannot log in at most this often, in microseconds.
const COMPLAINT_INTERVAL: u64 = 1_000_000;

fn traits() -> Traits {
    let mut traits = Traits::default();
    traits.rows_can_move = true;
    traits
}

/// A database, with the two tasks that work for its sessions.
struct Served {
    database: Arc<Database>,
    _keeper: AbortOnDropHandle<()>,
    _epoch_opener: AbortOnDropHandle<()>,
}

pub struct Proxy {
    settings: Listener,
    host: Arc<dyn Host>,
    entrance: Entrance,
    opener: Arc<Opener>,
    databases: Mutex<HashMap<String, Served>>,
    last_complaint: AtomicU64,
}

impl Proxy {
    /// Reads the schema of the upstream's own database, and sets it up if that was asked for.
    pub async fn start(settings: &Listener, host: Arc<dyn Host>) -> Result<Arc<Proxy>> {
        let entrance = Entrance::new(settings)?;
        if host.open(settings.name()?, traits())?.is_shared && settings.hash_secret.is_none() {
            tracing::warn!(
                "with no hash_secret_file, conditions are not compared with writes through other proxies"
            );
        }
        let proxy = Proxy {
            settings: settings.clone(),
            host,
            opener: Arc::new(Opener::new(entrance.connector.clone())),
            entrance,
            databases: Mutex::default(),
            last_complaint: AtomicU64::new(0),
        };
        let (_, database) = proxy.database(&settings.upstream()?.database);
        database.source.refresh(Duration::ZERO).await;
        Ok(Arc::new(proxy))
    }

    /// Each database is an audit of its own, which is not retired while the claim is kept.
    fn database(&self, name: &str) -> (Claim, Arc<Database>) {
        let connector = &self.entrance.connector;
        let audit = match &self.settings.name {
            Some(prefix) if name != connector.upstream.database => format!("{prefix}.{name}"),
            Some(prefix) => prefix.clone(),
            None => name.into(),
        };
        let claim = self.host.claim(&audit, traits());
        let mut databases = self.databases.lock();
        if let Some(known) = databases.get(name)
            && Arc::ptr_eq(&known.database.collector, &claim.collector)
        {
            return (claim, known.database.clone());
        }
        databases.retain(|_, known| self.host.is_collecting(&known.database.audit));
        let database = Arc::new(Database::new(name, audit, &self.settings, self.opener.clone(), &claim));
        let served = Served {
            database: database.clone(),
            _keeper: AbortOnDropHandle::new(tokio::spawn(Keeper::new(database.clone()).run())),
            _epoch_opener: AbortOnDropHandle::new(tokio::spawn(EpochOpener::new(database.clone()).run())),
        };
        databases.insert(name.into(), served);
        (claim, database)
    }

    /// `None` if the connection ends before it is a session.
    async fn open(
        &self,
        socket: TcpStream,
        peer: SocketAddr,
        admitted: bool,
    ) -> Option<(Stream, Login, Startup)> {
        let ends = Ends { peer, local: socket.local_addr().ok()? };
        let (mut client, startup) = match self.entrance.greet(socket, ends).await {
            Ok(greeted) => greeted?,
            Err(error) => {
                tracing::debug!(%peer, "a connection ended early: {error:#}");
                return None;
            }
        };
        if !admitted {
            client.refuse("53300", "too many connections to the proxy").await;
            return None;
        }
        match self.entrance.authenticate(&mut client, &startup).await {
            Ok(login) => Some((client.stream, login?, startup)),
            Err(error) => {
                let time = now();
                if time > self.last_complaint.load(Relaxed) + COMPLAINT_INTERVAL {
                    self.last_complaint.store(time, Relaxed);
                    tracing::error!(%peer, "a client cannot log in: {error:#}");
                }
                client.refuse("08006", &format!("{error:#}")).await;
                None
            }
        }
    }
}

#[async_trait]
impl Adapter for Proxy {
    async fn serve(self: Arc<Self>, arrival: Arrival) {
        let Arrival { socket, peer, admitted, shutdown } = arrival;
        // What is boxed here is large, and a connection may then idle for months.
        let opening = Box::pin(timeout(self.settings.startup_timeout, self.open(socket, peer, admitted)));
        let Some(Ok(Some((mut client, login, startup)))) = shutdown.run_until_cancelled(opening).await else {
            return;
        };
        let Login { mut server, endpoint, greeting, cancel_key, .. } = login;
        let gate = self.entrance.cancels.add(cancel_key, endpoint);
        if startup.replication {
            if client.write_all(&greeting).await.is_ok() && client.flush().await.is_ok() {
                _ = Box::pin(tokio::io::copy_bidirectional(&mut client, &mut server)).await;
            }
            return;
        }
        let (_claim, database) = self.database(&startup.database);
        let visit = database.visit();
        Box::pin(visit.arrive()).await;
        let who = Client { user: startup.user, application: String::new(), address: peer.to_string() };
        let session = database.collector.open_session(who);
        if database.source.health() == Health::Foreign {
            if client.write_all(&greeting).await.is_ok() && client.flush().await.is_ok() {
                Box::pin(foreign::relay(client, server, session)).await;
            }
            return;
        }
        let max_message = self.settings.max_message_mb.unwrap_or(MAX_MESSAGE_MB) << 20;
        let mut machine =
            Machine::new(session, database.source.catalog(), database.family.clone(), max_message);
        machine.set_engine(self.opener.engine());
        machine.set_backlog(database.source.backlog.clone());
        let stay = Stay { database: &database, visit, gate };
        connection::relay(client, server, greeting, machine, stay, shutdown).await;
    }

    fn multiplexes(&self) -> bool {
        false
    }

    async fn is_ready(&self) -> Result<()> {
        self.entrance.connector.connect_to_any().await.map(drop)
    }

    /// What has been collected may wait for a check of the schema.
    async fn confirm(&self) {
        let mut waiting: Vec<Arc<Database>> =
            self.databases.lock().values().map(|known| known.database.clone()).collect();
        waiting.retain(|database| database.confirmation.is_awaited());
        futures_util::future::join_all(
            waiting.iter().map(|database| database.source.refresh(Duration::ZERO)),
        )
        .await;
    }
}

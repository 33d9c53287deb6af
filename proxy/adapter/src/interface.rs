//! The interface between an adapter and the process that runs it.

use std::any::Any;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use async_trait::async_trait;
use cobra_recorder::Collector;
use cobra_recorder::lanes::SharedRegister;
use cobra_shared::event::Traits;
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use crate::faults::Faults;
use crate::{Findings, Listener};

/// Changes to a command's environment. `None` removes a variable.
pub type Variables = BTreeMap<&'static str, Option<String>>;

/// One kind of database: what each command does for it.
#[async_trait(?Send)]
pub trait Driver {
    /// For `cobra run`.
    async fn start(&self, settings: &Listener, host: Arc<dyn Host>) -> Result<Arc<dyn Adapter>>;

    /// For `cobra run -- COMMAND`: what sends the database's usual clients to the proxy at this address.
    async fn variables(&self, settings: &Listener, address: SocketAddr) -> Result<Variables>;

    /// For `cobra setup`. It prints what it does.
    async fn set_up(&self, settings: &Listener, dry_run: bool) -> Result<()>;

    /// For `cobra teardown`. It prints what it does.
    async fn tear_down(&self, settings: &Listener, dry_run: bool) -> Result<()>;

    /// For `cobra doctor`. It changes nothing.
    async fn examine(&self, settings: &Listener, findings: &mut Findings) -> Result<()>;
}

/// A client's new connection.
pub struct Arrival {
    pub socket: TcpStream,
    pub peer: SocketAddr,
    /// False if it is over the limit, and is only to be told so.
    pub admitted: bool,
    /// Cancelled when the connection should end at its next idle moment.
    pub shutdown: CancellationToken,
}

/// The proxy behind one listener.
#[async_trait]
pub trait Adapter: Send + Sync {
    /// Serves one connection to its end.
    async fn serve(self: Arc<Self>, arrival: Arrival);

    /// Whether one connection can carry many calls at once, and so needs more than one thread.
    fn multiplexes(&self) -> bool;

    /// Whether a client could reach the database now.
    async fn is_ready(&self) -> Result<()>;

    /// Returns once nothing that has been collected waits for the adapter's word.
    async fn confirm(&self) {}
}

/// What the process does for one listener's adapter.
pub trait Host: Send + Sync {
    /// The collector of an audit that is opened now, and is never retired.
    fn open(&self, audit: &str, traits: Traits) -> Result<Claim>;

    /// The collector of an audit, at once. A new one's events wait while the audit is opened.
    fn claim(&self, audit: &str, traits: Traits) -> Claim;

    /// False once the audit has been retired.
    fn is_collecting(&self, audit: &str) -> bool;

    /// The fence key that the audit shares with other proxies, if there may be any.
    fn shared_register(&self, audit: &str) -> Option<Box<dyn SharedRegister>>;
}

/// A use of a collector. Its audit is not retired while one is kept.
pub struct Claim {
    pub collector: Arc<Collector>,
    pub faults: Arc<Faults>,
    /// Whether other proxies may record the same audit.
    pub is_shared: bool,
    /// Whether other listeners of this process do.
    pub has_siblings: bool,
    /// The same for every claim on the collector. The host counts its copies.
    pub common: Arc<Common>,
}

/// What the adapters of one audit keep together.
pub type Common = OnceLock<Arc<dyn Any + Send + Sync>>;

impl Claim {
    /// What the first to ask has made.
    pub fn common<T: Any + Send + Sync>(&self, make: impl Fn() -> Arc<T>) -> Arc<T> {
        // A PostgreSQL client may name a database after an audit of another protocol.
        self.common.get_or_init(|| make()).clone().downcast().unwrap_or_else(|_| make())
    }
}

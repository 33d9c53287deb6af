//! One listener's connections: letting them in, and ending those that outstay a shutdown.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cobra_adapter::{Adapter, Arrival, net};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::relays::Relays;

/// Connections over the limit are told so, up to this many at once.
const REFUSING: usize = 64;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

pub struct Door {
    pub adapter: Arc<dyn Adapter>,
    pub limit: usize,
    pub relays: Arc<Relays>,
    pub shutdown: CancellationToken,
    /// Cancelled when draining has taken too long.
    pub cut_off: CancellationToken,
    /// Counts those of all listeners.
    pub connections: TaskTracker,
}

impl Door {
    pub async fn run(self, listener: TcpListener) {
        let mut tasks = JoinSet::new();
        let mut last_warning: Option<Instant> = None;
        loop {
            tokio::select! {
                biased;
                () = self.shutdown.cancelled() => break,
                Some(_) = tasks.join_next() => {}
                (socket, peer) = net::accept(&listener) => {
                    if tasks.len() >= self.limit && last_warning.is_none_or(|last| last.elapsed() > WARNING_INTERVAL) {
                        last_warning = Some(Instant::now());
                        tracing::warn!(max_connections = self.limit, "refusing connections beyond the limit");
                    }
                    self.admit(socket, peer, &mut tasks);
                }
            }
        }
        drop(listener);
        self.cut_off.cancelled().await;
        tasks.abort_all();
    }

    fn admit(&self, socket: TcpStream, peer: SocketAddr, tasks: &mut JoinSet<()>) {
        if tasks.len() >= self.limit + REFUSING {
            return;
        }
        let admitted = tasks.len() < self.limit;
        // A token of its own keeps connections from sharing a lock.
        let shutdown = self.shutdown.child_token();
        let adapter = self.adapter.clone();
        let counted = self.connections.token();
        let seat = if adapter.multiplexes() { None } else { self.relays.seat() };
        let runtime = seat.as_ref().map_or_else(Handle::current, |seat| seat.runtime.clone());
        // A socket is watched by the runtime that it was made on.
        let socket = socket.into_std();
        let serving = async move {
            match socket.and_then(TcpStream::from_std) {
                Ok(socket) => adapter.serve(Arrival { socket, peer, admitted, shutdown }).await,
                Err(error) => tracing::warn!(%peer, "cannot serve a connection: {error}"),
            }
            drop((seat, counted));
        };
        tasks.spawn_on(serving, &runtime);
    }
}

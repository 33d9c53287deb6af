//! The threads that serve applications' connections.
//!
//! Each waits for its own sockets, and a connection stays on one. Threads that share their work spend much of their
//! time waking each other; and with a single thread, every client waits whenever the system runs something else.

use std::sync::Arc;

use anyhow::Result;
use tokio::runtime::{Builder, Handle, Runtime};

struct Relay {
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
    /// Each of its connections holds a copy.
    load: Arc<()>,
}

impl Drop for Relay {
    fn drop(&mut self) {
        // A plain drop would block, which a task must not.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

pub struct Relays(Vec<Relay>);

/// One connection's place on a thread, until this is dropped.
pub struct Seat {
    pub runtime: Handle,
    _load: Arc<()>,
}

impl Relays {
    pub fn start(threads: usize) -> Result<Relays> {
        let start_one = |_| {
            // This kind of runtime can hand its connections to another thread during a long computation.
            let runtime = Builder::new_multi_thread()
                .worker_threads(1)
                .enable_all()
                .thread_name("relay")
                .thread_stack_size(cobra_postgres::STACK_BYTES)
                .build()?;
            Ok(Relay { runtime: Some(runtime), load: Arc::default() })
        };
        Ok(Relays((0..threads).map(start_one).collect::<Result<_>>()?))
    }

    /// On the thread with the fewest connections; `None` if there is no thread.
    pub fn seat(&self) -> Option<Seat> {
        let relay = self.0.iter().min_by_key(|relay| Arc::strong_count(&relay.load))?;
        Some(Seat { runtime: relay.runtime.as_ref()?.handle().clone(), _load: relay.load.clone() })
    }
}

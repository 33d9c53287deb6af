//! Moves bytes between two sockets and a session's state machine.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use cobra_adapter::net::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::cancel::Gate;
use crate::catalog::{Source, Visit};
use crate::database::Database;
use crate::session::Machine;
use crate::wire::{self, Malformed};

/// A side is not read while this much waits to be written to the other.
const HIGH_WATER: usize = 256 << 10;
/// A buffer larger than this is freed when empty.
const KEPT_BYTES: usize = 4 << 10;
/// How long replies are awaited after the client has gone.
const LINGER: Duration = Duration::from_secs(5);
/// A large transfer gives way to the thread's other connections after so many reads.
const TURNS: usize = 4;
const CONGESTION_POLL: Duration = Duration::from_millis(20);

thread_local! {
    /// Reads land here, so that an idle connection holds no read buffer.
    static SCRATCH: RefCell<Box<[u8]>> = RefCell::new(vec![0; 64 << 10].into());
}

struct Side {
    stream: Stream,
    /// Bytes that the machine has not taken.
    unread: Vec<u8>,
    /// How much of the machine's output for this side has been written.
    written: usize,
    unflushed: bool,
    ended: bool,
}

type Handler = fn(&mut Machine, &[u8]) -> Result<usize, Malformed>;

/// Recording a large write takes a while, and other connections share this thread.
fn on_server_aside(machine: &mut Machine, input: &[u8]) -> Result<usize, Malformed> {
    tokio::task::block_in_place(|| machine.on_server(input))
}

impl Side {
    fn new(stream: Stream) -> Side {
        Side { stream, unread: Vec::new(), written: 0, unflushed: false, ended: false }
    }

    /// Returns whether anything happened.
    fn read(
        &mut self,
        context: &mut Context<'_>,
        machine: &mut Machine,
        handle: Handler,
    ) -> Result<bool, Malformed> {
        SCRATCH.with_borrow_mut(|scratch| {
            let mut buffer = ReadBuf::new(scratch);
            if Pin::new(&mut self.stream).poll_read(context, &mut buffer).is_pending() {
                return Ok(false);
            }
            let fresh = buffer.filled();
            self.ended = fresh.is_empty();
            if self.unread.is_empty() {
                let taken = handle(machine, fresh)?;
                self.unread.extend_from_slice(&fresh[taken..]);
                return Ok(true);
            }
            self.unread.extend_from_slice(fresh);
            self.offer(machine, handle).map(|_| true)
        })
    }

    /// Offers the unread bytes again. Returns whether any were taken.
    fn offer(&mut self, machine: &mut Machine, handle: Handler) -> Result<bool, Malformed> {
        // Analysing a long statement takes a while, and other connections share this thread.
        let long = self.unread.len() > HIGH_WATER
            && wire::peek(&self.unread)?.is_some_and(|(_, size)| size <= self.unread.len());
        let taken = if long {
            tokio::task::block_in_place(|| handle(machine, &self.unread))
        } else {
            handle(machine, &self.unread)
        }?;
        self.unread.drain(..taken);
        if self.unread.is_empty() && self.unread.capacity() > KEPT_BYTES {
            self.unread = Vec::new();
        }
        Ok(taken > 0)
    }

    fn discard(&mut self, output: &mut Vec<u8>) {
        *output = Vec::new();
        self.written = 0;
    }

    /// Returns whether anything was written.
    fn write(&mut self, context: &mut Context<'_>, output: &mut Vec<u8>) -> std::io::Result<bool> {
        let start = self.written;
        while self.written < output.len() {
            match Pin::new(&mut self.stream).poll_write(context, &output[self.written..])? {
                Poll::Ready(0) => return Err(std::io::ErrorKind::WriteZero.into()),
                Poll::Ready(count) => {
                    self.written += count;
                    self.unflushed = true;
                }
                Poll::Pending => break,
            }
        }
        let wrote = self.written > start;
        if self.written * 2 >= output.len() {
            output.drain(..std::mem::take(&mut self.written));
        }
        if self.unflushed {
            self.unflushed = Pin::new(&mut self.stream).poll_flush(context)?.is_pending();
        }
        Ok(wrote)
    }
}

enum Pause {
    Done,
    /// It has had its turn, and has more to do.
    Turn,
    Catalog(Duration),
}

struct Connection<'a> {
    client: Side,
    server: Side,
    machine: Machine,
    source: &'a Source,
    catalog_version: u64,
    timer: Pin<&'a mut Sleep>,
    timer_set: bool,
    /// When to stop waiting for the server, once the client has gone.
    give_up: Option<Instant>,
    draining: bool,
    /// Whether bytes from the server are waiting: its greeting, or those that needed a new catalog.
    resume: bool,
}

/// What a session holds of the proxy's, for as long as it lasts.
pub struct Stay<'a> {
    pub database: &'a Database,
    pub visit: Visit<'a>,
    pub gate: Gate<'a>,
}

/// Runs a session to its end. `greeting` is what has been read from the server already.
pub async fn relay(
    client: Stream,
    server: Stream,
    greeting: Vec<u8>,
    machine: Machine,
    mut stay: Stay<'_>,
    shutdown: CancellationToken,
) {
    let source = &stay.database.source;
    let timer = pin!(tokio::time::sleep(Duration::ZERO));
    // Asking the token takes a lock, and asking a task does not.
    let mut stop = AbortOnDropHandle::new(tokio::spawn(shutdown.cancelled_owned()));
    let mut connection = Connection {
        client: Side::new(client),
        server: Side { unread: greeting, ..Side::new(server) },
        machine,
        source,
        catalog_version: 0,
        timer,
        timer_set: false,
        give_up: None,
        draining: false,
        resume: true,
    };
    loop {
        let pause = tokio::select! {
            biased;
            pause = poll_fn(|context| {
                let pause = connection.poll(context);
                stay.gate.set_shut(connection.machine.keeps_client_waiting());
                if std::mem::take(&mut connection.machine.needs.epoch) {
                    stay.database.epoch_wanted.notify_one();
                }
                pause
            }) => pause,
            _ = &mut stop, if !connection.draining => {
                connection.draining = true;
                continue;
            }
        };
        let max_age = match pause {
            Pause::Done => return,
            Pause::Turn => {
                tokio::task::yield_now().await;
                continue;
            }
            Pause::Catalog(max_age) => max_age,
        };
        stay.visit.withhold(connection.machine.withheld_tables());
        Box::pin(source.refresh(max_age)).await;
        connection.machine.needs.catalog = None;
        connection.follow_catalog();
        connection.resume = true;
    }
}

impl Connection<'_> {
    fn follow_catalog(&mut self) {
        self.machine.note_backlog_read(self.source.backlog.read());
        let version = self.source.version();
        if std::mem::replace(&mut self.catalog_version, version) != version {
            self.machine.set_catalog(self.source.catalog());
        }
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Pause> {
        for _ in 0..TURNS {
            self.follow_catalog();
            let mut progress = self.read_server(context);
            progress |= self.read_client(context, progress);
            if self.draining && !self.machine.is_closing() {
                progress |= self.machine.drain();
            }
            match self.server.write(context, &mut self.machine.to_server.bytes) {
                Ok(wrote) => progress |= wrote,
                // The server's last words may still be waiting to be read.
                Err(_) => self.server.discard(&mut self.machine.to_server.bytes),
            }
            match self.client.write(context, &mut self.machine.to_client.bytes) {
                Ok(wrote) => progress |= wrote,
                Err(_) if self.machine.is_closing() => self.client.discard(&mut self.machine.to_client.bytes),
                Err(_) => return Poll::Ready(Pause::Done),
            }
            if let Some(max_age) = self.machine.needs.catalog {
                return Poll::Ready(Pause::Catalog(max_age));
            }
            let flushed = self.machine.to_client.bytes.is_empty() && !self.client.unflushed;
            if (self.server.ended && flushed) || self.give_up.is_some_and(|limit| Instant::now() >= limit) {
                return Poll::Ready(Pause::Done);
            }
            if !(progress || self.poll_timer(context)) {
                return Poll::Pending;
            }
        }
        Poll::Ready(Pause::Turn)
    }

    fn read_server(&mut self, context: &mut Context<'_>) -> bool {
        let result = if std::mem::take(&mut self.resume) {
            self.server.offer(&mut self.machine, Machine::on_server).map(|_| true)
        } else if !self.server.ended && self.machine.to_client.bytes.len() < HIGH_WATER {
            let handle = if self.machine.has_many_writes() { on_server_aside } else { Machine::on_server };
            self.server.read(context, &mut self.machine, handle)
        } else {
            Ok(false)
        };
        result.unwrap_or_else(|error| {
            tracing::warn!("the database broke the protocol: {error}");
            self.machine.refuse("08P01", &format!("the database broke the protocol: {error}"));
            self.server.ended = true;
            true
        })
    }

    /// `replied` says that the server has spoken, which a stalled message may have been waiting for.
    fn read_client(&mut self, context: &mut Context<'_>, replied: bool) -> bool {
        let machine = &mut self.machine;
        if machine.is_closing() || machine.needs.catalog.is_some() {
            return false;
        }
        let replay = machine.take_replay();
        let result = if !replay.is_empty() || (machine.needs.another_offer && replied) {
            self.client.unread.splice(0..0, replay);
            self.client.offer(machine, Machine::on_client)
        } else if self.client.ended && !machine.needs.another_offer {
            machine.client_closed();
            Ok(true)
        } else if !machine.needs.another_offer
            && machine.to_server.bytes.len() < HIGH_WATER
            && !machine.must_wait()
        {
            self.client.read(context, machine, Machine::on_client)
        } else {
            Ok(false)
        };
        result.unwrap_or_else(|error| {
            tracing::info!("closing a connection that broke the protocol: {error}");
            machine.refuse("08P01", &error.0);
            true
        })
    }

    /// Returns whether the timer fired.
    fn poll_timer(&mut self, context: &mut Context<'_>) -> bool {
        let closing = self.machine.is_closing();
        if closing && self.machine.to_server.bytes.is_empty() && !self.server.unflushed {
            // A message that was cut short ends only when the server sees the stream end.
            _ = Pin::new(&mut self.server.stream).poll_shutdown(context);
        }
        // The timer for ticks is left to run out, and is not moved for each message.
        let deadline = if closing {
            Some(*self.give_up.get_or_insert_with(|| Instant::now() + LINGER))
        } else if self.machine.must_wait() {
            Some(Instant::now() + CONGESTION_POLL)
        } else if self.timer_set {
            None
        } else {
            self.machine.next_tick().map(|wait| Instant::now() + wait)
        };
        if let Some(deadline) = deadline {
            self.timer.as_mut().reset(deadline);
            self.timer_set = true;
        }
        let fired = self.timer_set && self.timer.as_mut().poll(context).is_ready();
        if fired {
            self.timer_set = false;
            self.machine.tick();
            self.machine.to_client.bytes.shrink_to(KEPT_BYTES);
            self.machine.to_server.bytes.shrink_to(KEPT_BYTES);
        }
        fired
    }
}

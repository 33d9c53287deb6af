//! TCP relays on loopback that inject faults and count bytes.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::process::{free_port, text};
use crate::wire::Message;

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    ToServer,
    ToClient,
}

/// Changes a chunk in flight. Returning false ends the connection in its place.
pub type Tamper = Box<dyn FnMut(Direction, &mut Vec<u8>) -> bool + Send>;

#[derive(Default)]
struct State {
    closed: AtomicBool,
    cut: AtomicBool,
    target: AtomicU16,
    bytes: AtomicU64,
    refused: Mutex<Option<String>>,
    sockets: Mutex<Vec<TcpStream>>,
}

pub struct Relay {
    pub port: u16,
    state: Arc<State>,
}

impl Relay {
    pub fn plain(target: u16) -> Relay {
        Relay::start(target, || Box::new(|_, _| true))
    }

    /// `tamper` makes one function per connection.
    pub fn start(target: u16, tamper: impl Fn() -> Tamper + Send + 'static) -> Relay {
        let (port, state) = (free_port(), Arc::new(State { target: target.into(), ..State::default() }));
        let (listener, shared) =
            (TcpListener::bind(("127.0.0.1", port)).expect("the port is free"), state.clone());
        std::thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.closed.load(Relaxed)) {
                let Some(server) = TcpStream::connect(("127.0.0.1", shared.target.load(Relaxed)))
                    .ok()
                    .filter(|_| !shared.cut.load(Relaxed))
                else {
                    continue;
                };
                let tamper = Arc::new(Mutex::new(tamper()));
                for (direction, from, to) in
                    [(Direction::ToServer, &client, &server), (Direction::ToClient, &server, &client)]
                {
                    _ = from.set_nodelay(true);
                    let copy = |socket: &TcpStream| socket.try_clone().expect("descriptors are to be had");
                    shared.sockets.lock().expect("no panic").push(copy(from));
                    let (from, to, tamper, shared) = (copy(from), copy(to), tamper.clone(), shared.clone());
                    std::thread::spawn(move || {
                        pump(from, to, |chunk| {
                            shared.bytes.fetch_add(chunk.len() as u64, Relaxed);
                            let refused = shared.refused.lock().expect("no panic").clone();
                            !refused.is_some_and(|words| text(chunk).contains(&words))
                                && tamper.lock().expect("no panic")(direction, chunk)
                        })
                    });
                }
            }
        });
        Relay { port, state }
    }

    /// For PostgreSQL without TLS: `tamper` sees whole messages, and gives those to send in each
    /// one's place, or `None` to end the connection.
    pub fn postgres<F>(target: u16, tamper: impl Fn() -> F + Send + 'static) -> Relay
    where
        F: FnMut(Direction, Message) -> Option<Vec<Message>> + Send + 'static,
    {
        Relay::start(target, move || {
            let (mut tamper, mut buffers, mut started) = (tamper(), [Vec::new(), Vec::new()], false);
            Box::new(move |direction, chunk| {
                if !std::mem::replace(&mut started, true) {
                    return true;
                }
                let buffer: &mut Vec<u8> = &mut buffers[direction as usize];
                buffer.append(chunk);
                while let Ok(message) = Message::read(&mut &buffer[..]) {
                    buffer.drain(..message.body.len() + 5);
                    let Some(messages) = tamper(direction, message) else { return false };
                    chunk.extend(messages.iter().flat_map(Message::bytes));
                }
                true
            })
        })
    }

    pub fn bytes(&self) -> u64 {
        self.state.bytes.load(Relaxed)
    }

    /// Ends every connection, and from now on each that carries these words.
    pub fn refuse(&self, words: &str) {
        *self.state.refused.lock().expect("no panic") = Some(words.into());
        self.set_cut(true);
        self.set_cut(false);
    }

    /// Ends every connection, and sends new ones elsewhere.
    pub fn retarget(&self, target: u16) {
        self.state.target.store(target, Relaxed);
        self.set_cut(true);
        self.set_cut(false);
    }

    /// While cut, it ends every connection, old or new.
    pub fn set_cut(&self, cut: bool) {
        self.state.cut.store(cut, Relaxed);
        if cut {
            self.state
                .sockets
                .lock()
                .expect("no panic")
                .drain(..)
                .for_each(|socket| _ = socket.shutdown(Shutdown::Both));
        }
    }
}

fn pump(mut from: TcpStream, mut to: TcpStream, mut pass: impl FnMut(&mut Vec<u8>) -> bool) {
    let mut buffer = [0; 1 << 16];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let mut chunk = buffer[..count].to_vec();
        if !pass(&mut chunk) || to.write_all(&chunk).is_err() {
            _ = from.shutdown(Shutdown::Both);
            break;
        }
    }
    _ = to.shutdown(Shutdown::Write);
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.closed.store(true, Relaxed);
        self.set_cut(true);
        _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

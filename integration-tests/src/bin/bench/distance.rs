//! A link with a fixed delay, on loopback. It is one thread, so that it takes little of the CPU that
//! the programs under test need.

use std::collections::{BTreeMap, VecDeque};
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use cobra_integration_tests::process::free_port;
use nix::poll::{PollFd, PollFlags, ppoll};

/// One direction of one connection.
struct Lane {
    from: TcpStream,
    to: TcpStream,
    ended: bool,
}

/// Returns a port that leads to `target`, with `delay` in each direction, until the program ends.
pub fn link(target: u16, delay: Duration) -> u16 {
    let port = free_port();
    let listener = TcpListener::bind(("127.0.0.1", port)).expect("the port is free");
    std::thread::spawn(move || carry(&listener, target, delay).expect("the link works"));
    port
}

fn carry(listener: &TcpListener, target: u16, delay: Duration) -> std::io::Result<()> {
    // Otherwise each wait runs 50 µs over.
    nix::sys::prctl::set_timerslack(1)?;
    let (mut lanes, mut opened, mut buffer) = (BTreeMap::<usize, Lane>::new(), 0, [0; 1 << 16]);
    // An empty chunk is the end of its lane.
    let mut in_flight = VecDeque::<(Instant, usize, Vec<u8>)>::new();
    loop {
        let open = || lanes.iter().filter(|(_, lane)| !lane.ended);
        let sockets = open().map(|(_, lane)| lane.from.as_fd()).chain([listener.as_fd()]);
        let mut polled: Vec<PollFd<'_>> =
            sockets.map(|socket| PollFd::new(socket, PollFlags::POLLIN)).collect();
        let wait = in_flight.front().map(|(due, ..)| due.saturating_duration_since(Instant::now()).into());
        _ = ppoll(&mut polled, wait, None);
        let ids = open().map(|(id, _)| Some(*id)).chain([None]);
        let ready: Vec<_> =
            ids.zip(polled).filter(|(_, socket)| socket.any() == Some(true)).map(|(id, _)| id).collect();
        let now = Instant::now();
        for id in ready {
            if let Some((id, lane)) = id.and_then(|id| Some((id, lanes.get_mut(&id)?))) {
                let count = lane.from.read(&mut buffer).unwrap_or(0);
                lane.ended = count == 0;
                in_flight.push_back((now + delay, id, buffer[..count].to_vec()));
                continue;
            }
            let (client, server) = (listener.accept()?.0, TcpStream::connect(("127.0.0.1", target))?);
            for (from, to) in [(client.try_clone()?, server.try_clone()?), (server, client)] {
                to.set_nodelay(true)?;
                opened += 1;
                lanes.insert(opened, Lane { from, to, ended: false });
            }
        }
        while in_flight.front().is_some_and(|(due, ..)| *due <= now)
            && let Some((_, id, chunk)) = in_flight.pop_front()
        {
            _ = match chunk.is_empty() {
                true => lanes.remove(&id).map(|lane| lane.to.shutdown(Shutdown::Write)),
                false => lanes.get_mut(&id).map(|lane| lane.to.write_all(&chunk)),
            };
        }
    }
}

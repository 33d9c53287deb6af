//! The `cobra` command. Its crate is internal, and has no stable Rust API.

mod admin;
mod archive;
mod cli;
mod client;
mod cluster;
mod config;
mod door;
mod following;
mod host;
mod kinds;
mod losses;
mod pool;
mod protocols;
mod relays;
mod render;
mod serve;
mod storage;
mod transport;
mod workload;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}

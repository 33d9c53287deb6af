//! The `cobra` command.

mod admin;
mod cli;
mod client;
mod cluster;
mod collector;
mod config;
mod http;
mod journal;
mod pool;
mod postgres;
mod render;
mod serve;
mod storage;
mod tls;
mod workload;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    cli::main()
}

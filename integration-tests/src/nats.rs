//! A real NATS server on loopback, with JetStream.

use std::process::{Command, Stdio};

use nix::sys::signal::Signal;

use crate::cobra::Cobra;
use crate::process::{Process, free_port, on_path, wait_for_port};

pub struct Nats {
    pub process: Process,
    command: Command,
    port: u16,
    _folder: tempfile::TempDir,
}

impl Nats {
    pub fn start(config: &str) -> Nats {
        let (folder, port) = (tempfile::tempdir().expect("a temporary folder"), free_port());
        std::fs::write(folder.path().join("conf"), config).expect("the folder is ours");
        let mut command = Command::new(on_path("nats-server").expect("NATS is installed"));
        command.current_dir(folder.path()).args([
            "-c",
            "conf",
            "-js",
            "-sd",
            "store",
            "-a",
            "127.0.0.1",
            "-p",
        ]);
        let process = Process::spawn(command.arg(port.to_string()).stderr(Stdio::null()), Signal::SIGKILL);
        wait_for_port(port);
        Nats { process, command, port, _folder: folder }
    }

    /// Starts it again on the same store and port, once it has been stopped.
    pub fn restart(&mut self) {
        self.process = Process::spawn(&mut self.command, Signal::SIGKILL);
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    pub fn collector(&self, upstream: &str) -> Cobra {
        Cobra::proxy(upstream, &["--nats", &self.url()])
    }

    pub fn verifier(&self) -> Cobra {
        Cobra::start(&["verify", "--nats", &self.url()], "", &[])
    }
}

//! Google's two Datastore emulators, which come with its Cloud SDK.

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::cobra::http;
use crate::process::{Process, free_port, on_path, succeed, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Datastore,
    /// Firestore in Datastore mode.
    Firestore,
}

impl Kind {
    pub fn jar(self) -> Option<PathBuf> {
        let sdk = on_path("gcloud")?.canonicalize().ok()?.ancestors().nth(2)?.to_owned();
        let jar = sdk.join(match self {
            Kind::Datastore => "platform/cloud-datastore-emulator/CloudDatastore.jar",
            Kind::Firestore => "platform/cloud-firestore-emulator/cloud-firestore-emulator.jar",
        });
        (jar.is_file() && on_path("java").is_some()).then_some(jar)
    }
}

pub struct Emulator {
    _process: Process,
    pub port: u16,
    _folder: tempfile::TempDir,
}

impl Emulator {
    pub fn start(kind: Kind) -> Emulator {
        let (folder, port) = (tempfile::tempdir().expect("a temporary folder"), free_port());
        let java = |class: &str| {
            let mut command = Command::new("java");
            command.current_dir(folder.path()).args(["-XX:TieredStopAtLevel=1", "-Xmx700m", "-cp"]);
            command.arg(kind.jar().expect("the emulator is installed"));
            command.arg(format!("com.google.cloud.datastore.emulator.{class}"));
            command
        };
        let mut command =
            java(if kind == Kind::Datastore { "CloudDatastore" } else { "firestore.CloudFirestore" });
        if kind == Kind::Datastore {
            succeed(java("CloudDatastore").args(["create", "data"]));
            command.args(["start", "--host=127.0.0.1", &format!("--port={port}")]);
            command.args(["--store_on_disk=false", "--consistency=0.5", "data"]);
        } else {
            command.args([
                "--host",
                "127.0.0.1",
                "--port",
                &port.to_string(),
                "--database-mode",
                "datastore-mode",
            ]);
        }
        let log =
            || File::options().create(true).append(true).open(folder.path().join("log")).expect("a log file");
        let process = Process::spawn(command.stdout(log()).stderr(log()), Signal::SIGKILL);
        wait_until("the emulator", || call(port, "probe", "beginTransaction", json!({})).is_ok());
        Emulator { _process: process, port, _folder: folder }
    }
}

pub fn url(port: u16, project: &str) -> String {
    format!("datastore+http://127.0.0.1:{port}/{project}")
}

pub fn call(port: u16, project: &str, method: &str, request: Value) -> Result<Value, String> {
    let url = format!("http://127.0.0.1:{port}/v1/projects/{project}:{method}");
    match http("POST", &url, &[("content-type", "application/json")], request.to_string().as_bytes()) {
        Ok((200, body)) => serde_json::from_str(&body).map_err(|error| error.to_string()),
        Ok((status, body)) => Err(format!("{status} {body}")),
        Err(error) => Err(error.to_string()),
    }
}

//! How much one core of a proxy, and one verifier, can take.

use std::time::Instant;

use cobra_integration_tests::cobra::command;
use cobra_integration_tests::nats::Nats;
use cobra_integration_tests::postgres::{self, Server, Version};
use cobra_integration_tests::process::{succeed, wait_until};

use crate::{count, row, table};

/// Two proxies fill a stream. Only then does a verifier start, so that it runs as fast as it can.
pub fn run(seconds: u32) {
    let server = Server::start(Version::System, &["max_pred_locks_per_transaction=1024"]);
    let columns = [
        "Load",
        "Transactions",
        "Txn/s for each proxy core",
        "Verifier txn/s",
        "Verifier MB",
        "NATS CPU µs/txn",
    ];
    table("Two proxies and a verifier, over NATS", &columns);
    for load in ["pgbench select-only", "pgbench default", "twitter", "blindw-rw"] {
        let (nats, database) = (Nats::start(""), server.database());
        let drive = |port: u16, loading: bool| {
            let mut client = postgres::client("pgbench", port);
            let (url, timed) = (postgres::url(port, &database), format!("--duration={seconds}"));
            succeed(match (load.strip_prefix("pgbench "), loading) {
                (Some(_), true) => client.args(["-i", "-q", "-s10", &database]),
                (Some(script), false) => {
                    let script = script.replace("default", "tpcb-like");
                    client.args([
                        "-n",
                        "-c4",
                        "-Mprepared",
                        "-b",
                        &script,
                        &format!("-T{seconds}"),
                        &database,
                    ])
                }
                (None, _) => {
                    client = command(&["workload", load, "--url", &url]);
                    client.args(if loading {
                        vec!["--transactions=0"]
                    } else {
                        vec!["--no-load", "--clients=4", &timed]
                    })
                }
            })
        };
        drive(server.port, true);
        let proxies = [(); 2].map(|()| nats.collector(&server.url(&database)));
        std::thread::scope(|scope| {
            proxies
                .iter()
                .map(|proxy| proxy.port)
                .for_each(|port| _ = scope.spawn(move || drive(port, false)));
        });
        let total: f64 = proxies.iter().map(|proxy| count(&proxy.flush(), "/transactions/captured")).sum();
        let proxy_cpu: f64 = proxies.iter().map(|proxy| proxy.process.cpu_seconds()).sum();
        let (started, verifier) = (Instant::now(), nats.verifier());
        let verified = || count(&verifier.json("GET", "/v1/status"), "/transactions/verified");
        // The last few wait for the idle proxies' heartbeats.
        wait_until("the verifier", || verified() >= 0.9 * total);
        let rate = verified() / started.elapsed().as_secs_f64();
        assert_eq!(count(&verifier.assert_clean(), "/transactions/verified"), total);
        let figures = [total, total / proxy_cpu, rate, verifier.process.megabytes("VmHWM")];
        let nats_cpu = format!("{:.1}", nats.process.cpu_seconds() * 1e6 / total);
        row(&[&[load.into()], &figures.map(|figure| format!("{figure:.0}"))[..], &[nats_cpu]].concat());
    }
}

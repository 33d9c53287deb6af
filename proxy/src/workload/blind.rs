//! BlindW: each transaction reads eight of 10,000 keys, or overwrites eight without reading them.

use std::collections::BTreeSet;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use fastrand::Rng;
use serde_json::{Value, json};

use super::sql::{Session, Table};
use super::{Arguments, Name, words};
use crate::config::Protocol;
use crate::http::{Own, Refused};

const VALUE_BYTES: usize = 140;
/// The gRPC status of a transaction that lost a conflict.
const ABORTED: i64 = 10;

fn keys(settings: &Arguments) -> i64 {
    settings.scaled(10_000)
}

/// Whether to write, and which keys: in order, so that writers do not deadlock.
fn choose(settings: &Arguments, random: &mut Rng) -> (bool, BTreeSet<i64>) {
    let mut chosen = BTreeSet::new();
    while chosen.len() < 8 {
        chosen.insert(random.i64(0..keys(settings)));
    }
    (random.u8(0..100) < if settings.name == Name::BlindwRm { 10 } else { 50 }, chosen)
}

pub fn tables(settings: &Arguments) -> Vec<Table> {
    vec![Table::new(
        "pairs",
        "key bigint PRIMARY KEY, value text",
        keys(settings),
        format!("n, left(repeat(md5(n::text), 5), {VALUE_BYTES})"),
    )]
}

pub async fn transaction(db: &Session, settings: &Arguments, random: &mut Rng) -> Result<()> {
    let (writes, chosen) = choose(settings, random);
    for key in chosen {
        match writes {
            true => {
                db.query(
                    "UPDATE cobra_blindw.pairs SET value = $2 WHERE key = $1",
                    &[&key, &words(random, VALUE_BYTES)],
                )
                .await?
            }
            false => db.query("SELECT value FROM cobra_blindw.pairs WHERE key = $1", &[&key]).await?,
        };
    }
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Read,
    Write,
    Delete,
}

fn operation(protocol: Protocol, verb: Verb, key: i64, random: &mut Rng) -> Value {
    let mut value = || words(random, VALUE_BYTES);
    if protocol == Protocol::Etcd {
        let key = BASE64_STANDARD.encode(format!("cobra-workload/{key}"));
        return match verb {
            Verb::Read => json!({"request_range": {"key": key}}),
            Verb::Write => json!({"request_put": {"key": key, "value": BASE64_STANDARD.encode(value())}}),
            Verb::Delete => json!({"request_delete_range": {"key": key}}),
        };
    }
    let key = json!({"path": [{"kind": "CobraWorkload", "name": format!("k{key}")}]});
    match verb {
        Verb::Read => key,
        Verb::Write => {
            json!({"upsert": {"key": key, "properties": {"value": {"stringValue": value(), "excludeFromIndexes": true}}}})
        }
        Verb::Delete => json!({"delete": key}),
    }
}

pub async fn load(own: &Own, protocol: Protocol, settings: &Arguments) -> Result<()> {
    let (verb, mut random) = (if settings.clean { Verb::Delete } else { Verb::Write }, Rng::new());
    let all: Vec<Value> =
        (0..keys(settings)).map(|key| operation(protocol, verb, key, &mut random)).collect();
    for some in all.chunks(100) {
        match protocol {
            Protocol::Etcd => own.call("kv/txn", json!({"success": some})).await?,
            _ => own.call("commit", json!({"mode": "NON_TRANSACTIONAL", "mutations": some})).await?,
        };
    }
    Ok(())
}

pub async fn attempt(own: &Own, protocol: Protocol, settings: &Arguments, random: &mut Rng) -> Result<bool> {
    let (writes, chosen) = choose(settings, random);
    let verb = if writes { Verb::Write } else { Verb::Read };
    let operations: Vec<Value> =
        chosen.into_iter().map(|key| operation(protocol, verb, key, random)).collect();
    if protocol == Protocol::Etcd {
        return Ok(own.call("kv/txn", json!({"success": operations})).await.map(|_| true)?);
    }
    let id = own.call("beginTransaction", json!({})).await?["transaction"].take();
    let transaction = async {
        if !writes {
            own.call("lookup", json!({"keys": operations, "readOptions": {"transaction": id}})).await?;
        }
        let mutations = if writes { &operations[..] } else { &[] };
        own.call("commit", json!({"mode": "TRANSACTIONAL", "transaction": id, "mutations": mutations})).await
    };
    match transaction.await {
        Err(Refused(ABORTED, _)) => {
            _ = own.call("rollback", json!({"transaction": id})).await;
            Ok(false)
        }
        result => Ok(result.map(|_| true)?),
    }
}

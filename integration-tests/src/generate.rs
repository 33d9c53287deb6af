//! Histories of any size, written as Cobra logs. These hold no times and no order between
//! sessions, so nothing tells the checker the order in which they were generated.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use fastrand::Rng;

const FENCE_KEY: u64 = 0xb887_3aa8_2ef6_c6d3;
/// The ids that a read of an initial version names.
const PRELOADED: (u64, u64) = (0xbebe_ebee, 0xbebe_ebee);
const OPERATIONS: usize = 8;

/// A workload. The default is the paper's BlindW-RW: half of the transactions read eight of 10,000
/// keys, and half write eight without reading them.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub sessions: usize,
    pub keys: usize,
    /// The exponent of a Zipfian choice of keys; zero for a uniform one.
    pub skew: f64,
    /// The share of transactions that write.
    pub writers: f64,
    /// Whether a writer first reads what it writes.
    pub read_modify_write: bool,
    /// A session issues a fence after this many transactions.
    pub fence_every: Option<u32>,
    /// Whether one reader, halfway through, sees half of each of two writers.
    pub planted: bool,
}

const BASE: Shape = Shape {
    sessions: 24,
    keys: 10_000,
    skew: 0.0,
    writers: 0.5,
    read_modify_write: false,
    fence_every: None,
    planted: false,
};

pub const SHAPES: [(&str, Shape); 7] = [
    ("blindw-rw", BASE),
    ("read-modify-write", Shape { read_modify_write: true, ..BASE }),
    ("zipfian", Shape { skew: 0.99, ..BASE }),
    ("hot-100", Shape { keys: 100, ..BASE }),
    ("blind-90", Shape { writers: 0.9, ..BASE }),
    ("sessions-200", Shape { sessions: 200, ..BASE }),
    ("sessions-1000", Shape { sessions: 1000, ..BASE }),
];

struct Logs {
    files: Vec<BufWriter<File>>,
    /// Per key, the transaction and write that it holds. The last is the fence key.
    latest: Vec<(u64, u64)>,
    next_id: u64,
}

impl Logs {
    fn run(&mut self, session: usize, reads: &[usize], writes: &[usize]) -> io::Result<()> {
        let (txn, fence) = (self.next_id, self.latest.len() - 1);
        let name = |key: usize| if key == fence { FENCE_KEY } else { key as u64 };
        let mut record = |tag: u8, fields: &[u64]| {
            self.files[session].write_all(&[tag])?;
            fields.iter().try_for_each(|field| self.files[session].write_all(&field.to_be_bytes()))
        };
        record(b'S', &[txn])?;
        for &key in reads {
            record(b'R', &[self.latest[key].0, self.latest[key].1, name(key), 0])?;
        }
        for (&key, write) in writes.iter().zip(txn + 1..) {
            record(b'W', &[write, name(key), 0])?;
            self.latest[key] = (txn, write);
        }
        self.next_id += 1 + writes.len() as u64;
        record(b'C', &[txn])
    }
}

/// Runs transactions one at a time, each in a random session.
pub fn write_logs(shape: Shape, transactions: u64, seed: u64, folder: &Path) -> io::Result<()> {
    std::fs::create_dir_all(folder)?;
    let files = (0..shape.sessions)
        .map(|session| File::create(folder.join(format!("T{session}.log"))).map(BufWriter::new));
    let mut logs = Logs {
        files: files.collect::<io::Result<_>>()?,
        latest: vec![PRELOADED; shape.keys + 1],
        next_id: 1 << 32,
    };
    let weights = (1..=shape.keys).scan(0.0, |sum, rank| {
        *sum += (rank as f64).powf(-shape.skew);
        Some(*sum)
    });
    let (cumulative, mut rng) = (weights.collect::<Vec<f64>>(), Rng::with_seed(seed));
    // Per session: transactions since its last fence, and the fence write that it last saw.
    let mut fences = vec![(0, PRELOADED); shape.sessions];
    for number in 0..transactions {
        let (session, mut keys) = (rng.usize(..shape.sessions), Vec::with_capacity(OPERATIONS));
        while keys.len() < OPERATIONS {
            let point = rng.f64() * cumulative[shape.keys - 1];
            let key = cumulative.partition_point(|&sum| sum < point);
            keys.extend((!keys.contains(&key)).then_some(key));
        }
        if shape.planted && number == transactions / 2 {
            logs.run(session, &[], &keys)?;
            let old = logs.latest[keys[0]];
            logs.run(session, &[], &keys)?;
            let new = std::mem::replace(&mut logs.latest[keys[0]], old);
            logs.run(rng.usize(..shape.sessions), &keys, &[])?;
            logs.latest[keys[0]] = new;
        } else if rng.f64() >= shape.writers {
            logs.run(session, &keys, &[])?;
        } else if shape.read_modify_write {
            logs.run(session, &keys[..OPERATIONS / 2], &keys[..OPERATIONS / 2])?;
        } else {
            logs.run(session, &[], &keys)?;
        }
        let (count, seen) = &mut fences[session];
        *count += 1;
        if shape.fence_every == Some(*count) {
            let (fence, opens_epoch) = ([shape.keys], *seen == logs.latest[shape.keys]);
            logs.run(session, &fence, &fence[..usize::from(opens_epoch)])?;
            (*count, *seen) = (0, logs.latest[shape.keys]);
        }
    }
    logs.files.iter_mut().try_for_each(Write::flush)
}

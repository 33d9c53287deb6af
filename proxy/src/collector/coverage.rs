//! Counts how much of each statement was recorded.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// Beyond this many shapes, the rest are counted together.
pub const MAX_SHAPES: usize = 500;

/// A statement with its literals removed.
pub type Shape = Arc<str>;

/// How much of one statement was recorded, and why not all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Coverage {
    Full,
    Partial(&'static str),
    None(&'static str),
}

impl Coverage {
    /// The coverage, given that something more was missed.
    pub fn less(self, reason: &'static str) -> Coverage {
        if self == Coverage::Full { Coverage::Partial(reason) } else { self }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CoverageCounts {
    pub full: u64,
    pub partial: u64,
    pub none: u64,
}

impl std::ops::AddAssign for CoverageCounts {
    fn add_assign(&mut self, other: CoverageCounts) {
        *self = CoverageCounts {
            full: self.full + other.full,
            partial: self.partial + other.partial,
            none: self.none + other.none,
        };
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShapeCount {
    pub statement: String,
    pub coverage: String,
    pub reason: String,
    pub count: u64,
}

impl ShapeCount {
    /// Sums the counts of equal shapes, and keeps the most frequent.
    pub fn merge(shapes: impl Iterator<Item = ShapeCount>) -> Vec<ShapeCount> {
        let mut merged: HashMap<(String, String), ShapeCount> = HashMap::default();
        for shape in shapes {
            let key = (shape.statement.clone(), shape.reason.clone());
            merged.entry(key).and_modify(|known| known.count += shape.count).or_insert(shape);
        }
        let mut merged: Vec<ShapeCount> = merged.into_values().collect();
        merged.sort_by(|a, b| (b.count, &a.statement).cmp(&(a.count, &b.statement)));
        merged.truncate(2 * MAX_SHAPES);
        merged
    }
}

#[derive(Default)]
pub(super) struct Ledger {
    full: AtomicU64,
    shapes: Mutex<HashMap<(Shape, Coverage), Arc<AtomicU64>>>,
}

/// A session's own handles on the counters that it uses, so that counting takes no lock.
#[derive(Default)]
pub(super) struct Handles(Vec<(Shape, Coverage, Arc<AtomicU64>)>);

impl Ledger {
    pub fn count(&self, shape: &Shape, coverage: Coverage, handles: &mut Handles) {
        if coverage == Coverage::Full {
            self.full.fetch_add(1, Relaxed);
        } else if let Some(handle) =
            handles.0.iter().find(|handle| Arc::ptr_eq(&handle.0, shape) && handle.1 == coverage)
        {
            handle.2.fetch_add(1, Relaxed);
        } else {
            let mut shapes = self.shapes.lock();
            let known = shapes.len() < MAX_SHAPES || shapes.contains_key(&(shape.clone(), coverage));
            let counter = shapes
                .entry((if known { shape.clone() } else { "(other statements)".into() }, coverage))
                .or_default();
            counter.fetch_add(1, Relaxed);
            handles.0.truncate(31);
            handles.0.insert(0, (shape.clone(), coverage, counter.clone()));
        }
    }

    pub fn counts(&self) -> CoverageCounts {
        let mut counts = CoverageCounts { full: self.full.load(Relaxed), ..CoverageCounts::default() };
        for ((_, coverage), count) in self.shapes.lock().iter() {
            *if matches!(coverage, Coverage::Partial(_)) { &mut counts.partial } else { &mut counts.none } +=
                count.load(Relaxed);
        }
        counts
    }

    pub fn shapes(&self) -> Vec<ShapeCount> {
        let describe = |((shape, coverage), count): (&(Shape, Coverage), &Arc<AtomicU64>)| {
            let (name, reason) = match *coverage {
                Coverage::Partial(reason) => ("partial", reason),
                Coverage::None(reason) => ("none", reason),
                Coverage::Full => return None,
            };
            Some(ShapeCount {
                statement: shape.to_string(),
                coverage: name.into(),
                reason: reason.into(),
                count: count.load(Relaxed),
            })
        };
        self.shapes.lock().iter().filter_map(describe).collect()
    }
}

//! Lists and tests pairs of spans.

use std::ops::Range;

use super::Pair;
use crate::NONE;
use crate::graph::{Edge, Node, Polygraph, SpanId, order};
use crate::reachability::clocks::Clocks;

/// How far back a span looks for partners, with clocks to say when to stop, and without.
const WINDOW: usize = 256;
const BLIND_WINDOW: usize = 16;
/// Less work than this is done before a thread has started.
const WORK_PER_THREAD: usize = 8000;

/// Pairs, sorted into those now in order and those still open.
#[derive(Default)]
pub(super) struct Sifted {
    pub edges: Vec<Edge>,
    /// Only those that added an edge.
    pub ordered: Vec<Pair>,
    pub open: Vec<Pair>,
    pub tested: usize,
}

impl Sifted {
    /// Returns whether `a` is now known to come first.
    #[inline]
    fn test(&mut self, graph: &Polygraph, clocks: &Clocks, (a, b): Pair) -> bool {
        let precedes = |first: SpanId, second: SpanId| {
            graph.exits(second).iter().any(|&exit| clocks.reaches(graph.head(first), exit))
        };
        self.tested += 1;
        let forwards = precedes(a, b);
        if !forwards && !precedes(b, a) {
            self.open.push((a, b));
            return false;
        }
        let (pair, before) = (if forwards { (a, b) } else { (b, a) }, self.edges.len());
        self.edges.extend(graph.side(pair.0, pair.1).filter(|&(exit, head)| !clocks.reaches(exit, head)));
        self.ordered.extend((self.edges.len() > before).then_some(pair));
        forwards
    }
}

/// Runs `work` on parts of `0..count`, and joins the results in order.
fn in_parallel(count: usize, threads: usize, work: impl Fn(Range<usize>) -> Sifted + Sync) -> Sifted {
    let parts = threads.min(count / WORK_PER_THREAD).max(1);
    let part = |index: usize| work(count * index / parts..count * (index + 1) / parts);
    std::thread::scope(|scope| {
        let others: Vec<_> = (1..parts).map(|index| scope.spawn(move || part(index))).collect();
        let mut all = part(0);
        for other in others {
            let other = other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            all.edges.extend(other.edges);
            all.ordered.extend(other.ordered);
            all.open.extend(other.open);
            all.tested += other.tested;
        }
        all
    })
}

pub(super) fn sift(graph: &Polygraph, open: &[Pair], clocks: &Clocks, threads: usize) -> Sifted {
    in_parallel(open.len(), threads, |part| {
        let mut sifted = Sifted::default();
        open[part].iter().for_each(|&pair| _ = sifted.test(graph, clocks, pair));
        sifted
    })
}

/// Walks each group in topological order, pairing a span with those before it until the rest are
/// known to precede it through another. Two unread writes never overlap, so they are not paired.
pub(super) fn list(graph: &Polygraph, order: &[Node], clocks: Option<&Clocks>, threads: usize) -> Sifted {
    #[derive(Clone, Copy)]
    struct Entry {
        span: SpanId,
        /// Whether it is more than one node.
        wide: bool,
        previous_wide: u32,
        /// All entries before this index are known to precede it.
        settled: u32,
    }
    let position = order::positions(order);
    in_parallel(graph.spans.len(), threads, |part| {
        let (mut sifted, mut keys, mut entries) = (Sifted::default(), Vec::new(), Vec::<Entry>::new());
        let first_group = |span: usize| graph.groups.partition_point(|&start| (start as usize) < span);
        for group in first_group(part.start)..first_group(part.end) {
            keys.clear();
            keys.extend(
                graph
                    .group(group)
                    .map(|span| u64::from(position[graph.head(span) as usize]) << 32 | u64::from(span)),
            );
            keys.sort_unstable();
            entries.clear();
            let mut previous_wide = NONE;
            for (index, span) in (0u32..).zip(keys.iter().map(|&key| key as SpanId)) {
                let wide = graph.exits(span) != [graph.head(span)];
                let (mut floor, mut settled) = (0, index);
                let mut at = if wide { index.wrapping_sub(1) } else { previous_wide };
                for _ in 0..if clocks.is_some() { WINDOW } else { BLIND_WINDOW } {
                    let Some(other) = entries.get(at as usize).filter(|_| at >= floor) else { break };
                    match clocks.map(|clocks| sifted.test(graph, clocks, (other.span, span))) {
                        Some(true) if other.wide => floor = floor.max(other.settled),
                        Some(true) => {}
                        Some(false) => settled = at,
                        None => sifted.open.push((other.span, span)),
                    }
                    at = if wide { at.wrapping_sub(1) } else { other.previous_wide };
                }
                entries.push(Entry { span, wide, previous_wide, settled });
                previous_wide = if wide { index } else { previous_wide };
            }
        }
        sifted
    })
}

/// `answers` has two entries per pair: whether its first span must come first, and its second.
pub(super) fn apply_answers(graph: &Polygraph, open: &[Pair], answers: &[bool]) -> Sifted {
    let mut sifted = Sifted { tested: open.len(), ..Sifted::default() };
    for (&(a, b), answer) in open.iter().zip(answers.as_chunks::<2>().0) {
        let (first, second) = match answer {
            [true, _] => (a, b),
            [_, true] => (b, a),
            _ => {
                sifted.open.push((a, b));
                continue;
            }
        };
        sifted.edges.extend(graph.side(first, second));
        sifted.ordered.push((first, second));
    }
    sifted
}

//! Who must precede whom, in a graph with no cycle.

pub(crate) mod clocks;
pub(crate) mod gpu;
pub(crate) mod matrix;
mod simd;

pub(crate) use simd::Instructions;

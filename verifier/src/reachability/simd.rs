//! Runs a loop compiled for the widest vector instructions that this CPU has.
#![allow(unsafe_code)]

/// A computation whose `run` is `#[inline(always)]`, so that each caller compiles its own copy.
pub(crate) trait Kernel {
    type Output;
    fn run<const SCALAR: bool>(self) -> Self::Output;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Instructions {
    Scalar,
    Widest,
}

impl Instructions {
    pub fn run<K: Kernel>(self, kernel: K) -> K::Output {
        if self == Instructions::Scalar {
            return kernel.run::<true>();
        }
        #[cfg(target_arch = "x86_64")]
        {
            #[target_feature(enable = "avx512bw,avx512vl")]
            fn avx512<K: Kernel>(kernel: K) -> K::Output {
                kernel.run::<false>()
            }
            #[target_feature(enable = "avx2")]
            fn avx2<K: Kernel>(kernel: K) -> K::Output {
                kernel.run::<false>()
            }
            if is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vl") {
                // SAFETY: the CPU has just reported both features.
                return unsafe { avx512(kernel) };
            }
            if is_x86_feature_detected!("avx2") {
                // SAFETY: the CPU has just reported the feature.
                return unsafe { avx2(kernel) };
            }
        }
        // Elsewhere the target's baseline has vectors: SSE2 or NEON.
        kernel.run::<false>()
    }
}

/// Merges `from` into `into`, `N` elements at a time. Both lengths are multiples of `N`.
#[inline(always)]
pub(super) fn merge<const SCALAR: bool, const N: usize, T: Copy>(
    into: &mut [T],
    from: &[T],
    op: impl Fn(T, T) -> T,
) {
    for (into, from) in into.as_chunks_mut::<N>().0.iter_mut().zip(from.as_chunks::<N>().0) {
        if SCALAR {
            // The barrier keeps the compiler from vectorising the baseline.
            (0..N).for_each(|lane| into[lane] = std::hint::black_box(op(into[lane], from[lane])));
        } else {
            let (mut merged, from) = (*into, *from);
            for lane in 0..N {
                merged[lane] = op(merged[lane], from[lane]);
            }
            *into = merged;
        }
    }
}

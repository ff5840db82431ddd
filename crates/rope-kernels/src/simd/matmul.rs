//! Products of small matrices, one block of registers at a time.
//!
//! Each product checks the extent of its operands once, and its inner loops then read without checks.
#![allow(unsafe_code)]

use bytemuck::Pod;

use super::{Lanes, Native, lane_sums};
use crate::Real;

/// The operand whose entries are broadcast: entry `(r, k)` is `entries[r · steps[0] + k · steps[1]]`.
#[derive(Clone, Copy)]
pub struct Left<'a, T> {
    pub(crate) entries: &'a [T],
    pub(crate) steps: [usize; 2],
    /// What a later product will read from main memory. This one prefetches it, a little at a time.
    pub(crate) upcoming: &'a [T],
}

type Vector<T, M> = <<M as Multiplier<T>>::Simd as Lanes<T>>::Vector;

/// The instruction that a product is made of.
pub(crate) trait Multiplier<T: Real>: Copy {
    type Simd: Lanes<T>;
    /// That of the right operand.
    type Entry: Pod;

    fn simd(self) -> Self::Simd;
    /// The first vector of `entries`.
    fn load(self, entries: &[Self::Entry]) -> Vector<T, Self>;
    fn mul_add(
        self,
        a: Vector<T, Self>,
        b: Vector<T, Self>,
        sum: Vector<T, Self>,
    ) -> Vector<T, Self>;

    /// Runs `work` with the instruction switched on.
    #[inline(always)]
    fn enter<R>(self, work: impl FnOnce() -> R) -> R {
        self.simd().enter(work)
    }
}

/// The multiply-add of `T` itself.
#[derive(Clone, Copy)]
pub(crate) struct Ordinary<S>(pub S);

impl<T: Real, S: Lanes<T>> Multiplier<T> for Ordinary<S> {
    type Simd = S;
    type Entry = T;

    #[inline(always)]
    fn load(self, entries: &[T]) -> S::Vector {
        self.0.load(entries)
    }

    #[inline(always)]
    fn simd(self) -> S {
        self.0
    }

    #[inline(always)]
    fn mul_add(self, a: S::Vector, b: S::Vector, sum: S::Vector) -> S::Vector {
        self.0.mul_add(a, b, sum)
    }
}

/// Panics unless a matrix of this shape and these steps lies within `entries`.
#[inline(always)]
fn check_extent<T>(entries: &[T], shape: [usize; 2], steps: [usize; 2]) {
    let reach = |axis: usize| (shape[axis] - 1).saturating_mul(steps[axis]);
    assert!(reach(0).saturating_add(reach(1)) < entries.len());
}

/// `out[r][v] = finish(Σ_k left[r][k] · right[k][v], out[r][v], v)`, where `v` counts vectors.
///
/// `right` and `out` come with the distance between their rows. No size may be zero.
#[inline(always)]
pub(crate) fn multiply<T: Real, S: Lanes<T>>(
    simd: S,
    shape: [usize; 3],
    left: Left<'_, T>,
    right: (&[T], usize),
    out: (&mut [T], usize),
    finish: impl Fn(S::Vector, S::Vector, usize) -> S::Vector,
) {
    multiply_by::<T, _, false>(Ordinary(simd), shape, left, right, out, finish);
}

/// The same with any `multiplier`. If it `MEASURES`, it returns the largest size of an entry of
/// `right`, which it has in registers anyway.
pub(crate) fn multiply_by<T: Real, M: Multiplier<T>, const MEASURES: bool>(
    multiplier: M,
    [rows, depth, vectors]: [usize; 3],
    left: Left<'_, T>,
    right: (&[M::Entry], usize),
    out: (&mut [T], usize),
    finish: impl Fn(Vector<T, M>, Vector<T, M>, usize) -> Vector<T, M>,
) -> T {
    let simd = multiplier.simd();
    assert!(rows > 0 && depth > 0 && vectors > 0);
    check_extent(left.entries, [rows, depth], left.steps);
    check_extent(right.0, [depth, vectors * M::Simd::LANES], [right.1, 1]);
    check_extent(out.0, [rows, vectors * M::Simd::LANES], [out.1, 1]);
    // An empty slice may point anywhere. Each prefetch of an unmapped address walks the page tables.
    let ahead = match left.upcoming {
        [] => left.entries,
        upcoming => upcoming,
    };
    multiplier.enter(
        #[inline(always)]
        move || {
            let mut product = Product::<T, M, _, MEASURES> {
                multiplier,
                largest: simd.zero(),
                depth,
                ahead: ahead.as_ptr().cast(),
                pace: (PACE_UNIT * size_of_val(left.upcoming)).div_ceil(rows * depth * vectors),
                left,
                right,
                out,
                finish,
            };
            let mut vector = 0;
            while vector < vectors {
                // SAFETY: the extents were checked above, and each panel ends by `vectors`.
                vector += unsafe {
                    match vectors - vector {
                        4.. if M::Simd::MANY_REGISTERS => product.panel::<4>(rows, vector),
                        2.. => product.panel::<2>(rows, vector),
                        _ => product.panel::<1>(rows, vector),
                    }
                };
            }
            let lanes = bytemuck::cast_slice::<_, T>(std::slice::from_ref(&product.largest));
            lanes
                .iter()
                .fold(T::zero(), |top, &lane| if lane > top { lane } else { top })
        },
    )
}

/// `out += left · right`.
pub(crate) fn add_product<T: Real, S: Lanes<T>>(
    simd: S,
    shape: [usize; 3],
    left: Left<'_, T>,
    right: (&[T], usize),
    out: (&mut [T], usize),
) {
    multiply(
        simd,
        shape,
        left,
        right,
        out,
        #[inline(always)]
        move |sum, before, _| simd.add(before, sum),
    );
}

const PACE_UNIT: usize = 64;

struct Product<'a, T: Real, M: Multiplier<T>, F, const MEASURES: bool> {
    multiplier: M,
    largest: Vector<T, M>,
    depth: usize,
    /// The next address to prefetch, and the bytes to advance in [`PACE_UNIT`] multiply-adds.
    ahead: *const u8,
    pace: usize,
    left: Left<'a, T>,
    right: (&'a [M::Entry], usize),
    out: (&'a mut [T], usize),
    finish: F,
}

impl<T, S, M, F, const MEASURES: bool> Product<'_, T, M, F, MEASURES>
where
    T: Real,
    S: Lanes<T>,
    M: Multiplier<T, Simd = S>,
    F: Fn(S::Vector, S::Vector, usize) -> S::Vector,
{
    /// Computes `V` columns of vectors, which must lie within the checked extents, and returns `V`.
    #[inline(always)]
    unsafe fn panel<const V: usize>(&mut self, rows: usize, vector: usize) -> usize {
        let mut row = 0;
        while row < rows {
            // SAFETY: each block ends by `rows`.
            row += unsafe {
                match rows - row {
                    8.. if V == 1 => self.block::<8, V>(row, vector),
                    6 | 7 | 9.. => self.block::<6, V>(row, vector),
                    4.. => self.block::<4, V>(row, vector),
                    _ => self.block::<1, V>(row, vector),
                }
            };
        }
        V
    }

    /// Computes `R × V` vectors, which must lie within the checked extents, and returns `R`.
    #[inline(always)]
    unsafe fn block<const R: usize, const V: usize>(&mut self, row: usize, vector: usize) -> usize {
        let (simd, [row_step, depth_step]) = (self.multiplier.simd(), self.left.steps);
        let mut sums = [[simd.zero(); V]; R];
        let mut ends = [[simd.zero(); 2]; V];
        // SAFETY: every offset is that of an entry of the block.
        unsafe {
            let left = self.left.entries.as_ptr().add(row * row_step);
            let right = self.right.0.as_ptr().add(vector * S::LANES);
            for k in 0..self.depth {
                // A narrow block has no load to spare.
                if V > 1 {
                    simd.prefetch(self.ahead);
                    self.ahead = self
                        .ahead
                        .wrapping_add((self.pace * R * V).div_ceil(PACE_UNIT));
                }
                let entries = std::slice::from_raw_parts(right.add(k * self.right.1), V * S::LANES);
                let mut right = [simd.zero(); V];
                for v in 0..V {
                    right[v] = self.multiplier.load(&entries[v * S::LANES..]);
                }
                for v in (0..V).filter(|_| MEASURES) {
                    ends[v] = [
                        simd.min(ends[v][0], right[v]),
                        simd.max(ends[v][1], right[v]),
                    ];
                }
                for r in 0..R {
                    let entry = simd.splat(*left.add(k * depth_step).add(r * row_step));
                    for v in 0..V {
                        sums[r][v] = self.multiplier.mul_add(entry, right[v], sums[r][v]);
                    }
                }
            }
            let out = self
                .out
                .0
                .as_mut_ptr()
                .add(row * self.out.1 + vector * S::LANES);
            for r in 0..R {
                for v in 0..V {
                    let target = out.add(r * self.out.1).cast::<S::Vector>().add(v);
                    target.write_unaligned((self.finish)(
                        sums[r][v],
                        target.read_unaligned(),
                        vector + v,
                    ));
                }
            }
        }
        for [least, largest] in ends.into_iter().filter(|_| MEASURES) {
            self.largest = simd.max(
                self.largest,
                simd.max(largest, simd.sub(simd.zero(), least)),
            );
        }
        R
    }
}

/// `out[r][c] += <left[r], right[c]>` for rows of `vectors` vectors that lie `stride` apart.
///
/// This form serves where a row of `out` is too short to fill vectors.
pub(crate) fn add_dot_products<T: Real, S: Lanes<T>>(
    simd: S,
    vectors: usize,
    [left, right]: [&[T]; 2],
    stride: usize,
    (out, columns): (&mut [T], usize),
) {
    let rows = out.len() / columns;
    simd.enter(
        #[inline(always)]
        move || {
            let mut dots = Dots {
                simd,
                vectors,
                left,
                right,
                stride,
                out,
                columns,
            };
            let mut row = 0;
            while row < rows {
                row += match rows - row {
                    4.. if S::MANY_REGISTERS => dots.panel::<4>(row),
                    2.. => dots.panel::<2>(row),
                    _ => dots.panel::<1>(row),
                };
            }
        },
    );
}

struct Dots<'a, T, S> {
    simd: S,
    vectors: usize,
    left: &'a [T],
    right: &'a [T],
    stride: usize,
    out: &'a mut [T],
    columns: usize,
}

impl<T: Real, S: Lanes<T>> Dots<'_, T, S> {
    #[inline(always)]
    fn panel<const R: usize>(&mut self, row: usize) -> usize {
        let mut column = 0;
        while column < self.columns {
            column += if self.columns - column >= 4 {
                self.block::<R, 4>(row, column)
            } else {
                self.block::<R, 1>(row, column)
            };
        }
        R
    }

    #[inline(always)]
    fn block<const R: usize, const C: usize>(&mut self, row: usize, column: usize) -> usize {
        let (simd, stride, length) = (self.simd, self.stride, self.vectors * S::LANES);
        let left = self.left[row * stride..][..(R - 1) * stride + length].as_ptr();
        let right = self.right[column * stride..][..(C - 1) * stride + length].as_ptr();
        let mut sums = [[simd.zero(); C]; R];
        for v in 0..self.vectors {
            for r in 0..R {
                for c in 0..C {
                    // SAFETY: both vectors lie within the slices taken above.
                    let (a, b) = unsafe {
                        (
                            left.add(r * stride)
                                .cast::<S::Vector>()
                                .add(v)
                                .read_unaligned(),
                            right
                                .add(c * stride)
                                .cast::<S::Vector>()
                                .add(v)
                                .read_unaligned(),
                        )
                    };
                    sums[r][c] = simd.mul_add(a, b, sums[r][c]);
                }
            }
        }
        let totals = lane_sums(simd, sums.as_flattened_mut());
        for r in 0..R {
            let targets = &mut self.out[(row + r) * self.columns + column..][..C];
            let mut updated = [T::zero(); C];
            for c in 0..C {
                updated[c] = targets[c] + totals[r * C + c];
            }
            targets.copy_from_slice(&updated);
        }
        C
    }
}

//! Between one row for each token, as callers have it, and one lane for each token.
//!
//! `log₂ LANES` rounds of unzipping neighbours transpose a square block. If each round adds the two
//! halves instead of keeping both, it sums the lanes of many vectors at once.

use super::Lanes;
use crate::Real;

const MAX_LANES: usize = 16;

/// `lanes[c][i] = rows[i][c]`, and zero for the tokens from the last row up to `padded`.
/// Each matrix comes with the distance between its rows.
#[inline(always)]
pub(crate) fn to_lanes<T: Real, S: Lanes<T>>(
    simd: S,
    (rows, width): (&[T], usize),
    (lanes, stride): (&mut [T], usize),
    padded: usize,
) {
    let count = rows.len() / width;
    transpose::<T, S, false>(simd, [count, width], (rows, width), (lanes, stride));
    if count < padded {
        for column in 0..width {
            lanes[column * stride..][count..padded].fill(T::zero());
        }
    }
}

/// `rows[i][c] += lanes[c][i]`.
#[inline(always)]
pub(crate) fn from_lanes<T: Real, S: Lanes<T>>(
    simd: S,
    lanes: (&[T], usize),
    (rows, width): (&mut [T], usize),
) {
    transpose::<T, S, true>(simd, [width, rows.len() / width], lanes, (rows, width));
}

/// `to[c][r] = from[r][c]`, or `+=`.
pub(crate) fn transpose<T: Real, S: Lanes<T>, const ADD: bool>(
    simd: S,
    [rows, columns]: [usize; 2],
    (from, from_stride): (&[T], usize),
    (to, to_stride): (&mut [T], usize),
) {
    simd.enter(
        #[inline(always)]
        move || {
            for row in (0..rows).step_by(S::LANES) {
                for column in (0..columns).step_by(S::LANES) {
                    let shape = [S::LANES.min(rows - row), S::LANES.min(columns - column)];
                    let (from, to) = (
                        (&from[row * from_stride + column..], from_stride),
                        (&mut to[column * to_stride + row..], to_stride),
                    );
                    // Whole blocks get a copy of the code that needs no masks.
                    if shape == [S::LANES; 2] {
                        block::<T, S, ADD>(simd, [S::LANES; 2], from, to)
                    } else {
                        block::<T, S, ADD>(simd, shape, from, to)
                    }
                }
            }
        },
    );
}

#[inline(always)]
fn block<T: Real, S: Lanes<T>, const ADD: bool>(
    simd: S,
    [rows, columns]: [usize; 2],
    (from, from_stride): (&[T], usize),
    (to, to_stride): (&mut [T], usize),
) {
    let mut block = [simd.zero(); MAX_LANES];
    for lane in 0..S::LANES {
        if lane < rows {
            block[lane] = simd.load_part(&from[lane * from_stride..][..columns]);
        }
    }
    for round in 0..S::LANES.ilog2() {
        let before = block;
        for pair in 0..S::LANES / 2 {
            [block[pair], block[pair + S::LANES / 2]] = simd.unzip(
                before[2 * pair],
                before[2 * pair + 1],
                2 << round == S::LANES,
            );
        }
    }
    // All loads come before all stores, as short rows share cache lines and would wait for each other.
    for lane in 0..S::LANES {
        if ADD && lane < columns {
            block[lane] = simd.add(block[lane], simd.load_part(&to[lane * to_stride..][..rows]));
        }
    }
    for lane in 0..S::LANES {
        if lane < columns {
            simd.store_part(&mut to[lane * to_stride..][..rows], block[lane]);
        }
    }
}

/// The sum of each vector's lanes, in order. The vectors are overwritten.
#[inline(always)]
pub(crate) fn lane_sums<T: Real, S: Lanes<T>>(simd: S, vectors: &mut [S::Vector]) -> &[T] {
    // Written out, so that every loop has a constant length and the vectors stay in registers.
    let count = vectors.len();
    if S::LANES >= 2 {
        add_neighbours(simd, vectors, S::LANES == 2);
    }
    if S::LANES >= 4 {
        add_neighbours(simd, &mut vectors[..count.div_ceil(2)], S::LANES == 4);
    }
    if S::LANES >= 8 {
        add_neighbours(simd, &mut vectors[..count.div_ceil(4)], S::LANES == 8);
    }
    if S::LANES >= 16 {
        add_neighbours(simd, &mut vectors[..count.div_ceil(8)], true);
    }
    &bytemuck::cast_slice(vectors)[..count]
}

#[inline(always)]
fn add_neighbours<T: Real, S: Lanes<T>>(simd: S, vectors: &mut [S::Vector], last: bool) {
    for pair in 0..vectors.len().div_ceil(2) {
        let [even, odd] = simd.unzip(
            vectors[2 * pair],
            vectors[(2 * pair + 1).min(vectors.len() - 1)],
            last,
        );
        vectors[pair] = simd.add(even, odd);
    }
}

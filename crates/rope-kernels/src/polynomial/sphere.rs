//! Fewer monomials, for points of known norm.
//!
//! Let `s = ‖x‖² / radius²`, which is 1 on the sphere. There, multiplying a monomial by `s` keeps its
//! value and raises its degree by two. So the two highest degrees span all polynomials: a state needs
//! only those, and so does a read. A gradient also has a part along the radius. The step
//! `φ ↦ 2sφ − s²φ` keeps that too, as it adds a multiple of `(s − 1)²`, and leaves four degrees.
//!
//! Degrees 0 and 1 are always kept, so that the point zero is served as well.

use std::collections::HashMap;
use std::ops::Range;

use lowrank::Monomials;

use super::basis::Basis;
use crate::Real;

/// The highest degrees that values need, and that gradients need.
pub(super) const VALUE_DEGREES: usize = 2;
pub(crate) const GRADIENT_DEGREES: usize = 4;

/// The most columns that are folded together.
pub(super) const GROUP: usize = 9;

/// Multiplication by `‖x‖²`, on monomials in their graded order.
#[derive(Clone, Debug)]
pub(super) struct Raising {
    width: usize,
    /// Degree `k` occupies `starts[k]..starts[k + 1]`.
    starts: Vec<usize>,
    /// For each monomial `m`, the places of `m·x₀², m·x₁², …`.
    raised: Vec<u32>,
    /// The way back: those raised to `m` are `lowered[ends[m]..ends[m + 1]]`.
    lowered: Vec<u32>,
    ends: Vec<usize>,
}

impl Raising {
    pub(super) fn new(monomials: &Monomials, width: usize) -> Self {
        let starts: Vec<usize> = std::iter::once(0)
            .chain((0..=monomials.degree()).map(|degree| monomials.up_to(degree)))
            .collect();
        let powers = |place: usize| {
            let mut powers = vec![0_u8; width];
            monomials.factors(place).for_each(|c| powers[c] += 1);
            powers
        };
        let places: HashMap<Vec<u8>, u32> = (0..monomials.up_to(monomials.degree()))
            .map(|place| (powers(place), place as u32))
            .collect();
        let raised: Vec<u32> = (0..starts[monomials.degree().saturating_sub(1)])
            .flat_map(|place| (0..width).map(move |c| (place, c)))
            .map(|(place, c)| {
                let mut powers = powers(place);
                powers[c] += 2;
                places[&powers]
            })
            .collect();
        let mut order: Vec<usize> = (0..raised.len()).collect();
        order.sort_by_key(|&entry| raised[entry]);
        let before =
            |place: usize| order.partition_point(|&entry| (raised[entry] as usize) < place);
        Self {
            width,
            starts,
            ends: (0..=places.len()).map(before).collect(),
            lowered: order.iter().map(|entry| (entry / width) as u32).collect(),
            raised,
        }
    }

    #[inline(always)]
    fn of_degree(&self, degree: usize) -> Range<usize> {
        self.starts[degree]..self.starts[degree + 1]
    }

    #[inline(always)]
    fn above(&self, place: usize) -> impl Iterator<Item = usize> {
        self.raised[place * self.width..][..self.width]
            .iter()
            .map(|&place| place as usize)
    }

    /// The coefficient at `place` of `‖x‖²` times a polynomial.
    #[inline(always)]
    fn times_square<const W: usize>(&self, polynomial: &[[f64; W]], place: usize) -> [f64; W] {
        let mut sum = [0.0; W];
        for &below in &self.lowered[self.ends[place]..self.ends[place + 1]] {
            add_multiple(&mut sum, 1.0, polynomial[below as usize]);
        }
        sum
    }
}

/// What takes a state to the polynomials that read it, when both leave degrees out.
#[derive(Clone, Copy)]
pub(super) struct Spheres<'a> {
    pub raising: &'a Raising,
    /// That of the points in the state.
    pub source_radius: f64,
    /// That of the points that read it.
    pub target_radius: f64,
}

impl Spheres<'_> {
    /// As [`Basis::weigh`], for each of `readers`. The state belongs to `basis`.
    #[inline(always)]
    pub(super) fn weigh<T: Real>(
        self,
        (basis, state): (&Basis, &[f64]),
        readers: &[&Basis],
        weighted: &mut [Vec<T>],
        scratch: &mut Vec<f64>,
    ) {
        let mut first = 0;
        while first < basis.columns {
            let state = (basis, state);
            first += match basis.columns - first {
                GROUP.. => self.group::<T, GROUP>(state, first, readers, weighted, scratch),
                4.. => self.group::<T, 4>(state, first, readers, weighted, scratch),
                _ => self.group::<T, 1>(state, first, readers, weighted, scratch),
            };
        }
    }

    /// The `W` columns from `first` on. Returns `W`.
    #[inline(always)]
    fn group<T: Real, const W: usize>(
        self,
        (basis, state): (&Basis, &[f64]),
        first: usize,
        readers: &[&Basis],
        weighted: &mut [Vec<T>],
        scratch: &mut Vec<f64>,
    ) -> usize {
        let count = basis.weights.len();
        scratch.resize(3 * count * W, 0.0);
        let (moments, rest) = scratch.as_chunks_mut::<W>().0.split_at_mut(count);
        let (terms, handed) = rest.split_at_mut(count);
        for (row, &place) in state.chunks_exact(basis.columns).zip(&basis.places) {
            moments[place as usize].copy_from_slice(&row[first..][..W]);
        }
        self.complete(basis, moments);
        for (reader, weighted) in readers.iter().zip(weighted) {
            self.fold(reader, moments, terms, handed);
            for (row, &place) in weighted.chunks_exact_mut(basis.columns).zip(&reader.places) {
                row[first..][..W].copy_from_slice(&terms[place as usize].map(T::narrow));
            }
        }
        W
    }

    /// The state of all monomials: `Σ_c state[m·x_c²] = radius² · state[m]`.
    #[inline(always)]
    fn complete<const W: usize>(self, basis: &Basis, moments: &mut [[f64; W]]) {
        let inverse = self.source_radius.powi(-2);
        for degree in basis.dropped.clone().rev() {
            for place in self.raising.of_degree(degree) {
                let mut sum = [0.0; W];
                for above in self.raising.above(place) {
                    add_multiple(&mut sum, inverse, moments[above]);
                }
                moments[place] = sum;
            }
        }
    }

    /// Weighs the moments into `terms`, and moves the dropped degrees up into the kept ones. Each
    /// monomial gathers from those two degrees below it.
    #[inline(always)]
    fn fold<const W: usize>(
        self,
        reader: &Basis,
        moments: &[[f64; W]],
        terms: &mut [[f64; W]],
        handed: &mut [[f64; W]],
    ) {
        let raising = self.raising;
        let inverse = self.target_radius.powi(-2);
        let dropped = &reader.dropped;
        let keeps_gradients = reader.kept_degrees >= GRADIENT_DEGREES;
        // The degrees that hand anything on to the one two above.
        let steps = usize::from(keeps_gradients && !dropped.is_empty());
        let handing = dropped.start..dropped.end + 2 * steps;
        for degree in 0..reader.degrees {
            let receives = degree >= 2 && handing.contains(&(degree - 2));
            for place in raising.of_degree(degree) {
                let mut term = [0.0; W];
                add_multiple(&mut term, reader.weights[place], moments[place]);
                if receives {
                    let from = if keeps_gradients { &*handed } else { &*terms };
                    add_multiple(&mut term, inverse, raising.times_square(from, place));
                }
                terms[place] = term;
            }
            if keeps_gradients && handing.contains(&degree) {
                // `2sφ − s²φ = s (2φ − sφ)`, and `sφ` is two degrees above `φ`.
                let own = if dropped.contains(&degree) { 2.0 } else { 0.0 };
                for place in raising.of_degree(degree) {
                    let mut term = [0.0; W];
                    add_multiple(&mut term, own, terms[place]);
                    if receives {
                        add_multiple(&mut term, -inverse, raising.times_square(terms, place));
                    }
                    handed[place] = term;
                }
            }
        }
    }
}

#[inline(always)]
fn add_multiple<const W: usize>(sum: &mut [f64; W], factor: f64, row: [f64; W]) {
    for c in 0..W {
        sum[c] += factor * row[c];
    }
}

//! The planner's model of time and memory.
//!
//! Time is counted in multiply-adds of `f32`. The constants were fitted to the kernels on Zen 3
//! and Zen 4; only their ratios matter.

use lowrank::Monomials;
use rope_kernels::blocking::{BRIEF_CHUNK, SHORT_CHUNK};

use crate::Precision;
use crate::pattern::Workload;

/// What the polynomial costs a head of any length: conditioning, planning and empty states.
const SET_UP: f64 = 3.5e6;
/// For each query: half a chunk, and what the blocks along the diagonal waste.
const DIAGONAL_PAIRS: f64 = (SHORT_CHUNK / 2 + 42) as f64;
/// The share of a polynomial's time that closer error bounds may take.
const FOR_BOUNDS: f64 = 0.05;
/// The least majorant gains the most, and may take this share.
const FOR_ANY_BOUNDS: f64 = 0.1;
const MAJORANT_SET_UP: f64 = 5e5;
/// From this logit bound on, the bounds of keys would say nothing without a majorant.
const WIDE_LOGITS: f64 = 3.0;
/// The highest degrees that the kernels keep on the sphere, for values and for gradients.
const VALUE_DEGREES: usize = 2;
const GRADIENT_DEGREES: usize = 4;

/// What the cost of a polynomial depends on, besides the workload.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Design {
    pub degree: usize,
    pub precision: Precision,
    /// It is for unit vectors, and leaves degrees out.
    pub on_sphere: bool,
}

impl Design {
    pub(crate) fn features(self, width: usize) -> f64 {
        self.monomials(width, self.degree, VALUE_DEGREES)
    }

    /// On the sphere only the degrees 0 and 1, and the highest `kept`, are in use.
    fn monomials(self, width: usize, degree: usize, kept: usize) -> f64 {
        let up_to = |degree: usize| Monomials::count(width, degree);
        if self.on_sphere && degree > kept && up_to(degree).is_finite() {
            up_to(degree) - up_to(degree - kept) + up_to(1)
        } else {
            up_to(degree)
        }
    }
}

impl Workload {
    fn pair_time(&self, precision: Precision) -> f64 {
        let [d, dv] = self.widths.map(|width| width as f64);
        let forward = 1.1 * (d + dv) + 14.0;
        let backward = if self.backward {
            1.1 * (3.0 * d + 2.0 * dv) + 20.0
        } else {
            0.0
        };
        (forward + backward) * precision.bytes() / 4.0
    }

    pub(crate) fn exact_time(&self, precision: Precision) -> f64 {
        // A few queries take as long as a whole vector of them.
        self.pairs.max(8.0 * self.keys) * self.pair_time(precision)
    }

    pub(crate) fn polynomial_time(&self, design: Design) -> f64 {
        let [d, dv] = self.widths;
        let columns = (dv + 1) as f64 + 2.0 * (dv + 1).div_ceil(9) as f64;
        // Besides its monomials, a token pays for moving into lanes and for the table of halves.
        // On the sphere, its norm is checked and set, and each chunk passes over the dropped degrees.
        let (norms, folding) = if design.on_sphere {
            (
                1500.0,
                d as f64 / 128.0 * Monomials::count(d, design.degree),
            )
        } else {
            (0.0, 0.0)
        };
        let pass = |degree: usize, kept: usize| {
            (1.15 * design.monomials(d, degree, kept) + folding) * columns
                + 6.0 * Monomials::count(d, degree.div_ceil(2))
                + 30.0 * (d + dv + 16) as f64
                + norms
        };
        let value_pass = pass(design.degree, VALUE_DEGREES);
        let tokens = self.queries.max(32.0) + self.keys.max(32.0);
        let backward = if self.backward {
            let top = design.degree + 1;
            tokens * (pass(top, VALUE_DEGREES) + pass(top, GRADIENT_DEGREES))
                + self.keys * value_pass
        } else {
            0.0
        };
        let diagonal = if self.has_diagonal {
            self.pairs.min(DIAGONAL_PAIRS * self.queries)
        } else {
            0.0
        };
        (tokens * value_pass + backward) * design.precision.bytes() / 4.0
            + diagonal * self.pair_time(design.precision)
            + SET_UP
    }

    /// The exact pairs of so many queries and keys that are set apart. Either side makes all rows of
    /// the other be packed again, and fills whole vectors.
    pub(crate) fn apart_time(&self, [queries, keys]: [usize; 2], precision: Precision) -> f64 {
        let [d, dv] = self.widths;
        let packing = if self.backward { 60.0 } else { 20.0 } * (d + dv + 16) as f64;
        let side = |count: usize, among: f64, others: f64| match count {
            0 => 0.0,
            _ => {
                (count + 16) as f64 / among * self.pairs * self.pair_time(precision)
                    + others * packing
            }
        };
        side(queries, self.queries, self.keys) + side(keys, self.keys, self.queries)
    }

    /// Whether the exact method takes long enough to look for outliers. A few queries cannot repay a state.
    pub(crate) fn is_long(&self, precision: Precision) -> bool {
        self.exact_time(precision) > 32.0 * SET_UP && self.queries.min(self.keys) >= 64.0
    }

    /// Whether the exact method is done before any polynomial is set up.
    pub(crate) fn is_short(&self, precision: Precision) -> bool {
        self.exact_time(precision) < SET_UP
    }

    /// The highest degree of a majorant that `design` can afford. A narrow range needs only a constant.
    pub(crate) fn majorant_degree(&self, design: Design, logit_bound: f64) -> Option<usize> {
        let [d, dv] = self.widths;
        let time = |degree: usize| {
            let token = 7.0 * Monomials::count(d, degree) + 100.0 * (d + dv + 16) as f64;
            let diagonal = (BRIEF_CHUNK / 2 + 16) as f64 * (1.1 * d as f64 + 16.0);
            MAJORANT_SET_UP
                + (self.queries + self.keys) * token
                + f64::from(self.has_diagonal) * self.keys * diagonal
        };
        let highest = if logit_bound < 0.5 { 0 } else { 6 };
        let mut degrees = [6, 4, 2, 0].into_iter().filter(|&degree| degree <= highest);
        let share = |degree: usize| time(degree) / self.polynomial_time(design);
        let least = highest.min(2);
        let is_needed = logit_bound >= WIDE_LOGITS || share(least) <= FOR_ANY_BOUNDS;
        (degrees.find(|&degree| share(degree) <= FOR_BOUNDS)).max(is_needed.then_some(least))
    }

    /// The states, their weighted copies, the lists of monomials and the table of halves.
    pub(crate) fn polynomial_memory(&self, design: Design) -> f64 {
        let [d, dv] = self.widths;
        let folding = if design.on_sphere { 256.0 } else { 0.0 };
        let per_monomial =
            (dv + 1) as f64 * (16.0 + 2.0 * design.precision.bytes()) + 64.0 + folding;
        Monomials::count(d, design.degree + 1) * per_monomial
            + (2.0 * Monomials::count(d.div_ceil(2), design.degree) + (d + dv) as f64) * 2112.0
    }
}

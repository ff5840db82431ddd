//! Counting orthogonal pairs: the value at 0 of the polynomial `P(x) = Σ_ij x^(c_ij)`.
//!
//! Appending `L` ones to every vector makes each `z_i` so small that `f(z) ≈ z`. The gadget with
//! `exp(−λ) = x` then gives `P(x) ≈ N d G / x^L`.

use std::f64::consts::PI;

use crate::instance::shape;
use crate::{Error, Instance, Oracle};

/// Beyond this, `f64` may be too coarse for the extrapolation.
const MAX_LOG2_AMPLIFICATION: f64 = 42.0;

/// Instances whose gradient entries, weighted and summed, give the number of orthogonal pairs.
#[derive(Clone, Debug, PartialEq)]
pub struct Counting {
    lists: [Vec<Vec<bool>>; 2],
    ones: i32,
    nodes: Vec<f64>,
    epsilon: f64,
}

impl Counting {
    /// The theorem's own regime: `B ≤ √(d ln 8)`, which is `O(√log n)` when `d = O(log n)`.
    ///
    /// With vectors of length `m`, `P` is evaluated at `m + 1` Chebyshev nodes in `[⅛, ½]`, each to
    /// within `3^−m / 4`. Extrapolating to 0 amplifies errors by at most `3^m`.
    ///
    /// # Errors
    /// If the lists are empty or differ in length, or `3^m N²` exceeds 2⁴².
    pub fn with_small_entries(left: &[Vec<bool>], right: &[Vec<bool>]) -> Result<Self, Error> {
        let (count, length) = checked([left, right])?;
        let degree = length.max(1.0);
        let amplification = degree * 3_f64.log2() + 2.0 * count.log2();
        if amplification > MAX_LOG2_AMPLIFICATION {
            return Err(Error::TooLarge(format!(
                "counting with small entries would need 3^m N² = 2^{amplification:.1}; the limit is 2^{MAX_LOG2_AMPLIFICATION}"
            )));
        }
        let ones = (amplification + 3.0).ceil();
        let nodes = (0..=degree as u32)
            .map(|k| (5.0 + 3.0 * (f64::from(k) * PI / degree).cos()) / 16.0)
            .collect();
        Ok(Self::new(
            [left, right],
            ones as i32,
            nodes,
            8_f64.powf(-ones - 1.0) / (3_f64.powf(degree) * count * (length + ones + 1.0)),
        ))
    }

    /// One call, at `B = Θ(√(d log n))`. At `x = 1 / (16 N²)`, the other pairs add at most 1/16, and
    /// so does the curvature of `f`.
    ///
    /// # Errors
    /// If the lists are empty or differ in length, or the instance would be too large.
    pub fn with_one_call(left: &[Vec<bool>], right: &[Vec<bool>]) -> Result<Self, Error> {
        let (count, length) = checked([left, right])?;
        let node = 1.0 / (16.0 * count * count);
        Ok(Self::new(
            [left, right],
            1,
            vec![node],
            node / (8.0 * count * (length + 2.0)),
        ))
    }

    fn new(lists: [&[Vec<bool>]; 2], ones: i32, nodes: Vec<f64>, epsilon: f64) -> Self {
        let lists = lists.map(|list| {
            list.iter()
                .map(|vector| [vector.clone(), vec![true; ones as usize]].concat())
                .collect()
        });
        Self {
            lists,
            ones,
            nodes,
            epsilon,
        }
    }

    /// The instances, made one at a time. The last has the largest `B`.
    pub fn instances(
        &self,
    ) -> impl ExactSizeIterator<Item = Result<Instance, Error>> + DoubleEndedIterator {
        let width = (self.lists[0][0].len() + 1) as f64;
        self.nodes.iter().map(move |node| {
            Instance::new(
                [&self.lists[0], &self.lists[1]],
                (-width * node.ln()).sqrt(),
                self.epsilon,
            )
        })
    }

    /// Calls the oracle once for each instance.
    ///
    /// # Errors
    /// If the oracle fails, or the sum is not near a possible count.
    pub fn count(&self, oracle: &mut (impl Oracle + ?Sized)) -> Result<u64, Error> {
        let (mut total, count) = (0.0, self.lists[0].len() as f64);
        for (instance, &node) in self.instances().zip(&self.nodes) {
            let instance = instance?;
            let lagrange: f64 = self
                .nodes
                .iter()
                .filter(|&&other| other != node)
                .map(|other| other / (other - node))
                .product();
            total += lagrange * count * instance.width() as f64 * instance.ask(oracle)?
                / node.powi(self.ones);
        }
        let rounded = total.round();
        if (total - rounded).abs() <= 0.3 && (0.0..=count * count).contains(&rounded) {
            Ok(rounded as u64)
        } else {
            Err(Error::Inconsistent(
                "the count is not near a possible whole number",
            ))
        }
    }
}

/// The number of vectors in each list, and their length. Padding a list would change the count.
fn checked(lists: [&[Vec<bool>]; 2]) -> Result<(f64, f64), Error> {
    let [left, right] = lists.map(<[_]>::len);
    if left != right || left == 0 {
        return Err(Error::Invalid(format!(
            "counting needs two lists of one positive length, but they have {left} and {right} vectors"
        )));
    }
    shape(lists).map(|(_, width)| (left as f64, (width - 1) as f64))
}

//! Lemma A.1: a rational polynomial within `ε` of `exp` on `[0, B]`.
//!
//! A long Taylor polynomial is rewritten in the Chebyshev basis of `[0, B]`. There `|T_k| ≤ 1`, so
//! dropping or rounding a coefficient costs at most the size of the change.

use rug::{Integer, Rational};

use super::{rational, substituted, taylor};
use crate::{Error, check_request};

const MAX_RANGE: f64 = 256.0;

/// A polynomial `P` with rational coefficients and `|P(x) − eˣ| ≤ error_bound < ε` on `[0, B]`.
#[derive(Clone, Debug, PartialEq)]
pub struct RationalExp {
    coefficients: Vec<Rational>,
    error_bound: Rational,
}

impl RationalExp {
    /// A polynomial for `[0, range]` with absolute error below `epsilon`, of nearly least degree.
    ///
    /// # Errors
    /// If `range` is outside `[0, 256]` or `epsilon` is outside `(0, 1)`.
    pub fn new(range: f64, epsilon: f64) -> Result<Self, Error> {
        check_request(range, MAX_RANGE, epsilon)?;
        let (range, epsilon) = (rational(range), rational(epsilon));
        let share: Rational = epsilon.clone() / 64;
        let (in_unit_interval, mut error_bound) = taylor(&range, &share);
        let half = Rational::from((1, 2));
        let mut series = to_chebyshev(&substituted(&in_unit_interval, &half, &half));

        let droppable = epsilon - &share;
        while series.len() > 1 {
            let widened = series[series.len() - 1].clone().abs() + &error_bound;
            if widened >= droppable {
                break;
            }
            error_bound = widened;
            series.pop();
        }

        // A common power of two as denominator keeps the coefficients short.
        let steps = (Rational::from(series.len()) / share).ceil();
        let denominator = steps.numer().clone().next_power_of_two();
        for c in &mut series {
            let rounded = Rational::from(&*c * &denominator).round() / &denominator;
            error_bound += Rational::from(&rounded - &*c).abs();
            *c = rounded;
        }

        let scale = if range == 0 { range } else { 2 / range };
        let coefficients = substituted(&from_chebyshev(&series), &scale, &Rational::from(-1));
        Ok(Self {
            coefficients,
            error_bound,
        })
    }

    /// The highest power of `x`.
    pub fn degree(&self) -> usize {
        self.coefficients.len() - 1
    }

    /// The coefficients of `1, x, x², …`, in lowest terms.
    pub fn coefficients(&self) -> &[Rational] {
        &self.coefficients
    }

    /// A proved upper bound on `|P(x) − eˣ|` over the whole interval.
    pub fn error_bound(&self) -> &Rational {
        &self.error_bound
    }

    /// The bits of the longest numerator.
    pub fn numerator_bits(&self) -> u32 {
        self.longest(Rational::numer)
    }

    /// The bits of the longest denominator.
    pub fn denominator_bits(&self) -> u32 {
        self.longest(Rational::denom)
    }

    /// `P(x)`, exactly.
    pub fn evaluate(&self, x: &Rational) -> Rational {
        self.coefficients
            .iter()
            .rev()
            .fold(Rational::new(), |sum, c| sum * x + c)
    }

    fn longest(&self, part: fn(&Rational) -> &Integer) -> u32 {
        self.coefficients
            .iter()
            .map(|c| part(c).significant_bits())
            .fold(0, u32::max)
    }
}

/// Horner's rule in the Chebyshev basis, where `t · T_k = (T_{k+1} + T_{|k−1|}) / 2`.
fn to_chebyshev(p: &[Rational]) -> Vec<Rational> {
    p.iter().rev().fold(Vec::new(), |series: Vec<Rational>, c| {
        let mut next = vec![Rational::new(); series.len() + 1];
        for (k, term) in series.into_iter().enumerate() {
            let half = term / 2;
            next[k + 1] += &half;
            next[k.abs_diff(1)] += half;
        }
        next[0] += c;
        next
    })
}

/// Expands the series by `T_{k+1} = 2t T_k − T_{k−1}`, starting from `T_{−1} = t` and `T_0 = 1`.
fn from_chebyshev(series: &[Rational]) -> Vec<Rational> {
    let mut p = vec![Rational::new(); series.len()];
    let mut previous = vec![Integer::new(); series.len() + 1];
    let mut current = previous.clone();
    (previous[1], current[0]) = (1.into(), 1.into());
    for c in series {
        p.iter_mut()
            .zip(&current)
            .for_each(|(sum, t)| *sum += Rational::from(c * t));
        previous.iter_mut().for_each(|t| *t *= -1);
        previous[1..]
            .iter_mut()
            .zip(&current)
            .for_each(|(next, t)| *next += t * 2);
        std::mem::swap(&mut previous, &mut current);
    }
    p
}

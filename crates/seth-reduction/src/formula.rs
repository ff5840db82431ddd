//! From a CNF formula to orthogonal vectors.
//!
//! Split the variables in half. Each assignment of a half becomes a vector with a 1 for every clause
//! that it leaves unsatisfied. Two halves satisfy the formula exactly if their vectors are orthogonal.

use crate::instance::check_size;
use crate::{Counting, Decision, Error, Oracle};

/// A conjunction of clauses. Literal `k` is variable `k`, counted from 1, and `−k` is its negation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Formula {
    variables: usize,
    clauses: Vec<Vec<i32>>,
}

fn variable(literal: i32) -> usize {
    literal.unsigned_abs() as usize - 1
}

impl Formula {
    /// # Errors
    /// If a literal is 0, or names a variable past the last.
    pub fn new(variables: usize, clauses: Vec<Vec<i32>>) -> Result<Self, Error> {
        match clauses
            .iter()
            .flatten()
            .find(|&&literal| literal == 0 || variable(literal) >= variables)
        {
            Some(literal) => Err(Error::Invalid(format!(
                "the literal {literal} names none of the {variables} variables"
            ))),
            None => Ok(Self { variables, clauses }),
        }
    }

    /// The number of variables.
    pub fn variables(&self) -> usize {
        self.variables
    }

    /// The clauses.
    pub fn clauses(&self) -> &[Vec<i32>] {
        &self.clauses
    }

    /// Whether every clause has a true literal. Variables past the end of `assignment` satisfy nothing.
    pub fn is_satisfied_by(&self, assignment: &[bool]) -> bool {
        self.clauses.iter().all(|clause| {
            clause
                .iter()
                .any(|&literal| assignment.get(variable(literal)) == Some(&(literal > 0)))
        })
    }

    /// An odd number of variables gains an unused one.
    fn half_assignments(&self) -> Result<[Vec<Vec<bool>>; 2], Error> {
        let half = self.variables.div_ceil(2);
        check_size(half as f64 + 1.0, self.clauses.len() + 1)?;
        Ok([0, half].map(|first| {
            let satisfies = |bits: usize, literal: i32| {
                (first..first + half).contains(&variable(literal))
                    && (bits >> (variable(literal) - first) & 1 == 1) == (literal > 0)
            };
            (0..1 << half)
                .map(|bits| {
                    self.clauses
                        .iter()
                        .map(|clause| !clause.iter().any(|&literal| satisfies(bits, literal)))
                        .collect()
                })
                .collect()
        }))
    }

    /// The instance that decides the formula: `n = 2^(⌈variables/2⌉ + 1)` and `d = clauses + 1`.
    ///
    /// # Errors
    /// At once, if `n²d` would exceed 2³⁷ or `d` would exceed 2,048.
    pub fn decision(&self) -> Result<Decision, Error> {
        let [left, right] = self.half_assignments()?;
        Decision::orthogonal_vectors(&left, &right)
    }

    /// A satisfying assignment, checked against the clauses, if there is one. After the first call,
    /// each variable takes one more: set it false, and keep that if the rest stays satisfiable.
    ///
    /// # Errors
    /// As for [`Self::decision`], or if the oracle fails or contradicts itself.
    pub fn solve(&self, oracle: &mut (impl Oracle + ?Sized)) -> Result<Option<Vec<bool>>, Error> {
        if !self.decision()?.decide(oracle)? {
            return Ok(None);
        }
        let (mut rest, mut assignment) = (self.clone(), vec![false; self.variables]);
        for value in assignment.iter_mut().rev() {
            *value = !rest.with_last(false).decision()?.decide(oracle)?;
            rest = rest.with_last(*value);
        }
        if self.is_satisfied_by(&assignment) {
            Ok(Some(assignment))
        } else {
            Err(Error::Inconsistent(
                "its answers lead to an assignment that breaks a clause",
            ))
        }
    }

    /// What is left after giving the last variable this value.
    fn with_last(&self, value: bool) -> Self {
        let is_last = |literal: i32| variable(literal) + 1 == self.variables;
        let open = self.clauses.iter().filter(|clause| {
            !clause
                .iter()
                .any(|&literal| is_last(literal) && (literal > 0) == value)
        });
        Self {
            variables: self.variables - 1,
            clauses: open
                .map(|clause| {
                    clause
                        .iter()
                        .copied()
                        .filter(|&literal| !is_last(literal))
                        .collect()
                })
                .collect(),
        }
    }

    /// The instances that count the solutions, twice over if the number of variables is odd. They
    /// have small entries where `f64` allows; otherwise there is one, with large entries.
    ///
    /// # Errors
    /// As for [`Self::decision`].
    pub fn counting(&self) -> Result<Counting, Error> {
        let [left, right] = self.half_assignments()?;
        let small = Counting::with_small_entries(&left, &right)
            .ok()
            .filter(|counting| {
                counting
                    .instances()
                    .next()
                    .is_some_and(|first| first.is_ok())
            });
        small.map_or_else(|| Counting::with_one_call(&left, &right), Ok)
    }

    /// The number of satisfying assignments.
    ///
    /// # Errors
    /// As for [`Self::counting`] and [`Counting::count`].
    pub fn count(&self, oracle: &mut (impl Oracle + ?Sized)) -> Result<u64, Error> {
        Ok(self.counting()?.count(oracle)? >> (self.variables % 2))
    }
}

//! Why a method was chosen. The planner decides on these values, and only a report has sentences.

use std::fmt::{self, Write};

use crate::limits::bytes;
use crate::report::rounded;
use crate::{Plan, Precision};

/// What a polynomial takes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Needs {
    pub logit_bound: f64,
    pub degree: usize,
    pub features: f64,
    pub on_sphere: bool,
    /// The degree is an estimate.
    pub roughly: bool,
}

/// Why no polynomial runs.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Obstacle {
    ExactAskedFor,
    /// It does not take the named option.
    Unsupported(&'static str),
    ZeroTolerance,
    /// The shape alone rules it out.
    Short,
    Rounding {
        reach: f64,
        tolerance: f64,
        precision: Precision,
    },
    Slower(Needs),
    Memory {
        needs: Needs,
        memory: f64,
        limit: usize,
    },
}

/// Why a plan is as it is.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Reason {
    Exact(Obstacle),
    Polynomial {
        needs: Needs,
        /// The estimate on which it was chosen, unless it was asked for.
        speedup: Option<f64>,
        tolerance: f64,
    },
}

/// Room for all but the longest sentences, which then take one allocation.
const SENTENCE_BYTES: usize = 112;

impl Reason {
    /// Writes this reason into a `plan` that has none.
    pub(crate) fn describe(self, mut plan: Plan) -> Plan {
        plan.reason.reserve(SENTENCE_BYTES);
        let written = match self {
            Self::Exact(obstacle) => write!(plan.reason, "{obstacle}"),
            Self::Polynomial {
                needs,
                speedup: None,
                ..
            } => write!(plan.reason, "{needs}, and it was asked for"),
            Self::Polynomial {
                needs,
                speedup: Some(speedup),
                ..
            } => {
                write!(
                    plan.reason,
                    "{needs}, an estimated {} times as fast as exact",
                    rounded(speedup)
                )
            }
        };
        written.expect("a string takes any text");
        match self {
            Self::Exact(_) => plan,
            Self::Polynomial { tolerance, .. } => plan.noting_a_miss(tolerance),
        }
    }
}

impl Plan {
    /// Says so in the reason, if the relative error is past the `tolerance`.
    pub(crate) fn noting_a_miss(mut self, tolerance: f64) -> Self {
        self.misses_tolerance = self.relative_error > tolerance;
        if self.misses_tolerance {
            self.reason += &format!(
                "; rounding may take the error to {:.1e}, past the tolerance {tolerance:.1e}",
                self.relative_error
            );
        }
        self
    }
}

impl fmt::Display for Needs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let degree = self.degree;
        let features = rounded(self.features);
        write!(f, "logits reach {}: ", rounded(self.logit_bound))?;
        match degree {
            1000.. => write!(f, "the degree would pass 1000"),
            _ if self.roughly => write!(f, "degree {degree} or so would need {features} features"),
            _ if self.on_sphere => {
                write!(
                    f,
                    "degree {degree} needs {features} features of unit vectors"
                )
            }
            _ => write!(f, "degree {degree} needs {features} features"),
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::ExactAskedFor => write!(f, "it was asked for"),
            Self::Unsupported(name) => write!(f, "the polynomial does not take this {name}"),
            Self::ZeroTolerance => write!(f, "the tolerance is 0"),
            Self::Short => {
                f.write_str("there are so few pairs that any polynomial is slower at this length")
            }
            Self::Rounding {
                reach,
                tolerance,
                precision,
            } => write!(
                f,
                "logits reach {}: rounding in {precision} leaves nothing of the tolerance {tolerance:.1e}",
                rounded(reach)
            ),
            Self::Slower(needs) => write!(f, "{needs}, which is slower at this length"),
            Self::Memory {
                needs,
                memory,
                limit,
            } => write!(
                f,
                "{needs} and {}, over the memory limit of {}",
                bytes(memory),
                bytes(limit as f64)
            ),
        }
    }
}

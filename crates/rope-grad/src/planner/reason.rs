//! Why a method was chosen. The planner decides on these values, and only a report has sentences.

use std::fmt;

use crate::Precision;
use crate::limits::bytes;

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

/// Three digits, for reasons.
pub(crate) fn rounded(value: f64) -> String {
    match value {
        0.0 | 100.0..1e6 => format!("{value:.0}"),
        0.01..100.0 => format!("{value:.2}")
            .trim_end_matches('0')
            .trim_end_matches('.')
            .to_owned(),
        _ => format!("{value:.1e}"),
    }
}

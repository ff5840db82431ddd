//! Rules that stretch a rotation over longer contexts, as transformers 5 defines them.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use super::geometric;
use crate::Error;
use crate::error::ensure;

/// A scaling rule. `original_length` is the context length before scaling.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "rule", rename_all = "lowercase")]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant explains its fields")]
pub enum Scaling {
    /// Every frequency is divided by `factor`.
    Linear { factor: f64 },
    /// Past `original_length`, the base grows with the length of the sequence.
    Dynamic { factor: f64, original_length: u64 },
    /// Pairs that make more than `beta_fast` turns over `original_length` keep their frequency,
    /// those with fewer than `beta_slow` are divided by `factor`, and those between are blended.
    /// `truncate` moves both ends outwards to whole pairs. The attention factor is `1 + 0.1 ln factor`.
    Yarn {
        factor: f64,
        original_length: u64,
        beta_fast: f64,
        beta_slow: f64,
        truncate: bool,
    },
    /// The same idea, with a blend that is linear in the number of turns, from `low_freq_factor`
    /// to `high_freq_factor`, and no attention factor.
    Llama3 {
        factor: f64,
        original_length: u64,
        low_freq_factor: f64,
        high_freq_factor: f64,
    },
    /// Each pair has its own divisor: from `long_factors` past `original_length`, otherwise from
    /// `short_factors`. The attention factor is `√(1 + ln factor / ln original_length)`.
    LongRope {
        factor: f64,
        original_length: u64,
        short_factors: Vec<f64>,
        long_factors: Vec<f64>,
    },
}

impl Scaling {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::Linear { .. } => "linear",
            Self::Dynamic { .. } => "dynamic",
            Self::Yarn { .. } => "yarn",
            Self::Llama3 { .. } => "llama3",
            Self::LongRope { .. } => "longrope",
        }
    }

    pub(super) fn check(&self, pairs: usize, theta: f64) -> Result<(), Error> {
        let positive = match *self {
            Self::Linear { factor } => vec![factor],
            Self::Dynamic {
                factor,
                original_length,
            } => vec![factor, original_length as f64],
            Self::Yarn {
                factor,
                original_length,
                beta_fast,
                beta_slow,
                ..
            } => {
                ensure!(
                    theta > 1.0,
                    Setting,
                    "yarn scaling needs a base above 1, but it is {theta}"
                );
                vec![factor, original_length as f64, beta_fast, beta_slow]
            }
            Self::Llama3 {
                factor,
                original_length,
                low_freq_factor: low,
                high_freq_factor: high,
            } => {
                ensure!(
                    low <= high,
                    Setting,
                    "llama3 scaling needs low_freq_factor ({low}) at most high_freq_factor ({high})"
                );
                vec![factor, original_length as f64, low, high]
            }
            Self::LongRope {
                factor,
                original_length,
                ref short_factors,
                ref long_factors,
            } => {
                let counts = [short_factors.len(), long_factors.len()];
                ensure!(
                    counts == [pairs; 2],
                    Setting,
                    "longrope scaling needs {pairs} short and long factors, but has {counts:?}"
                );
                [
                    &[factor, original_length as f64 - 1.0][..],
                    short_factors,
                    long_factors,
                ]
                .concat()
            }
        };
        ensure!(
            positive
                .iter()
                .all(|&number| number > 0.0 && number.is_finite()),
            Setting,
            "the factors and lengths of {} scaling must be positive and finite",
            self.name()
        );
        Ok(())
    }

    pub(super) fn attention_factor(&self) -> f64 {
        match *self {
            Self::Yarn { factor, .. } => Self::yarn_gain(factor, 1.0),
            Self::LongRope {
                factor,
                original_length,
                ..
            } => (1.0 + factor.max(1.0).ln() / (original_length as f64).ln()).sqrt(),
            _ => 1.0,
        }
    }

    pub(crate) fn yarn_gain(factor: f64, strength: f64) -> f64 {
        1.0 + 0.1 * strength * factor.max(1.0).ln()
    }

    /// The base and the frequencies for a sequence of `length`.
    pub(super) fn resolve(&self, pairs: usize, theta: f64, length: u64) -> (f64, Vec<f64>) {
        let theta = match *self {
            // With one pair the frequency is 1, whatever the base.
            Self::Dynamic {
                factor,
                original_length,
            } if length > original_length && pairs > 1 => {
                theta
                    * (1.0 + factor * (length as f64 / original_length as f64 - 1.0))
                        .powf(pairs as f64 / (pairs - 1) as f64)
            }
            _ => theta,
        };
        let scaled = geometric(pairs, theta)
            .into_iter()
            .enumerate()
            .map(|(f, frequency)| {
                let blend = |factor: f64, slowed: f64| {
                    frequency * (1.0 - slowed) + frequency / factor * slowed
                };
                match *self {
                    Self::Linear { factor } => frequency / factor,
                    Self::Dynamic { .. } => frequency,
                    Self::Yarn {
                        factor,
                        original_length,
                        beta_fast,
                        beta_slow,
                        truncate,
                    } => {
                        let pair_making = |phasors: f64| {
                            pairs as f64 * (original_length as f64 / (TAU * phasors)).ln()
                                / theta.ln()
                        };
                        let (first, last) = (pair_making(beta_fast), pair_making(beta_slow));
                        let (first, last) = if truncate {
                            (first.floor(), last.ceil())
                        } else {
                            (first, last)
                        };
                        let (first, last) = (first.max(0.0), last.min(2.0 * pairs as f64 - 1.0));
                        let span = if first == last { 0.001 } else { last - first };
                        blend(factor, ((f as f64 - first) / span).clamp(0.0, 1.0))
                    }
                    Self::Llama3 {
                        factor,
                        original_length,
                        low_freq_factor: low,
                        high_freq_factor: high,
                    } => {
                        let phasors = original_length as f64 * frequency / TAU;
                        blend(
                            factor,
                            if phasors >= high {
                                0.0
                            } else {
                                ((high - phasors) / (high - low)).min(1.0)
                            },
                        )
                    }
                    Self::LongRope {
                        original_length,
                        ref short_factors,
                        ref long_factors,
                        ..
                    } => {
                        frequency
                            / if length > original_length {
                                long_factors[f]
                            } else {
                                short_factors[f]
                            }
                    }
                }
            });
        (theta, scaled.collect())
    }
}

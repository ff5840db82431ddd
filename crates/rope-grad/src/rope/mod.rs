//! Rotary position embeddings: which channels pair up, and how fast each pair turns.

mod rotation;
mod scaling;

use std::fmt;
use std::str::FromStr;

use serde::Serialize;

use crate::Error;
use crate::error::ensure;
use crate::limits::MAX_WIDTH;
pub(crate) use rotation::{Rotation, Rotator, sin_cos};
pub use scaling::Scaling;

/// Which two channels form pair `f`. A model works only with the layout it was trained with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Layout {
    /// `(f, f + rotary_dim / 2)`, as in Llama under transformers.
    Half,
    /// `(2f, 2f + 1)`, as in GPT-J and the RoFormer paper.
    Interleaved,
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Half {
            "half"
        } else {
            "interleaved"
        })
    }
}

impl FromStr for Layout {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found = [Self::Half, Self::Interleaved]
            .into_iter()
            .find(|layout| layout.to_string() == name);
        found.ok_or_else(|| {
            Error::Setting(format!(
                "the layout must be half or interleaved, but is {name:?}"
            ))
        })
    }
}

/// A rotation of the first `rotary_dim` channels: at position `p`, pair `f` turns by `p · ω_f`.
///
/// Angles are the exact products of positions and `f64` frequencies. A `Rope` never changes, so no call affects a later one.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Rope {
    layout: Layout,
    theta: Option<f64>,
    scaling: Option<Scaling>,
    attention_factor: f64,
    /// The length for which a rule that depends on it was resolved.
    length: Option<u64>,
    frequencies: Vec<f64>,
}

impl Rope {
    /// The frequencies `ω_f = theta^(−2f / rotary_dim)`.
    ///
    /// # Errors
    /// If `rotary_dim` is odd or above 16,384, or `theta` is not positive.
    pub fn new(rotary_dim: usize, theta: f64, layout: Layout) -> Result<Self, Error> {
        ensure!(
            rotary_dim.is_multiple_of(2),
            Setting,
            "the rotary width must be even, but is {rotary_dim}"
        );
        ensure!(
            rotary_dim <= MAX_WIDTH,
            TooLarge,
            "the rotary width is {rotary_dim}; the limit is {MAX_WIDTH}"
        );
        ensure!(
            theta > 0.0 && theta.is_finite(),
            Setting,
            "the RoPE base theta must be positive and finite, but is {theta}"
        );
        Ok(Self {
            theta: Some(theta),
            ..Self::from_frequencies(geometric(rotary_dim / 2, theta), layout)?
        })
    }

    /// Any frequencies, one for each pair, in radians for each position.
    ///
    /// # Errors
    /// If one is not finite, or above 10¹⁰⁰ in size.
    pub fn from_frequencies(frequencies: Vec<f64>, layout: Layout) -> Result<Self, Error> {
        check_frequencies(&frequencies)?;
        Ok(Self {
            layout,
            theta: None,
            scaling: None,
            attention_factor: 1.0,
            length: None,
            frequencies,
        })
    }

    /// Applies a rule for long contexts, and multiplies the attention factor by the rule's own.
    ///
    /// # Errors
    /// If the rule's numbers are out of range, or this is not a plain result of [`Self::new`].
    pub fn scaled(self, scaling: Scaling) -> Result<Self, Error> {
        let (Some(theta), None) = (self.theta, &self.scaling) else {
            return Err(Error::Setting(
                "a scaling rule applies once, and only to frequencies that come from a base".into(),
            ));
        };
        let pairs = self.frequencies.len();
        scaling.check(pairs, theta)?;
        check_frequencies(&scaling.resolve(pairs, theta, u64::MAX).1)?;
        let (frequencies, factor) = (
            scaling.resolve(pairs, theta, 0).1,
            self.attention_factor * scaling.attention_factor(),
        );
        check_frequencies(&frequencies)?;
        Self {
            frequencies,
            scaling: Some(scaling),
            ..self
        }
        .with_attention_factor(factor)
    }

    /// Sets the factor on the rotated channels of both queries and keys.
    ///
    /// # Errors
    /// If it is not between 10⁻⁶ and 10⁶.
    pub fn with_attention_factor(self, factor: f64) -> Result<Self, Error> {
        ensure!(
            (1e-6..=1e6).contains(&factor),
            Setting,
            "the attention factor must lie between 1e-6 and 1e6, but is {factor}"
        );
        Ok(Self {
            attention_factor: factor,
            ..self
        })
    }

    /// The rotation that a sequence of this length gets, fixed for sequences of any length.
    ///
    /// Only the dynamic and longrope rules depend on the length. Attention resolves them at each
    /// call, for the highest position in use plus one. Positions that are not given count, for this
    /// purpose, from the first token of each segment that is no padding.
    #[must_use]
    pub fn for_length(&self, length: u64) -> Self {
        match (&self.scaling, self.theta) {
            (Some(scaling), Some(theta)) if self.depends_on_length() => {
                let (theta, frequencies) = scaling.resolve(self.frequencies.len(), theta, length);
                Self {
                    theta: Some(theta),
                    length: Some(length),
                    frequencies,
                    ..self.clone()
                }
            }
            _ => self.clone(),
        }
    }

    pub(crate) fn depends_on_length(&self) -> bool {
        self.length.is_none()
            && matches!(
                self.scaling,
                Some(Scaling::Dynamic { .. } | Scaling::LongRope { .. })
            )
    }

    /// The number of channels that turn.
    pub fn rotary_dim(&self) -> usize {
        2 * self.frequencies.len()
    }

    /// The pair layout.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// The base, unless the frequencies were given.
    pub fn theta(&self) -> Option<f64> {
        self.theta
    }

    /// The frequencies. Before [`Self::for_length`], they are those of a short sequence.
    pub fn frequencies(&self) -> &[f64] {
        &self.frequencies
    }

    /// The factor on the rotated channels.
    pub fn attention_factor(&self) -> f64 {
        self.attention_factor
    }

    /// The channels of pair `f`.
    pub(crate) fn pair(&self, f: usize) -> (usize, usize) {
        match self.layout {
            Layout::Half => (f, f + self.frequencies.len()),
            Layout::Interleaved => (2 * f, 2 * f + 1),
        }
    }
}

impl fmt::Display for Rope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} layout, {} channels", self.layout, self.rotary_dim())?;
        match self.theta {
            Some(theta) => write!(f, ", base {theta}")?,
            None => write!(f, ", given frequencies")?,
        }
        if let Some(scaling) = &self.scaling {
            write!(f, ", {} scaling", scaling.name())?;
        }
        if let Some(length) = self.length {
            write!(f, " at length {length}")?;
        }
        if self.attention_factor != 1.0 {
            write!(f, ", attention factor {:.6}", self.attention_factor)?;
        }
        Ok(())
    }
}

fn geometric(pairs: usize, theta: f64) -> Vec<f64> {
    (0..pairs)
        .map(|f| theta.powf(-(f as f64) / pairs as f64))
        .collect()
}

fn check_frequencies(frequencies: &[f64]) -> Result<(), Error> {
    ensure!(
        frequencies.iter().all(|frequency| frequency.abs() <= 1e100),
        Setting,
        "RoPE frequencies must be finite, and at most 1e100"
    );
    Ok(())
}

//! A polynomial, expanded into the bases that the kernels read.

use std::f64::consts::LN_2;

use lowrank::Monomials;

use super::basis::Basis;
use super::sphere::{GRADIENT_DEGREES, Raising, Spheres, VALUE_DEGREES};
use crate::job::check_widths;
use crate::memory::with_room;
use crate::{Error, require};

/// More than each monomial takes while an expansion is built, off the sphere and on it.
const BUILDING_BYTES: usize = 112;
const BUILDING_BYTES_ON_SPHERES: usize = 320;

/// A polynomial for `exp`, expanded into monomials for heads of one shape.
///
/// A *state* sums up a run of tokens in a fixed number of entries. Its layout is private, but the
/// same on every machine, and states of one kind add entry by entry.
#[derive(Clone, Debug)]
pub struct Expansion {
    pub(super) value_width: usize,
    pub(super) polynomial: Basis,
    pub(super) antiderivative: Basis,
    pub(super) thinning: Option<Thinning>,
    pub(super) has_brief_chunks: bool,
    pub(super) has_single_diagonal: bool,
}

/// What an expansion on spheres needs besides.
#[derive(Clone, Debug)]
pub(super) struct Thinning {
    raising: Raising,
    query_radius: f64,
    key_radius: f64,
    /// The antiderivative with the further degrees that its gradient needs.
    gradient: Basis,
}

impl Expansion {
    /// Takes the widths as [`crate::Head::new`] does, and the coefficients of a polynomial for `eˣ`.
    ///
    /// # Errors
    /// If a width is out of range, there is no coefficient, or there are more than 2²⁶ monomials.
    pub fn new(widths: [usize; 2], coefficients: &[f64]) -> Result<Self, Error> {
        Self::build(widths, coefficients, None)
    }

    /// An expansion with fewer monomials, for queries and keys whose norms are these `radii`, or zero.
    ///
    /// Other points give wrong results, so norms must hold to the last bits.
    ///
    /// # Errors
    /// As for [`Self::new`], or if a radius is not positive and finite.
    pub fn on_spheres(
        widths: [usize; 2],
        coefficients: &[f64],
        radii: [f64; 2],
    ) -> Result<Self, Error> {
        require(
            radii
                .iter()
                .all(|&radius| radius > 0.0 && radius.is_finite()),
            "radii must be positive and finite",
        )?;
        Self::build(widths, coefficients, Some(radii))
    }

    fn build(
        widths: [usize; 2],
        coefficients: &[f64],
        radii: Option<[f64; 2]>,
    ) -> Result<Self, Error> {
        check_widths(widths)?;
        require(!coefficients.is_empty(), "a polynomial needs a coefficient")?;
        let [width, value_width] = widths;
        let count = Monomials::count(width, coefficients.len());
        if count <= f64::from(1 << 26) {
            // The lists below are many, and grow. Finding room for all of them at once stands for each.
            let bytes = radii.map_or(BUILDING_BYTES, |_| BUILDING_BYTES_ON_SPHERES);
            std::hint::black_box(with_room::<u8>(count as usize * bytes)?);
        }
        let monomials = Monomials::new(width, coefficients.len())
            .map_err(|error| Error::TooLarge(error.to_string()))?;
        let base_two: Vec<f64> = coefficients
            .iter()
            .zip(0..)
            .map(|(c, power)| c * LN_2.powi(power))
            .collect();
        let integrated: Vec<f64> = std::iter::once(0.0)
            .chain(
                base_two
                    .iter()
                    .zip(1..)
                    .map(|(c, power)| c / f64::from(power)),
            )
            .collect();
        let kept_degrees = radii.map_or(usize::MAX, |_| VALUE_DEGREES);
        let thinning = radii.map(|[query_radius, key_radius]| {
            Ok(Thinning {
                raising: Raising::new(&monomials, width),
                query_radius,
                key_radius,
                gradient: Basis::new(&monomials, widths, &integrated, GRADIENT_DEGREES)?,
            })
        });
        Ok(Self {
            value_width,
            has_brief_chunks: false,
            has_single_diagonal: false,
            polynomial: Basis::new(&monomials, widths, &base_two, kept_degrees)?,
            antiderivative: Basis::new(&monomials, widths, &integrated, kept_degrees)?,
            thinning: thinning.transpose()?,
        })
    }

    /// The same with [`crate::blocking::BRIEF_CHUNK`].
    #[doc(hidden)]
    #[must_use]
    pub fn with_brief_chunks(self) -> Self {
        Self {
            has_brief_chunks: true,
            ..self
        }
    }

    /// The same, but whether the exact pairs inside chunks are computed in `f32` is as given.
    #[doc(hidden)]
    #[must_use]
    pub fn with_single_diagonal(self, has_single_diagonal: bool) -> Self {
        Self {
            has_single_diagonal,
            ..self
        }
    }

    /// The entries of a state for [`Self::forward`], and of one for [`Self::backward`].
    pub fn state_lengths(&self) -> [usize; 2] {
        [self.polynomial.state_len(), self.antiderivative.state_len()]
    }

    /// For each row of a state for the forward pass, the place of its monomial in the graded order
    /// of [`Monomials`].
    #[doc(hidden)]
    pub fn graded_places(&self) -> &[u32] {
        &self.polynomial.places
    }

    /// Changes a state for the forward pass as if all its keys had been multiplied by `factor`.
    ///
    /// # Errors
    /// If the state has the wrong length, or the expansion is on spheres.
    pub fn rescale_keys(&self, state: &mut [f64], factor: f64) -> Result<(), Error> {
        require(
            self.thinning.is_none(),
            "keys on a sphere cannot be rescaled",
        )?;
        self.polynomial.check_state(state)?;
        self.polynomial.rescale(state, factor);
        Ok(())
    }

    /// As [`Self::rescale_keys`], for the values.
    ///
    /// # Errors
    /// If the state has the wrong length.
    #[doc(hidden)]
    pub fn rescale_values(&self, state: &mut [f64], factor: f64) -> Result<(), Error> {
        self.polynomial.check_state(state)?;
        self.polynomial.rescale_values(state, factor);
        Ok(())
    }

    /// `Σ_ij γ_ij` over the keys of one state for the backward pass, and the queries of another.
    ///
    /// # Errors
    /// If a state has the wrong length, or the expansion is on spheres.
    #[doc(hidden)]
    pub fn between_states(&self, keys: &[f64], queries: &[f64]) -> Result<f64, Error> {
        require(self.thinning.is_none(), "states on spheres cannot meet")?;
        self.antiderivative.check_state(keys)?;
        self.antiderivative.check_state(queries)?;
        let Basis {
            places, weights, ..
        } = &self.polynomial;
        let term = |&place: &u32| {
            let [key, query] = [keys, queries].map(|state| self.antiderivative.row(state, place));
            let dot: f64 = key.iter().zip(query).map(|(a, b)| a * b).sum();
            weights[place as usize] * dot
        };
        Ok(places.iter().map(term).sum())
    }

    /// Those of keys and of values.
    pub(crate) fn widths(&self) -> [usize; 2] {
        [self.polynomial.width(), self.value_width]
    }

    /// The basis that gradients are read with.
    pub(super) fn gradient(&self) -> &Basis {
        (self.thinning.as_ref()).map_or(&self.antiderivative, |thinning| &thinning.gradient)
    }

    /// For a state of keys that queries read.
    pub(super) fn keys_to_queries(&self) -> Option<Spheres<'_>> {
        self.thinning.as_ref().map(|thinning| Spheres {
            raising: &thinning.raising,
            source_radius: thinning.key_radius,
            target_radius: thinning.query_radius,
        })
    }

    pub(super) fn queries_to_keys(&self) -> Option<Spheres<'_>> {
        self.keys_to_queries().map(|spheres| Spheres {
            source_radius: spheres.target_radius,
            target_radius: spheres.source_radius,
            ..spheres
        })
    }
}

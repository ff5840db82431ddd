//! Attention with a polynomial `p` in place of the exponential, in time linear in the length.
//!
//! With `φ` the monomials and `v⁺ = [v, 1]`, a query reads `Σ_j p(<q, k_j>) v⁺_j` from the state
//! `Σ_j φ(k_j) v⁺_jᵀ`. With `P′ = p`, the gradients are those of `Σ_ij P(<q_i, k_j>) <w_i, v⁺_j>`,
//! which needs that state and `Σ_i φ(q_i) w_iᵀ` one degree higher.
//!
//! Queries go in chunks. Keys that a chunk's first query sees come through the state, and the few
//! others through the exact kernel.

pub(crate) mod accumulate;
pub(crate) mod basis;
pub(crate) mod pull_back;
pub(crate) mod read;
mod sphere;
mod sweep;
pub(crate) mod tokens;

use std::f64::consts::LN_2;

use lowrank::Monomials;

use crate::exact::Region;
use crate::head::{check_widths, paired_rows};
use crate::{Context, Error, Gradients, Head, Real, Sums, require};
use basis::Basis;
use sphere::{GRADIENT_DEGREES, Raising, Spheres, VALUE_DEGREES};
use sweep::{Step, Sweep, absorb, even_steps, target_rows};
use tokens::Tokens;

/// The share of a pass that the monitor is told the exact part takes.
const DIAGONAL_SHARE: f64 = 0.05;

/// A polynomial for `exp`, expanded into monomials for heads of one shape.
///
/// A *state* sums up a run of tokens in a fixed number of entries. Its layout is private, but the
/// same on every machine, and states of one kind add entry by entry.
#[derive(Clone, Debug)]
pub struct Expansion {
    widths: [usize; 2],
    polynomial: Basis,
    antiderivative: Basis,
    thinning: Option<Thinning>,
}

/// What an expansion on spheres needs besides.
#[derive(Clone, Debug)]
struct Thinning {
    raising: Raising,
    /// Those of queries and of keys.
    radii: [f64; 2],
    /// The antiderivative with the further degrees that its gradient needs.
    gradient: Basis,
}

impl Expansion {
    /// Takes the widths as [`Head::new`] does, and the coefficients of a polynomial for `eˣ`.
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
        let monomials = Monomials::new(widths[0], coefficients.len())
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
        Ok(Self {
            widths,
            polynomial: Basis::new(&monomials, widths, &base_two, kept_degrees),
            antiderivative: Basis::new(&monomials, widths, &integrated, kept_degrees),
            thinning: radii.map(|radii| Thinning {
                raising: Raising::new(&monomials, widths[0]),
                radii,
                gradient: Basis::new(&monomials, widths, &integrated, GRADIENT_DEGREES),
            }),
        })
    }

    /// The entries of a state for [`Self::forward`], and of one for [`Self::backward`].
    pub fn state_lengths(&self) -> [usize; 2] {
        [self.polynomial.state_len(), self.antiderivative.state_len()]
    }

    /// Adds keys with their values to a state of either length.
    ///
    /// # Errors
    /// If the sizes disagree, or the monitor cancels. The state is then unusable.
    pub fn absorb_keys<T: Real>(
        &self,
        keys: &[T],
        values: &[T],
        state: &mut [f64],
        context: &Context<'_>,
    ) -> Result<(), Error> {
        let basis = if state.len() == self.antiderivative.state_len() {
            &self.antiderivative
        } else {
            &self.polynomial
        };
        check_state(basis, Some(state))?;
        absorb(basis, self.tokens(keys, values, 0)?, state, context)
    }

    /// Adds queries with their weights to a state for the backward pass.
    ///
    /// # Errors
    /// As for [`Self::absorb_keys`].
    pub fn absorb_queries<T: Real>(
        &self,
        queries: &[T],
        weights: &[T],
        state: &mut [f64],
        context: &Context<'_>,
    ) -> Result<(), Error> {
        check_state(&self.antiderivative, Some(state))?;
        absorb(
            &self.antiderivative,
            self.tokens(queries, weights, 1)?,
            state,
            context,
        )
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
        check_state(&self.polynomial, Some(state))?;
        self.polynomial.rescale(state, factor);
        Ok(())
    }

    /// As [`Self::rescale_keys`], for the values.
    ///
    /// # Errors
    /// If the state has the wrong length.
    #[doc(hidden)]
    pub fn rescale_values(&self, state: &mut [f64], factor: f64) -> Result<(), Error> {
        check_state(&self.polynomial, Some(state))?;
        self.polynomial.rescale_values(state, factor);
        Ok(())
    }

    /// The forward pass. `other_keys` is a state of further keys that every query sees.
    ///
    /// # Errors
    /// If the sizes disagree, or the monitor cancels.
    pub fn forward<T: Real>(
        &self,
        head: &Head<'_, T>,
        other_keys: Option<&[f64]>,
        context: &Context<'_>,
    ) -> Result<Sums<T>, Error> {
        let (basis, kernels, chunk) = (
            &self.polynomial,
            T::kernels(context.instructions),
            self.chunk_rows(head)?,
        );
        check_state(basis, other_keys)?;
        let mut sums = context.stage(DIAGONAL_SHARE, |context| {
            Region::new(head, Some(chunk)).forward(context)
        })?;
        let steps = even_steps(chunks(head, chunk), chunk);
        let sweep = Sweep {
            basis,
            readers: &[basis],
            spheres: self.spheres(|[query, key]| [key, query]),
            sources: self.tokens(head.keys, head.values, 0)?,
            carried: other_keys,
            steps: &steps,
        };
        context.stage(1.0 - DIAGONAL_SHARE, |context| {
            sweep.run(
                target_rows(&steps, &mut sums.totals, basis.columns),
                context,
                |rows, out, reader| {
                    let queries = &head.queries[rows.start * head.width..rows.end * head.width];
                    kernels.read(
                        basis,
                        &reader.weighted[0],
                        queries,
                        out,
                        &mut reader.scratch,
                    );
                },
            )
        })?;
        Ok(sums)
    }

    /// The backward pass. `weights` holds the rows `w_i` of [`Gradients`]. `other_keys` is a state
    /// of further keys that every query sees, and `other_queries` one of queries that see every key.
    ///
    /// # Errors
    /// If the sizes disagree, or the monitor cancels.
    pub fn backward<T: Real>(
        &self,
        head: &Head<'_, T>,
        weights: &[T],
        other_keys: Option<&[f64]>,
        other_queries: Option<&[f64]>,
        context: &Context<'_>,
    ) -> Result<Gradients<T>, Error> {
        let (basis, kernels, chunk) = (
            &self.antiderivative,
            T::kernels(context.instructions),
            self.chunk_rows(head)?,
        );
        check_state(basis, other_keys)?;
        check_state(basis, other_queries)?;
        let gradient = self
            .thinning
            .as_ref()
            .map_or(basis, |thinning| &thinning.gradient);
        let (keys, queries) = (
            self.tokens(head.keys, head.values, 0)?,
            self.tokens(head.queries, weights, 1)?,
        );
        let shifts = vec![T::zero(); queries.len()];
        let mut gradients = context.stage(DIAGONAL_SHARE, |context| {
            Region::new(head, Some(chunk)).backward(weights, &shifts, context)
        })?;

        let for_queries = |context: &Context<'_>| {
            let steps = even_steps(chunks(head, chunk), chunk);
            let sweep = Sweep {
                basis,
                readers: &[gradient],
                spheres: self.spheres(|[query, key]| [key, query]),
                sources: keys,
                carried: other_keys,
                steps: &steps,
            };
            sweep.run(
                target_rows(&steps, &mut gradients.queries, head.width),
                context,
                |rows, out, reader| {
                    kernels.pull_back(
                        gradient,
                        &reader.weighted[0],
                        queries.slice(rows),
                        out,
                        &mut reader.scratch,
                    );
                },
            )
        };
        // The same steps backwards, with the roles swapped. The last keys get only the carried state.
        let for_keys = |context: &Context<'_>| {
            let last = Step {
                sources: 0..0,
                targets: chunks(head, chunk)
                    .next_back()
                    .map_or(0, |step| step.sources.end)..keys.len(),
            };
            let swapped = chunks(head, chunk).rev().map(|step| Step {
                sources: step.targets,
                targets: step.sources,
            });
            let steps = even_steps(std::iter::once(last).chain(swapped), chunk);
            let key_rows = target_rows(&steps, &mut gradients.keys, head.width);
            let outputs = key_rows
                .into_iter()
                .zip(target_rows(&steps, &mut gradients.values, head.value_width))
                .collect();
            let sweep = Sweep {
                basis,
                readers: &[gradient, &self.polynomial],
                spheres: self.spheres(|radii| radii),
                sources: queries,
                carried: other_queries,
                steps: &steps,
            };
            sweep.run(outputs, context, |rows, (key_sums, value_sums), reader| {
                let keys = keys.slice(rows);
                kernels.pull_back(
                    gradient,
                    &reader.weighted[0],
                    keys,
                    key_sums,
                    &mut reader.scratch,
                );
                kernels.read(
                    &self.polynomial,
                    &reader.weighted[1],
                    keys.points,
                    value_sums,
                    &mut reader.scratch,
                );
            })
        };
        context.stage((1.0 - DIAGONAL_SHARE) / 2.0, |context| {
            side_by_side(context, for_queries, for_keys)
        })?;
        Ok(gradients)
    }

    /// `order` puts the radius of the sources before that of the targets.
    fn spheres(&self, order: fn([f64; 2]) -> [f64; 2]) -> Option<Spheres<'_>> {
        self.thinning.as_ref().map(|thinning| Spheres {
            raising: &thinning.raising,
            radii: order(thinning.radii),
        })
    }

    /// `extra` is 1 where the payload has its last column already.
    fn tokens<'a, T>(
        &self,
        points: &'a [T],
        payload: &'a [T],
        extra: usize,
    ) -> Result<Tokens<'a, T>, Error> {
        let (width, payload_width) = (self.widths[0], self.widths[1] + extra);
        paired_rows((points, width), (payload, payload_width))?;
        Ok(Tokens {
            points,
            width,
            payload,
            payload_width,
        })
    }

    /// Longer chunks spread the cost of weighing the state, but have more exact pairs.
    fn chunk_rows<T>(&self, head: &Head<'_, T>) -> Result<usize, Error> {
        require(
            self.widths == [head.width, head.value_width],
            "the head's widths differ from the expansion's",
        )?;
        Ok(
            if self.thinning.is_none() && self.antiderivative.state_len() < 20_000 {
                256
            } else {
                512
            },
        )
    }
}

fn check_state(basis: &Basis, state: Option<&[f64]>) -> Result<(), Error> {
    require(
        state.is_none_or(|state| state.len() == basis.state_len()),
        "a state has the wrong length",
    )
}

/// Each chunk of queries, with the keys that its first query is the first such to see.
fn chunks<T>(head: &Head<'_, T>, chunk: usize) -> impl DoubleEndedIterator<Item = Step> {
    (0..head.visible.len()).step_by(chunk).map(move |row| Step {
        sources: row
            .checked_sub(chunk)
            .map_or(0, |earlier| head.visible[earlier])..head.visible[row],
        targets: row..head.visible.len().min(row + chunk),
    })
}

/// Runs two sweeps, with half of the threads each if they divide evenly.
fn side_by_side(
    context: &Context<'_>,
    first: impl FnOnce(&Context<'_>) -> Result<(), Error> + Send,
    second: impl FnOnce(&Context<'_>) -> Result<(), Error> + Send,
) -> Result<(), Error> {
    if context.parts() % 2 == 1 {
        return first(context).and_then(|()| second(context));
    }
    let half = Context {
        threads: context.parts() / 2,
        ..*context
    };
    let (first, second) = rayon::join(|| first(&half), || second(&half));
    first.and(second)
}

//! Summing a call's tokens into states, one for each head. Streams and shards both build on this.

use rope_kernels::{Context, Expansion};

use super::arithmetic::all_finite;
use super::call::Call;
use super::setup::{Setup, in_precision};
use super::upstream::Upstream;
use crate::error::ensure;
use crate::factor::Factor;
use crate::{Error, Real};

/// States of queries are sent without a gain, as shards have none in common. Below this size they
/// lose digits, which the bounds cover by taking it as the least size.
const LEAST_COLUMN: f64 = 1e-270;

impl<T: Real> Call<'_, T> {
    /// Self-attention is what can be continued by a later call.
    pub(super) fn check_continuable(&self) -> Result<(), Error> {
        let ([queries, keys], offset) = (self.inputs.lengths(), self.options.query_offset);
        ensure!(
            queries == keys,
            Shape,
            "a part of a sequence needs one key for each query, but has {queries} queries and {keys} keys"
        );
        ensure!(
            offset == 0,
            Setting,
            "a part of a sequence knows its own place, so the query offset must be 0, not {offset}"
        );
        Ok(())
    }

    /// Adds the keys to `states`; or, if `upstream` is given, the queries to states of zeros. Returns,
    /// for each head, a bound on the upstream gradient that those queries hand to any one key.
    pub(super) fn absorb(
        &self,
        setups: &[Setup],
        upstream: Option<&Upstream<'_, T>>,
        states: &mut [f64],
    ) -> Result<Vec<f64>, Error> {
        let length = states.len().checked_div(setups.len()).unwrap_or(1);
        self.each_head(states.chunks_exact_mut(length), |index, state, context| {
            let setup = &setups[index];
            let column = in_precision!(
                setup,
                absorb_head(self, index, setup, upstream, state, context)
            )?;
            if column.is_finite() && all_finite(state) {
                Ok(column)
            } else if upstream.is_some() && self.options.loss_scaling {
                Ok(f64::INFINITY)
            } else {
                Err(Error::Overflow("the state"))
            }
        })
    }
}

pub(super) fn expansion(setup: &Setup) -> Result<&Expansion, Error> {
    setup.choice.expansion.as_deref().ok_or_else(|| {
        Error::OutOfReach(format!(
            "only the polynomial method has states, and the plan is {}",
            setup.choice.plan
        ))
    })
}

fn absorb_head<T: Real, W: Real>(
    call: &Call<'_, T>,
    index: usize,
    setup: &Setup,
    upstream: Option<&Upstream<'_, T>>,
    state: &mut [f64],
    context: &Context<'_>,
) -> Result<f64, Error> {
    let (head, expansion) = (call.head(index), expansion(setup)?);
    let Some(upstream) = upstream else {
        let [keys, values] = setup.pack_keys::<T, W>(&head, context);
        let absorbed = expansion.absorb_keys(&keys, &values, state, context);
        return absorbed.map(|()| 0.0).map_err(Error::from_kernel);
    };
    let size = upstream.sizes[index];
    if size.norm == 0.0 || !size.norm.is_finite() {
        return Ok(size.norm);
    }
    let gain = Factor::normalizer(size.entry);
    let output = upstream.saved_output(call, index, setup);
    let weights = upstream.weights::<W, T>(call, index, setup, &output, gain, context);
    let queries = setup.pack_queries(&head, context);
    expansion
        .absorb_queries(&queries, &weights.rows, state, context)
        .map_err(Error::from_kernel)?;
    gain.recip().apply(state);
    Ok(weights.column.max(LEAST_COLUMN))
}

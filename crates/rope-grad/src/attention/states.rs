//! Summing a call's tokens into states, one for each head. Streams and shards both build on this.

use rope_kernels::{Context, Expansion};

use super::backward::Upstream;
use super::call::Call;
use super::setup::{Setup, in_precision};
use crate::error::ensure;
use crate::{Error, Real};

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

    /// Adds the keys to `states`, or the queries if `upstream` is given. Returns, for each head, a
    /// bound on the upstream gradient that those queries hand to any one key.
    pub(super) fn absorb(
        &self,
        setups: &[Setup],
        upstream: Option<&Upstream<'_, T>>,
        states: &mut [f64],
    ) -> Result<Vec<f64>, Error> {
        let length = states.len().checked_div(setups.len()).unwrap_or(1);
        let columns =
            self.each_head(states.chunks_exact_mut(length), |index, state, context| {
                let setup = &setups[index];
                in_precision!(
                    setup,
                    absorb_head(self, index, setup, upstream, state, context)
                )
            })?;
        if states.iter().chain(&columns).all(|entry| entry.is_finite()) {
            Ok(columns)
        } else {
            Err(Error::Overflow("the state"))
        }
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
    let absorbed = if let Some(upstream) = upstream {
        let weights = upstream.weights::<W>(call, index, setup, context);
        expansion
            .absorb_queries(
                &setup.pack_queries(&head, context),
                &weights.rows,
                state,
                context,
            )
            .map(|()| weights.column)
    } else {
        let [keys, values] = setup.pack_keys::<T, W>(&head, context);
        expansion
            .absorb_keys(&keys, &values, state, context)
            .map(|()| 0.0)
    };
    absorbed.map_err(Error::from_kernel)
}

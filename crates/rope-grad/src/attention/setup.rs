//! The plan of one head, and the scaling under which the kernels see it.
//!
//! That is the centre and the stretch of [`Conditioning`], and then the [`Gains`].

use std::f64::consts::{LN_2, LOG2_E};

use rope_kernels::{Context, Head};

use super::arithmetic::Affine;
use super::call::{Call, HeadRows};
use super::conditioning::Conditioning;
use super::gains::Gains;
use super::unit::{all_unit, put_on_sphere};
use crate::certificate::{Norms, UNIT_SLACK, product, rotation_allowance};
use crate::factor::Factor;
use crate::planner::{Choice, Request};
use crate::{Error, Real};

#[derive(Clone, Debug)]
pub(super) struct Setup {
    pub choice: Choice,
    pub norms: Norms,
    pub gains: Gains,
    scale: f64,
    centre: Vec<f64>,
    stretch: Vec<f64>,
}

impl Setup {
    /// For a head that this call sees all of.
    pub(super) fn whole<T: Real>(
        call: &Call<'_, T>,
        index: usize,
        context: &Context<'_>,
    ) -> Result<Self, Error> {
        let norms = call.norms(index, context)?;
        let (head, plain) = (
            call.head(index),
            call.request(&norms, call.inputs.lengths())?,
        );
        let promising = |shrinkage: f64| plain.promising(shrinkage);
        // Under a stated bound, later keys must not reach earlier rows through the plan.
        let from_data = call.options.logit_bound.is_none();
        let shrunk = (from_data && promising(0.125))
            .then(|| Conditioning::search(&head, &norms, promising, context))
            .flatten();
        let request = shrunk.as_ref().map_or(plain, |Conditioning { norms, .. }| {
            let turns = head.k.tokens.rotation.is_some();
            Request {
                logit_bound: product([call.scale.abs(), norms[0], norms[1], 1.0 + 1e-12]),
                extra_allowance: if turns {
                    rotation_allowance(plain.logit_bound)
                } else {
                    0.0
                },
                ..plain
            }
        });
        let spherical = Request {
            unit_scale: Some(call.scale.abs()),
            ..plain
        };
        if (from_data || call.options.unit_vectors)
            && norms.query.max(norms.key) <= 1.0 + UNIT_SLACK
            && spherical.wins_on_sphere(&request)
            && all_unit(&head.q, context)
            && all_unit(&head.k, context)
        {
            let gains = Gains::for_unit_vectors(&norms);
            return Ok(Self::shared(call, spherical.choose()?, norms, gains));
        }
        let Conditioning {
            centre,
            stretch,
            norms: [query, key],
        } = shrunk.unwrap_or_else(|| Conditioning::none(call.heads.widths[0], &norms));
        Ok(Self {
            choice: request.choose()?,
            norms,
            gains: Gains::balanced(
                call.scale,
                &Norms {
                    query,
                    key,
                    ..norms
                },
            ),
            scale: call.scale,
            centre,
            stretch,
        })
    }

    /// For a head whose states are added to others. All must use the same `gains`.
    pub(super) fn shared<T: Real>(
        call: &Call<'_, T>,
        choice: Choice,
        norms: Norms,
        gains: Gains,
    ) -> Self {
        Self {
            choice,
            norms,
            gains,
            scale: call.scale,
            centre: Vec::new(),
            stretch: vec![1.0; call.heads.widths[0]],
        }
    }

    fn stretching(&self) -> Affine {
        Affine::by_channel(Vec::new(), self.stretch.clone())
    }

    fn squeezing(&self, centre: Vec<f64>) -> Affine {
        Affine::by_channel(centre, self.stretch.iter().map(|t| t.recip()).collect())
    }

    pub(super) fn pack_queries<T: Real, W: Real>(
        &self,
        head: &HeadRows<'_, T>,
        context: &Context<'_>,
    ) -> Vec<W> {
        let gain = Factor::new(self.scale) * Factor::new(LOG2_E) * self.gains.query;
        self.exact_norms(head.q.pack(&self.stretching().times(gain), context), 0)
    }

    /// Gives queries (`side` 0) or keys (1) the norm that the plan needs, if it needs one.
    fn exact_norms<W: Real>(&self, mut rows: Vec<W>, side: usize) -> Vec<W> {
        if let Some(radii) = self.choice.radii {
            put_on_sphere(&mut rows, self.stretch.len(), radii[side]);
        }
        rows
    }

    /// The keys and the values.
    pub(super) fn pack_keys<T: Real, W: Real>(
        &self,
        head: &HeadRows<'_, T>,
        context: &Context<'_>,
    ) -> [Vec<W>; 2] {
        let for_keys = self.squeezing(self.centre.clone()).times(self.gains.key);
        [
            self.exact_norms(head.k.pack(&for_keys, context), 1),
            head.v.pack(&Affine::uniform(self.gains.value), context),
        ]
    }

    /// If `blind`, the queries see no key of this call, only those of a carried state.
    pub(super) fn pack<T: Real, W: Real>(
        &self,
        call: &Call<'_, T>,
        head: &HeadRows<'_, T>,
        blind: bool,
        context: &Context<'_>,
    ) -> Packed<W> {
        let ([keys, values], mut visible) = (self.pack_keys(head, context), call.visible(head));
        if blind {
            visible.fill(0);
        }
        Packed {
            widths: call.heads.widths,
            queries: self.pack_queries(head, context),
            keys,
            values,
            visible,
        }
    }

    /// The maps that take the kernels' sums to the gradients of queries, keys and values, where
    /// `grad_out` was multiplied by `upstream_gain`.
    pub(super) fn gradient_scales(&self, upstream_gain: Factor) -> [Affine; 3] {
        let Gains { query, key, value } = self.gains;
        let gamma_gain = upstream_gain * value;
        [
            (self.stretching()).times(Factor::new(self.scale) / key / gamma_gain),
            (self.squeezing(Vec::new())).times(Factor::new(LN_2) / query / gamma_gain),
            Affine::uniform(upstream_gain.recip()),
        ]
    }
}

/// One head as the kernels read it.
pub(super) struct Packed<W> {
    widths: [usize; 2],
    queries: Vec<W>,
    keys: Vec<W>,
    values: Vec<W>,
    visible: Vec<usize>,
}

impl<W: Real> Packed<W> {
    pub(super) fn head(&self) -> Result<Head<'_, W>, Error> {
        Head::new(
            self.widths,
            &self.queries,
            &self.keys,
            &self.values,
            &self.visible,
        )
        .map_err(Error::from_kernel)
    }
}

/// States of tokens outside this call, with one row for each head.
#[derive(Clone, Copy, Default)]
pub(super) struct Carried<'a> {
    pub keys: Option<&'a [f64]>,
    pub queries: Option<&'a [f64]>,
    /// The carried queries' part in the bounds on the gradients of keys and values.
    pub columns: Option<&'a [f64]>,
    /// The states include this call's own tokens.
    pub complete: bool,
}

impl Carried<'_> {
    pub(super) fn head(self, index: usize, heads: usize) -> Self {
        let [keys, queries, columns] = [self.keys, self.queries, self.columns].map(|states| {
            states.map(|states| &states[index * (states.len() / heads)..][..states.len() / heads])
        });
        Self {
            keys,
            queries,
            columns,
            ..self
        }
    }
}

/// Calls a function that is generic in `T` and in the type that the plan computes in.
macro_rules! in_precision {
    ($setup:expr, $function:ident($($argument:expr),*)) => {
        match $setup.choice.plan.precision {
            $crate::Precision::F32 => $function::<_, f32>($($argument),*),
            $crate::Precision::F64 => $function::<_, f64>($($argument),*),
        }
    };
}
pub(super) use in_precision;

//! The plan of one head, and the scaling under which the kernels see it.
//!
//! The kernels get `q′ = scale · log₂e · t q`, `k′ = (k − centre) / t` and `v′ = value_scale · v`.
//! Besides the stretch of [`Conditioning`], `t` holds a power of two that balances `q′` against `k′`,
//! so that their monomials neither overflow nor vanish. Powers of two change no bit of the result.

use std::f64::consts::{LN_2, LOG2_E};

use rope_kernels::{Context, Head};

use super::arithmetic::{Affine, normalizer};
use super::call::{Call, HeadRows};
use super::conditioning::Conditioning;
use super::unit::{all_unit, put_on_sphere};
use crate::certificate::{Norms, UNIT_SLACK, product};
use crate::planner::{Choice, Request};
use crate::{Error, Real};

#[derive(Clone, Debug)]
pub(super) struct Setup {
    pub choice: Choice,
    pub norms: Norms,
    pub value_scale: f64,
    scale: f64,
    centre: Vec<f64>,
    stretch: Vec<f64>,
}

/// The `t` that gives `q′` and `k′` about the same norm.
pub(super) fn balance(scale: f64, [query, key]: [f64; 2]) -> f64 {
    let query_root = scale.abs().sqrt() * query.sqrt();
    match (query_root == 0.0, key == 0.0) {
        (true, _) => normalizer(key).recip(),
        (_, true) => normalizer(query_root * query_root),
        _ => normalizer(query_root / key.sqrt()),
    }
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
        let request = Request {
            logit_bound: shrunk.as_ref().map_or(
                plain.logit_bound,
                |Conditioning { norms, .. }| {
                    product([call.scale.abs(), norms[0], norms[1], 1.0 + 1e-12])
                },
            ),
            ..plain
        };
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
            return Ok(Self {
                value_scale: normalizer(norms.value_entry),
                ..Self::shared(call, spherical.choose()?, norms, 1.0)
            });
        }
        let Conditioning {
            centre,
            mut stretch,
            norms: conditioned,
        } = shrunk.unwrap_or_else(|| Conditioning::none(call.heads.widths[0], &norms));
        let balance = balance(call.scale, conditioned);
        stretch.iter_mut().for_each(|t| *t *= balance);
        Ok(Self {
            choice: request.choose()?,
            norms,
            value_scale: normalizer(norms.value_entry),
            scale: call.scale,
            centre,
            stretch,
        })
    }

    /// For a head whose states are added to others. All must use the same `balance`.
    pub(super) fn shared<T: Real>(
        call: &Call<'_, T>,
        choice: Choice,
        norms: Norms,
        balance: f64,
    ) -> Self {
        let (centre, stretch) = (Vec::new(), vec![balance; call.heads.widths[0]]);
        Self {
            choice,
            norms,
            value_scale: 1.0,
            scale: call.scale,
            centre,
            stretch,
        }
    }

    pub(super) fn pack_queries<T: Real, W: Real>(
        &self,
        head: &HeadRows<'_, T>,
        context: &Context<'_>,
    ) -> Vec<W> {
        let scales = self
            .stretch
            .iter()
            .map(|t| self.scale * t * LOG2_E)
            .collect();
        self.exact_norms(head.q.pack(&Affine::new(Vec::new(), scales), context), 0)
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
        let for_keys = Affine::new(
            self.centre.clone(),
            self.stretch.iter().map(|t| t.recip()).collect(),
        );
        [
            self.exact_norms(head.k.pack(&for_keys, context), 1),
            head.v.pack(&Affine::Uniform(self.value_scale), context),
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

    /// The factors that take the kernels' sums to the gradients of queries and of keys.
    pub(super) fn gradient_scales(&self, upstream_scale: f64) -> [Affine; 2] {
        let undo = |factors: [f64; 2]| {
            product([
                factors[0],
                factors[1],
                upstream_scale.recip(),
                self.value_scale.recip(),
            ])
        };
        let for_queries = self
            .stretch
            .iter()
            .map(|&t| undo([self.scale.abs(), t]).copysign(self.scale));
        [
            for_queries.collect(),
            self.stretch
                .iter()
                .map(|t| undo([LN_2, t.recip()]))
                .collect(),
        ]
        .map(|scales| Affine::new(Vec::new(), scales))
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

//! Shrinking the logit bound without changing the result.
//!
//! Subtracting one vector from all rotated keys moves each row of logits by a constant. Multiplying
//! a channel of the queries by `t` and of the keys by `1/t` moves nothing. A sample suggests both;
//! the bound that results is then measured on every token.

use rope_kernels::Context;

use super::arithmetic::{Affine, dot};
use super::call::HeadRows;
use super::rows::Rows;
use crate::Real;
use crate::certificate::Norms;

/// Tokens, and query heads of each.
const SAMPLE: usize = 128;
const SAMPLED_HEADS: usize = 128;
/// A smaller gain seldom saves a degree.
const WORTHWHILE: f64 = 0.9;

#[derive(Clone, Debug)]
pub(super) struct Conditioning {
    pub centre: Vec<f64>,
    /// The `t` of each channel.
    pub stretch: Vec<f64>,
    /// Those of the head afterwards.
    pub norms: Norms,
}

impl Conditioning {
    pub(super) fn for_queries(&self) -> Affine {
        Affine::by_channel(Vec::new(), self.stretch.clone())
    }

    pub(super) fn for_keys(&self) -> Affine {
        Affine::by_channel(self.centre.clone(), self.stretch.clone()).inverse_stretch()
    }

    /// `promising` is told by what factor the bound would shrink at best, before the full pass is paid for.
    pub(super) fn search<T: Real>(
        head: &HeadRows<'_, T>,
        norms: &Norms,
        promising: impl Fn(f64) -> bool,
        context: &Context<'_>,
    ) -> Option<Self> {
        if ![norms.query, norms.key]
            .iter()
            .all(|norm| (1e-100..1e100).contains(norm))
        {
            return None;
        }
        let width = head.q.width();
        let queries = sample(&head.q);
        let keys = sample(&head.k);
        let mean = |rows: &[f64], c: usize, term: &dyn Fn(f64) -> f64| {
            let sum: f64 = rows.chunks_exact(width).map(|row| term(row[c])).sum();
            sum / (rows.len() / width) as f64
        };
        let centre: Vec<f64> = (0..width).map(|c| mean(&keys, c, &|key| key)).collect();
        // By Cauchy-Schwarz, the product of the mean squares is least where both are equal in each channel.
        let stretch = (0..width).map(|c| {
            let query_square =
                mean(&queries, c, &|query| query.powi(2)) + (1e-6 * norms.query).powi(2);
            let key_square =
                mean(&keys, c, &|key| (key - centre[c]).powi(2)) + (1e-6 * norms.key).powi(2);
            (key_square.sqrt() / query_square.sqrt()).sqrt()
        });
        let mut found = Self {
            stretch: stretch.collect(),
            centre,
            norms: *norms,
        };
        let for_queries = found.for_queries();
        let for_keys = found.for_keys();
        let shrinkage = |query: f64, key: f64| query / norms.query * (key / norms.key);
        let hoped = shrinkage(
            largest_norm(queries, width, &for_queries),
            largest_norm(keys, width, &for_keys),
        );
        if hoped > WORTHWHILE || !promising(hoped) {
            return None;
        }
        found.norms.query = head.q.mapped_size(&for_queries, context).norm;
        found.norms.key = head.k.mapped_size(&for_keys, context).norm;
        (shrinkage(found.norms.query, found.norms.key) < 1.0).then_some(found)
    }
}

/// Rotated rows spread over the sequence. Steps of the golden ratio avoid any period in the data.
pub(super) fn sample<T: Real>(rows: &Rows<'_, T>) -> Vec<f64> {
    let tokens = rows.order.kept.count();
    let group = rows.order.group;
    let mut reader = rows.reader();
    let mut sample = Vec::new();
    for step in 0..SAMPLE.min(tokens) {
        let first =
            ((step as f64 * 0.618_033_988_749_895).fract() * tokens as f64) as usize * group;
        let heads = first..first + group.min(SAMPLED_HEADS);
        sample.extend_from_slice(reader.read(heads, &Affine::IDENTITY));
    }
    sample
}

fn largest_norm(mut sample: Vec<f64>, width: usize, affine: &Affine) -> f64 {
    affine.apply_to_channels(&mut sample);
    let squares = sample.chunks_exact(width).map(|row| dot(row, row));
    squares.fold(0.0, f64::max).sqrt()
}

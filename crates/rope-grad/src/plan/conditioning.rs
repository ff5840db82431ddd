//! Shrinking the logit bound without changing the result.
//!
//! Subtracting one vector from all rotated keys moves each row of logits by a constant. Multiplying
//! a channel of the queries by `t` and of the keys by `1/t` moves nothing. A sample suggests both;
//! the bound that results is then measured on every token.

use rope_kernels::Context;

use crate::Real;
use crate::certificate::Norms;
use crate::pack::arithmetic::{Affine, dot};
use crate::pack::rows::Rows;
use crate::problem::HeadView;

/// Tokens, and query heads of each.
const SAMPLE: usize = 128;
const SAMPLED_HEADS: usize = 128;
/// A smaller gain seldom saves a degree.
pub(super) const WORTHWHILE: f64 = 0.9;

#[derive(Clone, Debug)]
pub(crate) struct Conditioning {
    pub centre: Vec<f64>,
    /// The `t` of each channel.
    pub channel_scales: Vec<f64>,
    /// Those of the head afterwards.
    pub norms: Norms,
}

impl Conditioning {
    pub(crate) fn for_queries(&self) -> Affine {
        Affine::by_channel(Vec::new(), self.channel_scales.clone())
    }

    pub(crate) fn for_keys(&self) -> Affine {
        Affine::by_channel(self.centre.clone(), self.channel_scales.clone()).with_inverse_scales()
    }

    /// From samples of the queries and the keys. Its norms are not yet measured.
    pub(crate) fn suggest([queries, keys]: &[Vec<f64>; 2], norms: &Norms, width: usize) -> Self {
        let mean_square = |rows: &[f64], c: usize, centre: f64| {
            let squares = rows
                .chunks_exact(width)
                .map(|row| (row[c] - centre).powi(2));
            squares.sum::<f64>() / (rows.len() / width) as f64
        };
        let centre = mean(keys, width);
        // By Cauchy-Schwarz, the product of the mean squares is least where both are equal in each channel.
        let channel_scales = (0..width).map(|c| {
            let query_square = mean_square(queries, c, 0.0) + (1e-6 * norms.query).powi(2);
            let key_square = mean_square(keys, c, centre[c]) + (1e-6 * norms.key).powi(2);
            (key_square.sqrt() / query_square.sqrt()).sqrt()
        });
        Self {
            channel_scales: channel_scales.collect(),
            centre,
            norms: *norms,
        }
    }

    /// `promising` is told by what factor the bound would shrink at best, before the full pass is paid for.
    pub(crate) fn search<T: Real>(
        head: &HeadView<'_, T>,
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
        let samples = [sample(&head.q), sample(&head.k)];
        let mut found = Self::suggest(&samples, norms, width);
        let [queries, keys] = samples;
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
pub(crate) fn sample<T: Real>(rows: &Rows<'_, T>) -> Vec<f64> {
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

/// That of each channel.
pub(crate) fn mean(rows: &[f64], width: usize) -> Vec<f64> {
    let sum = |channel: usize| rows.iter().skip(channel).step_by(width).sum::<f64>();
    (0..width)
        .map(|channel| sum(channel) / (rows.len() / width) as f64)
        .collect()
}

fn largest_norm(mut sample: Vec<f64>, width: usize, affine: &Affine) -> f64 {
    affine.apply_to_channels(&mut sample);
    let squares = sample.chunks_exact(width).map(|row| dot(row, row));
    squares.fold(0.0, f64::max).sqrt()
}

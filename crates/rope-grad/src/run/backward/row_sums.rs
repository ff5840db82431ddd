//! The `γ` of a row add up to `h_i`. A sink with the probability `s_i` takes `s_i (h_i − <g_i, out_i>)`
//! of that, which is its gradient, and the keys have the rest.

use rope_kernels::List;

use crate::certificate::{Upper, UpstreamSize};
use crate::memory::with_room;
use crate::pack::arithmetic::{Affine, dot};
use crate::pack::rows::{block_rows, blocks};
use crate::problem::HeadView;
use crate::problem::cotangents::Cotangents;
use crate::terms::sink_logits::Sinks;
use crate::{Error, Real};

/// Those of one head, under the gains of its pass.
#[derive(Default)]
pub(crate) struct RowSums {
    /// `Σ_j γ_ij` for each row. None stand for zeros.
    pub of_keys: List<f64>,
    /// The gradient of each query head's sink.
    pub of_sinks: List<f64>,
    /// The largest `Σ_i s_i ‖g_i‖` and `Σ_i s_i |h_i|` of a sink, without gains.
    pub sink_columns: UpstreamSize,
}

impl RowSums {
    pub(crate) fn new<T: Real>(
        head: &HeadView<'_, T>,
        cotangents: &Cotangents<'_, T>,
        sinks: Option<&Sinks>,
    ) -> Result<Self, Error> {
        let upstream = cotangents.upstream;
        if sinks.is_none() && upstream.lse_size == 0.0 {
            return Ok(Self::default());
        }
        let rows = head.q.order.rows();
        let group = head.q.order.group;
        let width = cotangents.out.width();
        let lse_gain = cotangents.gain * cotangents.value_gain;
        let mut of_keys = with_room("the sums of rows", rows.len())?;
        let mut of_sinks = List::filled(0.0, sinks.map_or(0, |_| group));
        let mut columns = List::filled(UpstreamSize::default(), of_sinks.len());
        let mut scalars = upstream.reader(lse_gain);
        let mut grad_out = upstream.grad_out.reader();
        let mut out = List::filled(0.0, block_rows(width) * width);
        for block in blocks(rows, width) {
            let scalars = scalars.read(block.clone());
            of_keys.extend_from_slice(scalars.grad_lse);
            let Some(sinks) = sinks else { continue };
            cotangents
                .out
                .fill(block.clone(), &mut out[..block.len() * width]);
            let grad_out = grad_out.read(block.clone(), &Affine::uniform(cotangents.gain));
            let vectors = grad_out.chunks_exact(width).zip(out.chunks_exact(width));
            for ((row, (g, out)), &[shift, denominator]) in
                block.zip(vectors).zip(scalars.normalizers)
            {
                let share = match denominator {
                    0.0 => 1.0,
                    _ => sinks.weight(row, shift) / denominator,
                };
                let h = of_keys[row];
                let gamma = share * (h - dot(g, out));
                of_keys[row] -= gamma;
                of_sinks[row % group] += gamma;
                // Where the keys have no weight, the gradient is exact.
                if denominator != 0.0 {
                    columns[row % group].out += share * dot(g, g).sqrt();
                    columns[row % group].lse += share * h.abs();
                }
            }
        }
        let largest = columns
            .into_iter()
            .fold(UpstreamSize::default(), UpstreamSize::max);
        Ok(Self {
            of_keys,
            of_sinks,
            sink_columns: UpstreamSize {
                out: Upper::new(largest.out)
                    .scaled(cotangents.gain.recip())
                    .get(),
                lse: Upper::new(largest.lse).scaled(lse_gain.recip()).get(),
            },
        })
    }
}

//! The rows that the kernels' backward pass reads. With `g = grad_out` and `h = grad_lse`:
//!
//! ```text
//! w_i = [κ g_i, h_i − <g_i, out_i>] / denominator_i
//! ```
//!
//! where `κ` is the gain of dropout.

use std::ops::Range;

use rope_kernels::job::{RowReader, entries};
use rope_kernels::{Buffer, with_width};

use crate::Real;
use crate::factor::Factor;
use crate::pack::arithmetic::{Affine, convert, dot, inverse_or_zero};
use crate::pack::rows::blocks;
use crate::problem::upstream::UpstreamRows;

pub(crate) struct Cotangents<'a, T> {
    pub upstream: &'a UpstreamRows<'a, T>,
    /// The output at the size of the kernels' values.
    pub out: &'a dyn RowReader<f64>,
    /// That of `g`.
    pub gain: Factor,
    /// That of the values. `h` takes both.
    pub value_gain: Factor,
}

impl<T: Real, W: Real> RowReader<W> for Cotangents<'_, T> {
    fn width(&self) -> usize {
        self.out.width() + 1
    }

    fn fill(&self, rows: Range<usize>, panel: &mut [W]) {
        let width = self.out.width();
        let gain = Affine::uniform(self.gain);
        let kept = self.upstream.head.options.dropout_gain();
        let mut grad_out = self.upstream.grad_out.reader();
        let mut scalars = self.upstream.reader(self.gain * self.value_gain);
        let mut out = Buffer::default();
        for block in blocks(rows.clone(), width) {
            let targets = &mut panel[entries(&block, rows.start, width + 1)];
            let out = out.short(block.len() * width);
            self.out.fill(block.clone(), out);
            let grad_out = grad_out.read(block.clone(), &gain);
            let scalars = scalars.read(block);
            self.upstream.out.order.instructions.vectorize(
                #[inline(always)]
                || {
                    with_width!(width, |width| {
                        let vectors = grad_out.chunks_exact(width).zip(out.chunks_exact(width));
                        let numbers = scalars.normalizers.iter().zip(scalars.grad_lse);
                        for (row, ((g, out), (&[_, denominator], h))) in
                            (targets.chunks_exact_mut(width + 1)).zip(vectors.zip(numbers))
                        {
                            let inverse = inverse_or_zero(denominator);
                            convert(g, kept * inverse, &mut row[..width]);
                            row[width] = W::narrow((h - dot(g, out)) * inverse);
                        }
                    })
                },
            );
        }
    }
}

/// The factor `κ / denominator_i` of each row.
pub(crate) struct RowFactors<'a, T>(pub &'a UpstreamRows<'a, T>);

impl<T: Real, W: Real> RowReader<W> for RowFactors<'_, T> {
    fn width(&self) -> usize {
        1
    }

    fn fill(&self, rows: Range<usize>, panel: &mut [W]) {
        let kept = self.0.head.options.dropout_gain();
        let mut scalars = self.0.reader(Factor::ONE);
        for block in blocks(rows.clone(), 2) {
            let factors = &mut panel[entries(&block, rows.start, 1)];
            for (factor, &[_, denominator]) in
                factors.iter_mut().zip(scalars.read(block).normalizers)
            {
                *factor = W::narrow(kept * inverse_or_zero(denominator));
            }
        }
    }
}

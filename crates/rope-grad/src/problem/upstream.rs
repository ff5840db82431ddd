//! What the backward pass gets besides the inputs: the forward pass's results, and their gradients.

use std::ops::Range;

use ndarray::Axis;
use rope_kernels::{Context, List};

use crate::attention::Half;
use crate::pack::arithmetic::Affine;
use crate::pack::norms::Size;
use crate::pack::rows::{BlockReader, Rows, blocks};
use crate::problem::{HeadView, Incoming, Problem};

use crate::certificate::UpstreamSize;

use crate::factor::Factor;
use crate::{Error, Real, Saved};

impl<T: Real> Incoming<'_, T> {
    /// The size of `grad_out` in each head. It is finite, unless the options let it pass.
    #[inline(never)]
    pub(crate) fn sizes(&self, problem: &Problem<'_, T>) -> Result<List<Size>, Error> {
        problem.each_head(|head, context| {
            let rows = head.like_queries(self.out);
            if problem.options.loss_scaling {
                Ok(rows.size(context))
            } else {
                head.checked_size("grad_out", &rows, context)
            }
        })
    }
}

/// All of that, checked and measured.
pub(crate) struct Upstream<'a, T> {
    pub(crate) saved: Saved<'a, T>,
    half_out: Option<Half>,
    incoming: Incoming<'a, T>,
    out_sizes: List<Size>,
    /// The largest `|grad_lse|` of each head, if there is one.
    lse_sizes: List<f64>,
}

/// One head's part of it.
#[derive(Clone, Copy)]
pub(crate) struct UpstreamRows<'a, T> {
    pub head: &'a HeadView<'a, T>,
    pub out: Rows<'a, T>,
    /// The half type that the exact method may have rounded it to.
    pub half_out: Option<Half>,
    normalizers: Rows<'a, f64>,
    /// The first column of those.
    pub shifts: Rows<'a, f64>,
    pub grad_out: Rows<'a, T>,
    grad_lse: Option<Rows<'a, T>>,
    pub out_size: Size,
    pub lse_size: f64,
    own_shifts: &'a [f64],
}

impl<'a, T: Real> Upstream<'a, T> {
    /// `out_sizes` come from [`Incoming::sizes`].
    #[inline(never)]
    pub(crate) fn new(
        problem: &Problem<'_, T>,
        saved: Saved<'a, T>,
        incoming: Incoming<'a, T>,
        out_sizes: List<Size>,
    ) -> Result<Self, Error> {
        let mut upstream = Self {
            saved,
            half_out: problem.half_out(),
            incoming,
            out_sizes,
            lse_sizes: List::default(),
        };
        if incoming.lse.is_some() {
            let measure =
                |head: &HeadView<'_, T>, _: &Context<'_>| match upstream.of(head).largest_lse() {
                    Ok(size) => Ok(size),
                    Err(_) if problem.options.loss_scaling => Ok(f64::INFINITY),
                    Err(row) => Err(Error::NotFinite {
                        tensor: "grad_lse",
                        index: head.place(&head.q.order, row).to_vec(),
                    }),
                };
            upstream.lse_sizes = problem.each_head(measure)?;
        }
        Ok(upstream)
    }

    pub(crate) fn of<'h>(&'h self, head: &'h HeadView<'_, T>) -> UpstreamRows<'h, T> {
        let grad_lse = self.incoming.lse.map(|lse| lse.insert_axis(Axis(3)));
        UpstreamRows {
            head,
            out: head.like_queries(self.saved.out),
            half_out: self.half_out,
            normalizers: head.like_queries(self.saved.normalizers),
            shifts: head.like_queries(
                self.saved
                    .normalizers
                    .slice_axis_move(Axis(3), (..1).into()),
            ),
            grad_out: head.like_queries(self.incoming.out),
            grad_lse: grad_lse.map(|lse| head.like_queries(lse)),
            out_size: self.out_sizes[head.index],
            lse_size: self.lse_sizes.get(head.index).copied().unwrap_or(0.0),
            own_shifts: &[],
        }
    }
}

impl<'a, T: Real> UpstreamRows<'a, T> {
    /// The same, with denominators as they would be under these shifts, if there are any.
    pub(crate) fn under_shifts(self, own_shifts: &'a [f64]) -> Self {
        Self { own_shifts, ..self }
    }

    pub(crate) fn is_finite(&self) -> bool {
        self.out_size.norm.is_finite() && self.lse_size.is_finite()
    }

    /// `max‖g_i‖` and `max|h_i|`.
    pub(crate) fn largest_row(&self) -> UpstreamSize {
        UpstreamSize {
            out: self.out_size.norm,
            lse: self.lse_size,
        }
    }

    /// `lse_gain` multiplies `grad_lse`.
    pub(crate) fn reader(&self, lse_gain: Factor) -> ScalarReader<'a, T> {
        ScalarReader {
            head: self.head,
            normalizers: self.normalizers.reader(),
            grad_lse: self.grad_lse.map(Rows::reader),
            lse_gain: Affine::uniform(lse_gain),
            own_shifts: self.own_shifts,
            zeros: List::default(),
        }
    }

    /// Or the first row whose gradient is not finite.
    fn largest_lse(&self) -> Result<f64, usize> {
        let mut reader = self.reader(Factor::ONE);
        let mut largest = 0.0;
        for rows in blocks(self.out.order.rows(), 2) {
            for (row, entry) in rows.clone().zip(reader.read(rows).grad_lse) {
                if !entry.is_finite() {
                    return Err(row);
                }
                largest = entry.abs().max(largest);
            }
        }
        Ok(largest)
    }
}

/// The single numbers that go with some rows.
pub(crate) struct Scalars<'a> {
    /// The shift and the denominator.
    pub normalizers: &'a [[f64; 2]],
    /// Zero for a row with neither keys nor a sink. Its log-sum-exp is the constant −∞, whose gradient may be NaN.
    pub grad_lse: &'a [f64],
}

pub(crate) struct ScalarReader<'a, T> {
    head: &'a HeadView<'a, T>,
    normalizers: BlockReader<'a, f64>,
    grad_lse: Option<BlockReader<'a, T>>,
    lse_gain: Affine,
    own_shifts: &'a [f64],
    zeros: List<f64>,
}

impl<T: Real> ScalarReader<'_, T> {
    pub(crate) fn read(&mut self, rows: Range<usize>) -> Scalars<'_> {
        let normalizers = self.normalizers.read(rows.clone(), &Affine::IDENTITY);
        let normalizers = normalizers.as_chunks_mut().0;
        let own_shifts = self.own_shifts.get(rows.clone()).unwrap_or_default();
        for ([shift, denominator], &own) in normalizers.iter_mut().zip(own_shifts) {
            if *shift > own && *denominator != 0.0 {
                *denominator *= (*shift - own).exp2();
            }
        }
        let normalizers = &*normalizers;
        let grad_lse = match &mut self.grad_lse {
            Some(reader) => {
                let grad_lse = reader.read(rows.clone(), &self.lse_gain);
                for ((entry, &[_, denominator]), row) in
                    grad_lse.iter_mut().zip(normalizers).zip(rows)
                {
                    if denominator == 0.0 && self.head.sink(row) == f64::NEG_INFINITY {
                        *entry = 0.0;
                    }
                }
                grad_lse
            }
            None => {
                self.zeros.resize(rows.len(), 0.0);
                &mut self.zeros[..]
            }
        };
        Scalars {
            normalizers,
            grad_lse,
        }
    }
}

//! The backward pass of one head: its gains, its kernels, the undoing of their scaling, and its bounds.

mod rows;

use std::ops::Range;

use rope_kernels::job::{Backward, Masses, PairWriter, entries};
use rope_kernels::{Buffer, Carried, Context, List, chains};

use self::rows::write_rows;
use super::decay::{Anchors, DecayWindow};
use crate::attention::{ByOperand, Operand};

use crate::bounds::Observed;
use crate::certificate::{Bound, Upper, UpstreamSize, gamma};
use crate::factor::Factor;
use crate::memory::{with_room, zero_list};
use crate::pack::arithmetic::{Affine, convert, largest_size};
use crate::pack::norms::shares;
use crate::pack::output::{Output, Target};
use crate::pack::rows::blocks;
use crate::plan::gains::BackwardGains;
use crate::plan::logits::Logits;
use crate::plan::pruned::Pruned;
use crate::plan::scaling::{HeadScaling, Unscale};
use crate::plan::{HeadPlan, Kernel, Task, in_precision, prune};
use crate::problem::HeadView;
use crate::problem::cotangents::{Cotangents, RowFactors};
use crate::problem::upstream::UpstreamRows;
use crate::run::finish::Division;
use crate::run::job::{each_job, each_tiled_job};
use crate::terms::pair_bias::MaskGradient;
use crate::terms::sink_logits::Sinks;
use crate::{Error, Precision, Real};

/// The sums of so many panels of queries are added in the stored type. More would round more, and are added in `f64`.
const MOST_PANELS: usize = 17;

/// From this width of a key and its value together, summing the masses costs the exact kernel little.
const WIDE_HEAD: usize = 48;

/// What one head returns besides its rows.
pub(crate) struct HeadResult {
    pub bounds: ByOperand<Bound>,
    /// The largest entries of those gradients that the head writes itself.
    pub sizes: ByOperand<Option<f64>>,
    pub observed: Observed,
    /// The gradient of each key's bias, if there are gates.
    pub of_bias: List<f64>,
    /// The gradient of each token's gate, under a decay.
    pub of_decay: List<f64>,
    /// The gradient of each query head's sink, if there are sinks.
    pub sinks: List<f64>,
    pub has_overflowed: bool,
}

impl HeadResult {
    /// What loss scaling gets in place of an error.
    pub(crate) fn overflowed<T: Real>(head: &HeadView<'_, T>) -> Self {
        let keys = head.gates.map_or(0, |_| head.key_tokens());
        Self {
            bounds: ByOperand::from_fn(|_| Bound::INFINITE),
            sizes: ByOperand::from_fn(|_| None),
            observed: Observed {
                shift: f64::INFINITY,
                ..Observed::default()
            },
            of_bias: List::filled(f64::NAN, keys),
            of_decay: List::filled(f64::NAN, keys),
            sinks: List::filled(
                f64::NAN,
                head.inputs.sinks.map_or(0, |_| head.q.order.group),
            ),
            has_overflowed: true,
        }
    }
}

/// What the kernels of a pass read, and where all but the terms of keys and values go.
struct Sums<'a, 'q, 'k, T> {
    cotangents: &'a Cotangents<'a, T>,
    /// `Σ_j γ_ij`.
    of_rows: &'a [f64],
    queries: &'a Output<'q, T>,
    /// For log-weights, and under the exact method for the masses.
    by_key: [&'a Output<'k, f64>; 2],
}

pub(crate) struct Pass<'a, 'm, T> {
    head: &'a HeadView<'a, T>,
    /// With the value gain of this pass.
    plan: &'a HeadPlan,
    tasks: &'a [Task<'a>],
    upstream: UpstreamRows<'a, T>,
    /// The largest of the carried queries, if other machines have a part in this head.
    carried: Option<UpstreamSize>,
    /// The power of two by which the upstream gradient `g` is scaled.
    gain: Factor,
    /// Present under a decay.
    decay_window: Option<DecayWindow<'a, T>>,
    sinks: Option<Sinks>,
    mask_gradient: Option<&'a MaskGradient<'m, T>>,
    context: &'a Context<'a>,
}

impl<'a, 'm, T: Real> Pass<'a, 'm, T> {
    pub(crate) fn new(
        upstream: UpstreamRows<'a, T>,
        plan: &'a mut HeadPlan,
        tasks: &'a [Task<'a>],
        mask_gradient: Option<&'a MaskGradient<'m, T>>,
        context: &'a Context<'a>,
    ) -> Result<Self, Error> {
        if !(upstream.is_finite() && tasks.iter().all(|task| task.outside.columns.is_finite())) {
            return Err(Error::Overflow("grad_out"));
        }
        let shared = tasks
            .iter()
            .filter(|task| task.outside.states.queries.is_some());
        let carried = shared
            .map(|task| task.outside.columns.capped)
            .reduce(UpstreamSize::max);
        let sizes = carried.unwrap_or_default().max(UpstreamSize {
            out: upstream.out_size.entry,
            lse: upstream.lse_size,
        });

        let gains = match carried {
            Some(_) => BackwardGains::keeping_values(sizes, plan.scaling.gains.value),
            None => BackwardGains::new(sizes, plan.norms.value_entry, plan.scaling.gains.value),
        };
        plan.scaling.gains.value = gains.value;
        let plan = &*plan;
        let head = upstream.head;
        let decaying = head.gates.filter(|_| head.inputs.log_decay.is_some());
        Ok(Self {
            decay_window: (decaying.map(|gates| DecayWindow::new(head, gates, plan)))
                .transpose()?,
            sinks: Logits::new(head, plan).sinks()?,
            gain: gains.upstream,
            head,
            mask_gradient,
            plan,
            tasks,
            upstream,
            carried,
            context,
        })
    }

    /// Writes the gradients of queries, keys and values.
    pub(crate) fn run(&self, outputs: &mut [Target<'_, T>; 3]) -> Result<HeadResult, Error> {
        in_precision!(self.plan, write_rows(self, outputs))
    }

    /// The kernels' `γ` over the true one.
    fn gamma_gain(&self) -> Factor {
        self.gain * self.plan.scaling.gains.value
    }

    /// A sliding window needs them too, as its rows would all count for every key.
    fn sums_masses(&self) -> bool {
        let head = self.head;
        let slides = head.options.window.left.is_some() || self.plan.pruned.is_some();
        self.plan.choice.expansion.is_none()
            && (slides || head.k.width() + head.v.width() >= WIDE_HEAD)
    }

    /// The weight of `h − <g, out>` in a row's mass, which makes it about as large as `g`.
    fn last_weight(&self) -> f64 {
        if self.upstream.lse_size == 0.0 {
            return 0.0;
        }
        let values = self.plan.scaling.gains.value.times(self.plan.norms.value);
        Factor::normalizer(self.gamma_gain().times(self.upstream.lse_size).max(values)).times(1.0)
    }

    /// The column sums of `‖g‖` and `|h|`, from those of the masses. `|h|` is at most `|h − <g, out>| + ‖g‖ ‖out‖`.
    fn columns_of<W: Real>(&self, masses: &[f64], out_norm: Upper) -> UpstreamSize {
        let [width, rows] =
            [self.head.v.width(), self.head.q.order.rows().len()].map(|count| count as f64);
        // Squares underflow, and weights are below 2.
        let vanished =
            Upper::new((Precision::of::<W>().least_positive() * width).sqrt()) * rows * 2.0;
        let largest =
            Upper::new(largest_size(masses)).grown(gamma(rows, Precision::F64)) + vanished;
        let on_lse = match self.last_weight() {
            0.0 => Upper::ZERO,
            weight => Upper::ONE
                .over(weight)
                .max(out_norm.scaled(self.plan.scaling.gains.value)),
        };
        UpstreamSize {
            out: largest.scaled(self.gain.recip()).get(),
            lse: (largest * on_lse).scaled(self.gamma_gain().recip()).get(),
        }
    }

    /// The most panels of queries that add to one key's sums.
    fn panels<W: Real>(&self) -> usize {
        let head = self.head;
        let widths = [head.k.width(), head.v.width()];
        let pruned = self.plan.pruned.as_ref();
        let panels = |queries: usize| {
            chains::panels::<W>(queries * head.q.order.group, widths)
                + pruned.map_or(0, Pruned::breaks)
        };
        match panels(head.table.len()) {
            few @ ..=MOST_PANELS => few,
            _ => panels(prune::overlap(
                pruned.map_or(head.table, Pruned::hull).iter().copied(),
            )),
        }
    }

    /// The forward pass again, into packed rows of `f64` at the size of the kernels' values.
    fn recomputed_output<W: Real>(&self) -> Result<List<f64>, Error> {
        let order = self.head.q.order.packed();
        let width = self.head.v.width();
        let mut out = zero_list("out", order.rows().len() * width)?;
        let division = Division {
            out: Output::new(&mut out, width, order),
            gain: Factor::ONE,
            dropout_gain: self.head.options.dropout_gain(),
            sinks: self.sinks.as_ref(),
            normalizers: None,
        };
        self.context.stage(0.0, |context| {
            division.run_tasks::<T, W>(self.head, self.plan, self.tasks, context)
        })?;
        drop(division);
        Ok(out)
    }

    /// As [`Self::sum`], in memory of its own.
    fn sum_apart<W: Real, A: Real>(
        &self,
        sums: &Sums<'_, '_, '_, T>,
        gradients: [&Output<'_, T>; 2],
    ) -> Result<List<Anchors>, Error> {
        let order = self.head.k.order.packed();
        let [width, value_width] = gradients.map(|gradient| gradient.width);
        let mut keys = zero_list(Operand::K.gradient(), order.rows().len() * width)?;
        let mut values = zero_list(Operand::V.gradient(), order.rows().len() * value_width)?;
        let keys = Output::new(&mut keys, width, order);
        let values = Output::new(&mut values, value_width, order);
        self.sum::<W, A>(sums, [&keys, &values], gradients)
    }

    /// Runs the kernels. Their terms for `keys` and `values` are added up there, and then go to the
    /// `gradients`, which may be the same. Returns what the gradient of a decay needs.
    fn sum<W: Real, A: Real>(
        &self,
        sums: &Sums<'_, '_, '_, T>,
        [keys, values]: [&Output<'_, A>; 2],
        gradients: [&Output<'_, T>; 2],
    ) -> Result<List<Anchors>, Error> {
        let Sums {
            cotangents,
            of_rows: row_sums,
            queries,
            by_key: [log_weights, masses],
        } = *sums;
        let unscale = self.plan.scaling.unscale_queries(self.gain);
        let places = self.head.places();
        let to_mask = self.mask_gradient.map(|gradient| {
            move |rows, keys, block: &[W]| {
                gradient.add(&places, [rows, keys], block, self.gamma_gain().recip())
            }
        });
        let mass_writer = |rows, sums: &[W]| masses.add(rows, sums);
        let factors = RowFactors(&self.upstream);
        let pass = Backward::<W> {
            factors: (self.plan.choice.plan.bf16_products).then_some(&factors),
            masses: self.sums_masses().then(|| Masses {
                last_weight: W::narrow(self.last_weight()),
                writer: &mass_writer,
            }),
            cotangents,
            bias_writer: to_mask.as_ref().map(|writer| writer as PairWriter<'_, W>),
            shifts: &self.upstream.shifts.mapped(Affine::IDENTITY),
            query_writer: &|rows, sums| {
                self.finish_queries(&unscale, rows, sums, row_sums, queries)
            },
            key_writer: &|rows, sums| keys.add(rows, sums),
            value_writer: &|rows, sums| values.add(rows, sums),
            log_weight_writer: &|rows, sums| log_weights.add(rows, sums),
        };
        let mut anchors = List::default();
        each_job(
            self.head,
            self.plan,
            self.tasks,
            self.context,
            |job, task, context| {
                let state = task
                    .outside
                    .states
                    .queries
                    .map(|state| self.with_gain(state));
                let state = state.transpose()?;
                let carried = Carried {
                    queries: state.as_ref().map(|state| &state[..]),
                    ..task.outside.states
                };
                if let Some(decay_window) = &self.decay_window {
                    anchors.push(decay_window.anchors(job, &pass, task, carried, context)?);
                }
                match &task.kernel {
                    Kernel::Chunked(expansion) => {
                        job.polynomial_backward(expansion, carried, &pass, context)
                    }
                    Kernel::Tiled => each_tiled_job(self.plan, job, context, |job, context| {
                        job.exact_backward(&pass, context)
                    }),
                }
                .map_err(Error::from_kernel)
            },
        )?;
        self.finish([keys, values], gradients);
        Ok(anchors)
    }

    /// The gradients of the bias and of the decay, given the kernels' `Σ_i γ_ij` for each kept key and `Σ_j γ_ij` for each row.
    fn gate_gradients(
        &self,
        of_columns: &[f64],
        of_rows: &[f64],
        anchors: &[Anchors],
    ) -> Result<[List<f64>; 2], Error> {
        let head = self.head;
        let mut bias = zero_list(
            Operand::KeyBias.gradient(),
            head.gates.map_or(0, |_| head.key_tokens()),
        )?;
        for (packed_index, &sum) in of_columns.iter().enumerate() {
            bias[head.k.order.kept.token(packed_index)] = sum;
        }
        let mut decay = List::default();
        if self.decay_window.is_some() {
            decay = with_room(Operand::LogDecay.gradient(), bias.len())?;
            decay.extend(bias.iter().map(|sum: &f64| 0.0 - sum));
            for (row, sum) in of_rows.iter().enumerate() {
                decay[head.options.query_offset + row / head.q.order.group] += sum;
            }
            anchors.iter().for_each(|anchors| anchors.sum(&mut decay));
        }
        let mut gradients = [bias, decay];
        (gradients.iter_mut()).for_each(|gradient| self.gamma_gain().recip().apply(gradient));
        Ok(gradients)
    }

    /// States of queries travel without a gain, as shards have none in common.
    fn with_gain(&self, state: &[f64]) -> Result<List<f64>, Error> {
        let mut copy = with_room("the state", state.len())?;
        copy.extend_from_slice(state);
        self.gain.apply(&mut copy);
        Ok(copy)
    }

    fn finish_queries<W: Real>(
        &self,
        unscale: &Unscale,
        rows: Range<usize>,
        sums: &[W],
        row_sums: &[f64],
        to: &Output<'_, T>,
    ) {
        let mut unscaler = unscale.unscaler(to.order);
        let mut space = Buffer::default();
        for block in blocks(rows.clone(), to.width) {
            let sums = &sums[entries(&block, rows.start, to.width)];
            let space = space.short(sums.len());
            self.context.instructions.vectorize(
                #[inline(always)]
                || convert(sums, 1.0, space),
            );
            unscaler.map(
                block.clone(),
                space,
                row_sums.get(block.clone()).unwrap_or_default(),
            );
            to.write(block, space);
        }
    }

    /// Takes the sums of keys and values the way back. They may lie where the gradients go.
    fn finish<A: Real>(&self, from: [&Output<'_, A>; 2], to: [&Output<'_, T>; 2]) {
        let unscales = [
            self.plan.scaling.unscale_keys(self.gain),
            HeadScaling::unscale_values(self.gain),
        ];
        for ((unscale, from), to) in unscales.iter().zip(from).zip(to) {
            self.context
                .executor
                .each(shares(to.order.rows(), self.context), |rows| {
                    let mut unscaler = unscale.unscaler(to.order);
                    let mut space = Buffer::default();
                    for block in blocks(rows, to.width) {
                        let space = space.short(block.len() * to.width);
                        from.read(block.clone(), space);
                        unscaler.map(block.clone(), space, &[]);
                        to.write(block, space);
                    }
                });
        }
    }

    /// The largest size of a row's saved shift.
    fn largest_shift(&self) -> f64 {
        self.upstream.shifts.size(self.context).entry
    }
}

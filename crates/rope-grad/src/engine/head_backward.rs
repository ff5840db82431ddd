//! The backward pass of one head: its gains, its kernels, the way back from their frame, and its bounds.

use std::ops::Range;

use rayon::prelude::*;
use rope_kernels::job::{Backward, Masses, PairSink, Slice, Source, entries};
use rope_kernels::{Carried, Context, chains};

use super::arithmetic::{Affine, convert, largest_size};
use super::bounds::{Decay, Evidence};
use super::call::HeadRows;
use super::cotangents::{Cotangents, shifts};
use super::decay_gradient::{Memory, Stretch};
use super::errors::Observed;
use super::few;
use super::forward::Outputs;
use super::frame::{Frame, WayBack};
use super::gains::BackwardGains;
use super::head::{HeadPlan, Part, in_precision};
use super::mask::MaskGradient;
use super::measure::shares;
use super::row_sums::RowSums;
use super::rows::{block_rows, blocks};
use super::sinks::Sinks;
use super::skipping;
use super::target::Target;
use super::trimmed::Trimmed;
use super::upstream::UpstreamRows;
use crate::certificate::{Bound, Upper, UpstreamSize, gamma};
use crate::factor::Factor;
use crate::memory::{with_room, zero_vector};
use crate::{Error, Precision, Real};

pub(super) const NAMES: [&str; 7] = [
    "grad_q",
    "grad_k",
    "grad_v",
    "grad_key_bias",
    "grad_log_decay",
    "grad_sinks",
    "grad_attn_mask",
];

/// The sums of so many panels of queries are added in the stored type. More would round more, and are added in `f64`.
const MOST_PANELS: usize = 17;

/// From this width of a key and its value together, summing the masses costs the exact kernel little.
const WIDE_HEAD: usize = 48;

/// What one head returns besides its rows.
pub(super) struct HeadResult {
    /// In the order of [`NAMES`].
    pub bounds: [Bound; 7],
    /// The largest entries of the first three.
    pub sizes: [f64; 3],
    pub observed: Observed,
    /// The gradients of the bias and of the decay for each key, as far as there are any.
    pub gates: [Vec<f64>; 2],
    /// That of each query head's sink, likewise.
    pub sinks: Vec<f64>,
    pub has_overflowed: bool,
}

impl HeadResult {
    /// What loss scaling gets in place of an error.
    pub(super) fn overflowed<T: Real>(head: &HeadRows<'_, T>) -> Self {
        let keys = head.gates.map_or(0, |_| head.key_tokens());
        Self {
            bounds: [Bound::INFINITE; 7],
            sizes: [0.0; 3],
            observed: Observed {
                shift: f64::INFINITY,
                ..Observed::default()
            },
            gates: [vec![f64::NAN; keys], vec![f64::NAN; keys]],
            sinks: vec![f64::NAN; head.inputs.sinks.map_or(0, |_| head.q.order.group)],
            has_overflowed: true,
        }
    }
}

pub(super) struct Pass<'a, 'm, T> {
    head: &'a HeadRows<'a, T>,
    /// With the value gain of this pass.
    plan: HeadPlan,
    parts: &'a [Part<'a>],
    upstream: UpstreamRows<'a, T>,
    /// The largest of the carried queries, if other machines have a part in this head.
    carried: Option<UpstreamSize>,
    /// That of `g`.
    gain: Factor,
    /// Present under a decay.
    memory: Option<Memory<'a, T>>,
    sinks: Option<Sinks>,
    mask_gradient: Option<&'a MaskGradient<'m, T>>,
    context: &'a Context<'a>,
}

impl<'a, 'm, T: Real> Pass<'a, 'm, T> {
    pub(super) fn new(
        head: &'a HeadRows<'a, T>,
        plan: &HeadPlan,
        parts: &'a [Part<'a>],
        upstream: UpstreamRows<'a, T>,
        memory: Option<Memory<'a, T>>,
        mask_gradient: Option<&'a MaskGradient<'m, T>>,
        context: &'a Context<'a>,
    ) -> Result<Self, Error> {
        if !(upstream.is_finite() && parts.iter().all(|part| part.columns.is_finite())) {
            return Err(Error::Overflow("grad_out"));
        }
        let shared = parts.iter().filter(|part| part.carried.queries.is_some());
        let carried = shared
            .map(|part| part.columns.capped)
            .reduce(UpstreamSize::max);
        let sizes = carried.unwrap_or_default().max(UpstreamSize {
            out: upstream.out_size.entry,
            lse: upstream.lse_size,
        });
        let mut plan = plan.clone();
        let gains = match carried {
            Some(_) => BackwardGains::keeping_values(sizes, plan.frame.gains.value),
            None => BackwardGains::new(sizes, plan.norms.value_entry, plan.frame.gains.value),
        };
        plan.frame.gains.value = gains.value;
        Ok(Self {
            head,
            sinks: Sinks::new(head, &plan)?,
            mask_gradient,
            plan,
            parts,
            upstream,
            carried,
            gain: gains.upstream,
            memory,
            context,
        })
    }

    /// Writes the gradients of queries, keys and values. `rotation` is the norm of the rotation.
    pub(super) fn run(
        &self,
        outputs: &mut [&mut [T]; 3],
        rotation: f64,
    ) -> Result<HeadResult, Error> {
        let sums = in_precision!(self.plan, write_rows(self, outputs, rotation))?;
        let mut sinks = sums.rows.of_sinks.clone();
        self.gamma_gain().recip().apply(&mut sinks);
        Ok(HeadResult {
            bounds: sums.bounds,
            sizes: sums.sizes,
            observed: sums.observed,
            gates: self.gate_gradients(&sums)?,
            sinks,
            has_overflowed: false,
        })
    }

    /// The kernels' `γ` over the true one.
    fn gamma_gain(&self) -> Factor {
        self.gain * self.plan.frame.gains.value
    }

    /// A sliding window needs them too, as its rows would all count for every key.
    fn sums_masses(&self) -> bool {
        let head = self.head;
        let slides = head.options.window.left.is_some() || self.plan.trimmed.is_some();
        self.plan.choice.expansion.is_none()
            && (slides || head.k.width() + head.v.width() >= WIDE_HEAD)
    }

    /// The weight of `h − <g, out>` in a row's mass, which makes it about as large as `g`.
    fn last_weight(&self) -> f64 {
        if self.upstream.lse_size == 0.0 {
            return 0.0;
        }
        let values = self.plan.frame.gains.value.times(self.plan.norms.value);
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
                .max(out_norm.scaled(self.plan.frame.gains.value)),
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
        let trimmed = self.plan.trimmed.as_deref();
        let panels = |queries: usize| {
            chains::panels::<W>(queries * head.q.order.group, widths)
                + trimmed.map_or(0, Trimmed::breaks)
        };
        match panels(head.table.len()) {
            few @ ..=MOST_PANELS => few,
            _ => panels(skipping::overlap(
                trimmed.map_or(head.table, Trimmed::hull).iter().copied(),
            )),
        }
    }

    /// The forward pass again, into packed rows of `f64` at the size of the kernels' values.
    fn recomputed_output<W: Real>(&self) -> Result<Vec<f64>, Error> {
        let order = self.head.q.order.packed();
        let width = self.head.v.width();
        let mut out = zero_vector("out", order.rows().len() * width)?;
        let outputs = Outputs {
            out: Target::new(&mut out, width, order),
            gain: Factor::ONE,
            sinks: self.sinks.as_ref(),
            normalizers: None,
        };
        self.context.stage(0.0, |context| {
            outputs.compute::<T, W>(self.head, &self.plan, self.parts, context)
        })?;
        drop(outputs);
        Ok(out)
    }

    /// Writes the gradients of the queries, and adds up the kernels' sums for keys, values and
    /// levels, and under the exact method those of the masses. Returns what the gradient of a decay needs.
    fn sum<W: Real, A: Real>(
        &self,
        cotangents: &Cotangents<'_, T>,
        row_sums: &[f64],
        queries: &Target<'_, T>,
        [keys, values]: [&Target<'_, A>; 2],
        [levels, masses]: [&Target<'_, f64>; 2],
    ) -> Result<Vec<Stretch>, Error> {
        let way = self.plan.frame.back_to_queries(self.gain);
        let places = self.head.places();
        let to_mask = self.mask_gradient.map(|gradient| {
            move |rows, keys, block: &[W]| {
                gradient.add(&places, [rows, keys], block, self.gamma_gain().recip())
            }
        });
        let mass_sink = |rows, sums: &[W]| masses.add(rows, sums);
        let pass = Backward::<W> {
            masses: self.sums_masses().then(|| Masses {
                last_weight: W::narrow(self.last_weight()),
                sink: &mass_sink,
            }),
            cotangents,
            bias_sink: to_mask.as_ref().map(|sink| sink as PairSink<'_, W>),
            shifts: &shifts(&self.upstream).mapped(Affine::IDENTITY),
            query_sink: &|rows, sums| self.finish_queries(&way, rows, sums, row_sums, queries),
            key_sink: &|rows, sums| keys.add(rows, sums),
            value_sink: &|rows, sums| values.add(rows, sums),
            level_sink: &|rows, sums| levels.add(rows, sums),
        };
        let mut stretches = Vec::new();
        (self.head).each_job(
            &self.plan,
            self.parts,
            self.context,
            |job, part, context| {
                let state = part.carried.queries.map(|state| self.with_gain(state));
                let state = state.transpose()?;
                let carried = Carried {
                    queries: state.as_deref(),
                    ..part.carried
                };
                if let Some(memory) = &self.memory {
                    stretches.push(memory.stretch(job, &pass, part, carried, context)?);
                }
                match &self.plan.choice.expansion {
                    Some(expansion) => job.polynomial_backward(expansion, carried, &pass, context),
                    None => (self.plan).each_exact_job(job, context, |job, context| {
                        job.exact_backward(&pass, context)
                    }),
                }
                .map_err(Error::from_kernel)
            },
        )?;
        Ok(stretches)
    }

    /// See [`HeadResult::gates`].
    fn gate_gradients(&self, sums: &Sums) -> Result<[Vec<f64>; 2], Error> {
        let head = self.head;
        let mut bias = zero_vector(NAMES[3], head.gates.map_or(0, |_| head.key_tokens()))?;
        for (rank, &sum) in sums.levels.iter().enumerate() {
            bias[head.k.order.kept.token(rank)] = sum;
        }
        let mut decay = Vec::new();
        if self.memory.is_some() {
            decay = with_room(NAMES[4], bias.len())?;
            decay.extend(bias.iter().map(|sum: &f64| 0.0 - sum));
            for (row, sum) in sums.rows.of_keys.iter().enumerate() {
                decay[head.options.query_offset + row / head.q.order.group] += sum;
            }
            (sums.stretches.iter()).for_each(|stretch| stretch.sum(&mut decay));
        }
        let mut gradients = [bias, decay];
        (gradients.iter_mut()).for_each(|gradient| self.gamma_gain().recip().apply(gradient));
        Ok(gradients)
    }

    /// States of queries travel without a gain, as shards have none in common.
    fn with_gain(&self, state: &[f64]) -> Result<Vec<f64>, Error> {
        let mut copy = with_room("the state", state.len())?;
        copy.extend_from_slice(state);
        self.gain.apply(&mut copy);
        Ok(copy)
    }

    fn finish_queries<W: Real>(
        &self,
        way: &WayBack,
        rows: Range<usize>,
        sums: &[W],
        row_sums: &[f64],
        to: &Target<'_, T>,
    ) {
        let mut walker = way.walker(to.order);
        let mut space = vec![0.0; block_rows(to.width).min(rows.len()) * to.width];
        for block in blocks(rows.clone(), to.width) {
            let sums = &sums[entries(&block, rows.start, to.width)];
            let space = &mut space[..sums.len()];
            self.context.instructions.vectorize(
                #[inline(always)]
                || convert(sums, 1.0, space),
            );
            walker.map(
                block.clone(),
                space,
                row_sums.get(block.clone()).unwrap_or_default(),
            );
            to.write(block, space);
        }
    }

    /// Takes the sums of keys and values the way back. They may lie where the gradients go.
    fn finish<A: Real>(&self, from: [&Target<'_, A>; 2], to: [&Target<'_, T>; 2]) {
        let ways = [
            self.plan.frame.back_to_keys(self.gain),
            Frame::back_to_values(self.gain),
        ];
        for ((way, from), to) in ways.iter().zip(from).zip(to) {
            shares(to.order.rows(), self.context).for_each(|rows| {
                let mut walker = way.walker(to.order);
                let mut space = Vec::new();
                for block in blocks(rows, to.width) {
                    space.resize(block.len() * to.width, 0.0);
                    from.read(block.clone(), &mut space);
                    walker.map(block.clone(), &mut space, &[]);
                    to.write(block, &space);
                }
            });
        }
    }
}

/// What is left of a head's pass when its rows are written.
struct Sums {
    bounds: [Bound; 7],
    sizes: [f64; 3],
    observed: Observed,
    /// The kernels' `Σ_i γ_ij` for each kept key, if there are gates.
    levels: Vec<f64>,
    stretches: Vec<Stretch>,
    rows: RowSums,
}

fn write_rows<T: Real, W: Real>(
    pass: &Pass<'_, '_, T>,
    [q, k, v]: &mut [&mut [T]; 3],
    rotation: f64,
) -> Result<Sums, Error> {
    let Pass { head, plan, .. } = pass;
    let setting = head.setting();
    let stored = setting.stored;
    let is_exact = plan.choice.expansion.is_none();
    let width = head.v.width();
    let mut storing = plan.storing_error(&setting);
    let bearable = if is_exact {
        2.0 * stored.unit_roundoff()
    } else {
        plan.bearable_rounding()
    };
    let saved = (pass.upstream.out).mapped(Affine::uniform(plan.frame.gains.value));
    let recomputed;
    // A shard has sent its queries to others already, with the saved output in them.
    let out: &dyn Source<f64> = if storing.get() > bearable && pass.carried.is_none() {
        storing = Upper::ZERO;
        recomputed = pass.recomputed_output::<W>()?;
        &Slice {
            entries: &recomputed,
            width,
        }
    } else {
        &saved
    };

    let cotangents = Cotangents {
        upstream: &pass.upstream,
        out,
        gain: pass.gain,
        value_gain: plan.frame.gains.value,
    };
    let rows = RowSums::new(head, &cotangents, pass.sinks.as_ref())?;
    let queries = Target::new(q, head.q.width(), head.q.order);
    let keys = Target::new(k, head.k.width(), head.k.order);
    let values = Target::new(v, width, head.v.order);
    let gradients = [&keys, &values];
    let order = head.k.order.packed();
    let mut levels = zero_vector(NAMES[3], head.gates.map_or(0, |_| order.rows().len()))?;
    let mut masses = zero_vector(
        "the error bounds",
        usize::from(pass.sums_masses()) * order.rows().len(),
    )?;
    let by_key = [&mut levels, &mut masses].map(|sums| Target::new(sums, 1, order));
    let mut panels = if is_exact { pass.panels::<W>() } else { 0 };
    let stretches;
    let stays_short = panels <= MOST_PANELS || stored == Precision::F64;
    if size_of::<W>() == size_of::<T>() && stays_short || plan.narrows_sums(stored) {
        stretches = pass.sum::<W, T>(
            &cotangents,
            &rows.of_keys,
            &queries,
            gradients,
            by_key.each_ref(),
        )?;
        pass.finish(gradients, gradients);
    } else {
        let mut key_sums = zero_vector("grad_k", order.rows().len() * keys.width)?;
        let mut value_sums = zero_vector("grad_v", order.rows().len() * width)?;
        let sums = [
            &Target::new(&mut key_sums, keys.width, order),
            &Target::new(&mut value_sums, width, order),
        ];
        stretches = pass.sum::<W, f64>(
            &cotangents,
            &rows.of_keys,
            &queries,
            sums,
            by_key.each_ref(),
        )?;
        if size_of::<W>() < size_of::<f64>() {
            // All those sums together round less than once in `f32`.
            panels = 1;
        }
        pass.finish(sums, gradients);
    }
    let sizes = [
        queries.checked_size(NAMES[0])?,
        keys.checked_size(NAMES[1])?,
        values.checked_size(NAMES[2])?,
    ];
    drop(by_key);
    let observed = Observed {
        joins: panels.max(pass.context.threads),
        may_follow_few: few::suits(head.options, head.inputs),
        ..head.observe(plan, shifts(&pass.upstream).view.iter().copied())
    };
    let certificate = plan.for_backward(&setting, observed, pass.carried.is_some(), storing);
    let out_norm = Upper::new(certificate.value_norm).grown(certificate.blur());
    let evidence = Evidence {
        plan,
        parts: pass.parts,
        cotangents: &cotangents,
        certificate,
        carried: pass.carried,
        decay: pass.memory.as_ref().map(|memory| Decay {
            overlap: memory.overlap(),
            stretch: stretches.iter().map(Stretch::longest).max().unwrap_or(0) * head.q.order.group,
        }),
        masses: pass
            .sums_masses()
            .then(|| pass.columns_of::<W>(&masses, out_norm)),
        sink_columns: rows.sink_columns,
        rotation,
    };
    Ok(Sums {
        bounds: evidence.bounds(pass.context)?,
        sizes,
        observed,
        levels,
        stretches,
        rows,
    })
}

//! What the shape of a call decides: whether the decoding kernel runs, and whether threads pay.

use std::ops::Range;

use rope_kernels::DecodeKernel;
use rope_kernels::blocking::DECODE_BLOCK_KEYS;

use super::Request;
use crate::certificate::Norms;
use crate::problem::Problem;
use crate::terms::{Mode, Terms};
use crate::{Attention, Executor, InPlace, Inputs, Method, Rayon, Real, Serial};

/// The most queries of one key head that are decoded. More of them fill the lanes of the tiled kernel.
pub(crate) const DECODE_ROWS: usize = 16;
/// The keys of one decoding task. Tasks are merged in order, so threads change no bit.
const DECODE_KEYS: usize = 8 * DECODE_BLOCK_KEYS;

// Work below these sizes ends before another thread would wake.
/// In multiply-adds of the exact forward pass.
const TINY_WORK: f64 = 2e6;
/// In entries of keys and values that are decoded.
const TINY_CACHE: f64 = (1 << 18) as f64;
/// In bytes of a stream's state, times the tokens that meet it.
const TINY_STATE: usize = 1 << 20;
/// And this many multiply-adds end too soon for an interrupt to matter.
const BRIEF_WORK: f64 = 2e10;

/// What a call needs of its threads. It decides who does the work, and never how that is cut.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Demand {
    /// The caller does best alone.
    Tiny,
    /// It is brief, and has no loop within a loop.
    Flat,
    /// It takes less than about a second.
    Brief,
    /// It may take any time.
    Long,
}

impl Demand {
    /// That of a whole call, whose shapes need not have been checked.
    pub fn of<T: Real>(options: &Attention, inputs: &Inputs<'_, T>) -> Self {
        let [batch, heads, queries, width] = inputs.q.shape().map(|size| size as f64);
        let [_, key_heads, keys, value_width] = inputs.v.shape().map(|size| size as f64);
        let pairs = queries.max(8.0) * keys.max(8.0);
        let work = batch * heads * (pairs * (width + value_width + 32.0) + 65_536.0);
        if options.method == Method::Polynomial || work >= BRIEF_WORK {
            Self::Long
        } else if work < TINY_WORK {
            Self::Tiny
        } else if !may_decode(options, inputs) {
            Self::Brief
        } else if batch * key_heads * keys * (width + value_width) < TINY_CACHE {
            Self::Tiny
        } else {
            Self::Flat
        }
    }

    /// That of pushing `tokens` to a stream whose state has so many `bytes`, or 0 before the first push.
    pub fn of_push(tokens: usize, bytes: usize) -> Self {
        match tokens.saturating_mul(bytes) {
            1..=TINY_STATE => Self::Tiny,
            _ if tokens == 1 && bytes > 0 => Self::Flat,
            _ => Self::Long,
        }
    }

    /// Runs `work` with the current rayon pool, as far as that pays.
    pub(crate) fn on_rayon<R>(self, work: impl FnOnce(&dyn Executor) -> R) -> R {
        let serial = Serial(Rayon.threads());
        work(match self {
            Self::Tiny => &serial,
            Self::Flat => &InPlace(None),
            Self::Brief | Self::Long => &Rayon,
        })
    }
}

/// Whether the decoding kernel takes a call of these options and shapes.
pub(crate) fn may_decode<T: Real>(options: &Attention, inputs: &Inputs<'_, T>) -> bool {
    let [_, heads, queries, width] = inputs.q.shape();
    let [_, key_heads, _, value_width] = inputs.v.shape();
    let rows = (heads * queries).checked_div(key_heads * inputs.copies());
    options.forward_only
        && matches!(options.method, Method::Auto | Method::Exact)
        && rows.is_some_and(|rows| (1..=DECODE_ROWS).contains(&rows))
        && (Terms::new(options, inputs, options.window).refused_by(Mode::Decode)).is_none()
        && DecodeKernel::<T>::new(options.instructions).takes([width, value_width])
}

/// The tasks of decoding: all queries of a head against one run of its keys.
#[derive(Clone, Copy)]
pub(crate) struct DecodeTasks {
    pub per_head: usize,
}

impl DecodeTasks {
    /// The head of task number `task`, and its keys, which may reach past those of the head.
    pub(crate) fn at(self, task: usize) -> (usize, Range<usize>) {
        let first = task % self.per_head * DECODE_KEYS;
        (task / self.per_head, first..first + DECODE_KEYS)
    }
}

/// The tasks of the decoding kernel, if that is to run.
pub(crate) fn by_shape<T: Real>(problem: &Problem<'_, T>) -> Option<DecodeTasks> {
    if !may_decode(problem.options, &problem.inputs) {
        return None;
    }
    let mut longest = None;
    for index in 0..problem.heads.count() {
        let visible = problem.visible_keys(index);
        // A backward pass must not find a plan that centres the keys, as its shifts would differ.
        if index.is_multiple_of(problem.heads.in_an_entry())
            && (Request::of_head(problem, &Norms::default(), visible.workload).ok()?).promising(0.0)
        {
            return None;
        }
        longest = longest.max(Some(visible.keys.count()));
    }
    let per_head = longest?.div_ceil(DECODE_KEYS).max(1);
    Some(DecodeTasks { per_head })
}

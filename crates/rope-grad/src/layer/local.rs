//! The local heads of the new tokens.
//!
//! A whole call would rotate every key of the window for each token. As
//! `<R_i q, R_j k> = <R_(i−j) q, k>`, a single token turns its query instead, by one table of lags.

use ndarray::Array4;
use rope_kernels::List;

use super::tokens::Split;
use crate::memory::{entries_of, zero_list, zeros};
use crate::rope::sin_cos;
use crate::{Attention, Error, Executor, Inputs, Layout, Progress, Real, Rope};

/// The table's angles grow by products, and start afresh after so many.
const TURNS: usize = 64;

pub(super) fn attend<T: Real>(
    executor: &dyn Executor,
    options: &Attention,
    progress: &Progress,
    split: &Split<T>,
) -> Result<Array4<T>, Error> {
    let Split { query, seen, .. } = split;
    if query.is_empty() {
        return Ok(query.clone());
    }
    if let Some(out) = one_token(executor, options, split)? {
        return Ok(out);
    }
    let inputs = Inputs::new(query.view(), seen.key.view(), seen.value.view())
        .log_decay(seen.log_decay.view())
        .key_mask(seen.key_mask.view());
    // Only differences of positions matter, so they may count from the start of the cache.
    let offset = seen.key.dim().2 - query.dim().2;
    let options = options
        .clone()
        .query_offset(offset)
        .progress(progress.clone());
    Ok(options.forward_on(executor, &inputs)?.out)
}

/// The cosine and sine of each lag's angles, `[lags, frequencies]`. A new `Rotation` would take 64 sines for
/// each frequency before its first row.
fn angles(frequencies: &[f64], lags: usize) -> Result<[List<f64>; 2], Error> {
    let count = frequencies.len();
    let [cosines, sines] = [(); 2].map(|()| zero_list("the angles", lags * count));
    let [mut cosines, mut sines] = [cosines?, sines?];
    for (pair, &frequency) in frequencies.iter().enumerate() {
        let (step_sin, step_cos) = frequency.sin_cos();
        let (mut sin, mut cos) = (0.0, 1.0);
        for lag in 0..lags {
            if lag.is_multiple_of(TURNS) {
                (sin, cos) = sin_cos(lag as f64, frequency);
            }
            (sines[lag * count + pair], cosines[lag * count + pair]) = (sin, cos);
            (sin, cos) = (
                sin * step_cos + cos * step_sin,
                cos * step_cos - sin * step_sin,
            );
        }
    }
    Ok([cosines, sines])
}

/// None unless there is one token, with a plain rotation of halves and finite results. The whole call
/// takes the rest, and names what is wrong.
fn one_token<T: Real>(
    executor: &dyn Executor,
    options: &Attention,
    Split { query, seen, .. }: &Split<T>,
) -> Result<Option<Array4<T>>, Error> {
    let (_, heads, tokens, width) = query.dim();
    let is_plain = |rope: &&Rope| {
        rope.layout() == Layout::Half
            && rope.attention_factor() == 1.0
            && !rope.depends_on_length()
            && (1..=width).contains(&rope.rotary_dim())
    };
    let Some(rope) = options
        .rope
        .as_ref()
        .filter(is_plain)
        .filter(|_| tokens == 1)
    else {
        return Ok(None);
    };
    let slots = seen.key.dim().2;
    let lags = slots.min(
        options
            .window
            .left
            .map_or(slots, |reach| reach.saturating_add(1)),
    );
    let [cosines, sines] = angles(rope.frequencies(), lags)?;
    let (scale, pairs) = (options.scale_for(width), rope.frequencies().len());
    let parts = [
        query.as_slice(),
        seen.key.as_slice(),
        seen.value.as_slice(),
        seen.log_decay.as_slice(),
    ];
    let [queries, keys, values, decays] =
        parts.map(|part| part.expect("new arrays are in standard order"));

    let mut out = zeros("out", query.raw_dim())?;
    let rows = entries_of(&mut out).chunks_exact_mut(width).enumerate();
    executor.try_each(rows, |(head, out)| {
        let is_real = seen.key_mask.row(head / heads);
        let count = is_real
            .iter()
            .rev()
            .take(lags)
            .take_while(|&&real| real)
            .count();
        let [keys, values] = [keys, values]
            .map(|all| all[head * slots * width..][..slots * width].rchunks_exact(width));
        let decays = decays[head * slots..][..slots].iter().rev();
        let query: List<f64> = (queries[head * width..][..width].iter())
            .map(|entry| scale * entry.widen())
            .collect();

        let mut logits = zero_list::<f64>("the logits", count)?;
        let turns = cosines.chunks_exact(pairs).zip(sines.chunks_exact(pairs));
        let mut decayed = 0.0;
        for (((logit, key), (cos, sin)), decay) in
            logits.iter_mut().zip(keys).zip(turns).zip(decays)
        {
            *logit = turned_dot(&query, key, cos, sin) + decayed;
            decayed += decay.widen();
        }
        average(&mut logits, values, out)
    })?;
    Ok(out.iter().all(|entry| entry.is_finite()).then_some(out))
}

/// `<R q, k>`, where `R` turns channel f with f + `cos.len()`.
#[inline(always)]
fn turned_dot<T: Real>(query: &[f64], key: &[T], cos: &[f64], sin: &[f64]) -> f64 {
    let pairs = cos.len();
    let [q_first, q_second] = [&query[..pairs], &query[pairs..][..pairs]];
    let (k_first, k_second, sin) = (&key[..pairs], &key[pairs..][..pairs], &sin[..pairs]);
    let turned = (0..pairs).map(|f| {
        let [a, b, c, d] = [
            q_first[f],
            q_second[f],
            k_first[f].widen(),
            k_second[f].widen(),
        ];
        cos[f] * (a * c + b * d) + sin[f] * (a * d - b * c)
    });
    let unturned = query[2 * pairs..].iter().zip(&key[2 * pairs..]);
    turned.sum::<f64>() + unturned.map(|(q, k)| q * k.widen()).sum::<f64>()
}

/// The mean of `values` under the softmax of `logits`. Without logits it leaves `out` alone.
fn average<'v, T: Real>(
    logits: &mut [f64],
    values: impl Iterator<Item = &'v [T]>,
    out: &mut [T],
) -> Result<(), Error> {
    let Some(top) = logits.iter().copied().reduce(f64::max) else {
        return Ok(());
    };
    (logits.iter_mut()).for_each(|logit| *logit = T::narrow(*logit - top).exp().widen());
    let mut sums = zero_list::<f64>("the sums", out.len())?;
    for (weight, value) in logits.iter().zip(values) {
        (sums.iter_mut().zip(value)).for_each(|(sum, entry)| *sum += weight * entry.widen());
    }
    let total: f64 = logits.iter().sum();
    (out.iter_mut().zip(sums.iter())).for_each(|(out, sum)| *out = T::narrow(sum / total));
    Ok(())
}

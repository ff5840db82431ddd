//! The pairs of a chunk that do not go through a state. Their weights are exact and positive, so
//! nothing cancels, and they may do with `f32` where the state needs `f64`.

use std::ops::Range;

use crate::backend::Dispatch;
use crate::blocking::LONG_CHUNK;
use crate::job::{Backward, Job, Panels, RowWriter, Scores, Slice, Spans, Tokens};
use crate::scratch::Buffer;
use crate::tiled::backward::Cotangents;
use crate::tiled::pairs::{KeyPanels, Pairs, Space};
use crate::{Context, Error, InstructionSet, Real};

/// One thread's working space in `f32`.
#[derive(Default)]
pub(super) struct SingleSpace {
    space: Space<f32>,
    queries: Buffer<f32>,
    keys: Buffer<f32>,
}

pub(super) struct Diagonal<'a, 'k, T> {
    pub job: &'a Job<'a, T>,
    /// Without the keys in the state.
    pub spans: Spans<'a>,
    pub rows: Range<usize>,
    pub keys: &'a mut Panels<'k, T>,
    pub space: &'a mut Space<T>,
    /// Present if the pairs are to be computed there.
    pub single: Option<&'a mut SingleSpace>,
    pub context: &'a Context<'a>,
}

impl<T: Real> Diagonal<'_, '_, T> {
    /// Fills `totals`.
    pub(super) fn forward(mut self, queries: &[T], totals: &mut [T]) -> Result<(), Error> {
        let set = self.context.instructions;
        let chunk = self.chunk();
        let Some(single) = self.single.take() else {
            return chunk.with_pairs(queries, |pairs| {
                pairs.forward(self.keys, totals, None, self.space)
            });
        };
        let [narrow, sums] = single.queries.pieces([queries.len(), totals.len()])?;
        convert(queries, narrow, set);
        let mut keys = Narrowed(self.keys, &mut single.keys, set);
        chunk.with_pairs(narrow, |pairs| {
            pairs.forward(&mut keys, sums, None, &mut single.space)
        })?;
        convert(sums, totals, set);
        Ok(())
    }

    /// Fills the `sums` of the queries, and hands on the terms of the keys.
    pub(super) fn backward(
        mut self,
        queries: Tokens<'_, T>,
        sums: &mut [T],
        pass: &Backward<'_, T>,
    ) -> Result<(), Error> {
        let set = self.context.instructions;
        let chunk = self.chunk();
        let Some(single) = self.single.take() else {
            return chunk.backward(queries, self.keys, sums, pass, self.space);
        };
        let lengths = [queries.points.len(), queries.payload.len(), sums.len()];
        let [points, payload, narrow_sums] = single.queries.pieces(lengths)?;
        let queries = narrowed(queries, points, payload, set);
        let [key_writer, value_writer, log_weight_writer] =
            [pass.key_writer, pass.value_writer, pass.log_weight_writer]
                .map(|writer| widening(writer, set));
        let unread = Slice {
            entries: &[],
            width: 1,
        };
        let pass = Backward {
            cotangents: &unread,
            shifts: &unread,
            factors: None,
            query_writer: &|_, _| (),
            key_writer: &key_writer,
            value_writer: &value_writer,
            log_weight_writer: &log_weight_writer,
            bias_writer: None,
            masses: None,
        };
        let mut keys = Narrowed(self.keys, &mut single.keys, set);
        chunk.backward(queries, &mut keys, narrow_sums, &pass, &mut single.space)?;
        convert(narrow_sums, sums, set);
        Ok(())
    }
}

impl<'a, T> Diagonal<'a, '_, T> {
    fn chunk(&self) -> ChunkPairs<'a, T> {
        ChunkPairs {
            job: self.job,
            spans: self.spans,
            rows: self.rows.clone(),
            context: self.context,
        }
    }
}

/// The part of a [`Diagonal`] that serves either type.
struct ChunkPairs<'a, T> {
    job: &'a Job<'a, T>,
    spans: Spans<'a>,
    rows: Range<usize>,
    context: &'a Context<'a>,
}

impl<T> ChunkPairs<'_, T> {
    fn with_pairs<U: Real, R>(&self, queries: &[U], work: impl FnOnce(Pairs<'_, U>) -> R) -> R {
        work(Pairs {
            widths: self.job.widths(),
            log_weights: self.job.log_weights,
            scores: &Scores::default(),
            kernels: &*<U as Dispatch>::kernels(self.context.instructions),
            spans: self.spans,
            rows: self.rows.clone(),
            queries,
            advance: &|_| self.context.advance(0, 1),
        })
    }

    fn backward<U: Real>(
        &self,
        queries: Tokens<'_, U>,
        keys: &mut dyn KeyPanels<U>,
        sums: &mut [U],
        pass: &Backward<'_, U>,
        space: &mut Space<U>,
    ) -> Result<(), Error> {
        let cotangents = Cotangents {
            rows: queries.payload,
            shifts: &[U::zero(); LONG_CHUNK][..queries.len()],
            factors: None,
        };
        self.with_pairs(queries.points, |pairs| {
            pairs.backward(keys, cotangents, sums, pass, space)
        })
    }
}

struct Narrowed<'a, 'k, T>(&'a mut Panels<'k, T>, &'a mut Buffer<f32>, InstructionSet);

impl<T: Real> KeyPanels<f32> for Narrowed<'_, '_, T> {
    fn panel(&mut self, rows: Range<usize>) -> Result<Tokens<'_, f32>, Error> {
        let Self(panels, space, set) = self;
        let keys = panels.get(rows)?;
        let [points, payload] = space.pieces([keys.points.len(), keys.payload.len()])?;
        Ok(narrowed(keys, points, payload, *set))
    }
}

fn narrowed<'s, T: Real>(
    tokens: Tokens<'_, T>,
    points: &'s mut [f32],
    payload: &'s mut [f32],
    set: InstructionSet,
) -> Tokens<'s, f32> {
    convert(tokens.points, points, set);
    convert(tokens.payload, payload, set);
    Tokens {
        points,
        width: tokens.width,
        payload,
        payload_width: tokens.payload_width,
    }
}

fn widening<T: Real>(
    writer: RowWriter<'_, T>,
    set: InstructionSet,
) -> impl Fn(Range<usize>, &[f32]) + Sync {
    move |rows, terms| {
        let mut wide = vec![T::zero(); terms.len()];
        convert(terms, &mut wide, set);
        writer(rows, &wide);
    }
}

fn convert<A: Real, B: Real>(from: &[A], to: &mut [B], set: InstructionSet) {
    set.vectorize(
        #[inline(always)]
        || (to.iter_mut().zip(from)).for_each(|(to, from)| *to = B::narrow(from.widen())),
    );
}

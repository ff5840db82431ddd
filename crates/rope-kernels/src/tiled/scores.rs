//! From a block's queries and keys to its logits. Both passes come through [`Scorer`], so they
//! cannot disagree on the steps or on their order.

use super::tile::{Block, Tile, following};
use super::words::Words;
use super::{bias, cap};
use crate::Real;
use crate::blocking::{BLOCK_KEYS, MAX_TILE_ROWS, RUN_CHANNELS, stride};
use crate::job::Span;
use crate::simd::{Finish, Lanes, Left, add_product, multiply};

/// What a tile needs besides its keys to form logits.
pub(super) struct Scorer<'a, T> {
    /// Transposed, and as words for bf16 products.
    queries: &'a [T],
    /// Room for a block of the bias, if there is one.
    pub terms: &'a mut [T],
    /// Gets the derivatives of the cap, unless it is empty.
    pub slopes: &'a mut [T],
}

impl<'a, T: Real> Tile<'a, T> {
    fn words_for_logits(&self) -> Option<Words<'a, T>> {
        self.words.filter(|words| words.products.for_logits)
    }

    /// The room that a [`Scorer`] needs for its queries as words.
    pub(super) fn query_word_space(&self) -> usize {
        (self.words_for_logits()).map_or(0, |_| self.keys.width.div_ceil(2) * stride::<T>())
    }
}

impl<'a, T: Real> Scorer<'a, T> {
    /// `queries` are transposed, and fill so many `lanes`.
    pub(super) fn new(
        tile: &Tile<'_, T>,
        (mut queries, lanes): (&'a [T], usize),
        [query_words, terms, slopes]: [&'a mut [T]; 3],
    ) -> Self {
        if let Some(words) = tile.words_for_logits() {
            let inverses = [words.products.query_factor.recip(); MAX_TILE_ROWS];
            words.pair_channels(queries, tile.keys.width, &inverses[..lanes], query_words);
            queries = query_words;
        }
        Self {
            queries,
            terms,
            slopes,
        }
    }

    /// Writes one row of `scores` for each key, from the block's first lane on. A pair that is not
    /// seen gets −∞. Returns false instead if the bias leaves no weight under these `shifts`.
    pub(super) fn logits<S: Lanes<T>>(
        &mut self,
        simd: S,
        tile: &Tile<'_, T>,
        block: &Block,
        shifts: &[T],
        scores: &mut [T],
    ) -> bool {
        if let Some(bias) = &tile.scores.bias
            && !bias::read(simd, bias, tile, block, shifts, self.terms)
        {
            return false;
        }
        dot_products(simd, tile, block, self.queries, scores);
        if let Some(cap) = tile.scores.cap {
            cap::apply(simd, cap, block, scores, self.slopes);
        }
        if let Some(log_weights) = tile.log_weights {
            log_weights.add(simd, tile, block, scores);
        }
        if tile.scores.bias.is_some() {
            bias::add(simd, block, self.terms, scores);
        }
        mask(simd, tile, block, scores);
        true
    }
}

fn dot_products<T: Real, S: Lanes<T>>(
    simd: S,
    tile: &Tile<'_, T>,
    block: &Block,
    queries: &[T],
    scores: &mut [T],
) {
    let words = tile.words_for_logits();
    let (panel, width) = match words {
        Some(words) => (words.keys_by_channel, tile.keys.width.div_ceil(2)),
        None => (tile.keys.points, tile.keys.width),
    };
    let keys = &panel[block.keys.start * width..];
    let upcoming = following(panel, block.keys.end, width);
    for channel in (0..width).step_by(RUN_CHANNELS) {
        let depth = RUN_CHANNELS.min(width - channel);
        let keys = Left {
            entries: &keys[channel..],
            steps: [width, 1],
            upcoming: upcoming
                .get(channel * BLOCK_KEYS..(channel + depth) * BLOCK_KEYS)
                .unwrap_or_default(),
        };
        let queries = (
            &queries[channel * stride::<T>() + block.first_lane..],
            stride::<T>(),
        );
        let shape = [block.keys.len(), depth, block.vectors];
        let scores = (&mut *scores, stride::<T>());
        if let Some(Words { products, .. }) = words {
            let finish = if channel == 0 {
                Finish::Set
            } else {
                Finish::Add
            };
            let shape = [block.keys.len(), depth, block.vectors * S::LANES];
            (products.unit).multiply(shape, keys, queries, scores, finish(products.query_factor));
        } else if channel == 0 {
            multiply(
                simd,
                shape,
                keys,
                queries,
                scores,
                #[inline(always)]
                |sum, _, _| sum,
            );
        } else {
            add_product(simd, shape, keys, queries, scores);
        }
    }
}

fn mask<T: Real, S: Lanes<T>>(simd: S, tile: &Tile<'_, T>, block: &Block, scores: &mut [T]) {
    let spans = &tile.spans[block.first_lane..];
    let spans = &spans[..spans.len().min(block.vectors * S::LANES)];
    let keys = Span::from(block.keys.clone());
    if spans[0].end >= keys.end && spans[spans.len() - 1].start <= keys.start {
        return;
    }
    let place = move |key: usize| key.clamp(keys.start, keys.end) - keys.start;
    let number = |place: usize| T::narrow(f64::from(place as u32));
    simd.enter(
        #[inline(always)]
        move || {
            let hidden = simd.splat(T::neg_infinity());
            for (vector, spans) in spans.chunks(S::LANES).enumerate() {
                // Every lane sees the keys between these.
                let late_start = place(spans[spans.len() - 1].start);
                let early_end = place(spans[0].end).max(late_start);
                if late_start == 0 && early_end == block.keys.len() {
                    continue;
                }
                let mut starts = [T::zero(); 16];
                let mut ends = [T::zero(); 16];
                for (lane, span) in spans.iter().enumerate() {
                    starts[lane] = number(place(span.start));
                    ends[lane] = number(place(span.end));
                }
                let [starts, ends] = [simd.load(&starts), simd.load(&ends)];
                for edge in [0..late_start, early_end..block.keys.len()] {
                    for key in edge {
                        let scores = &mut scores[key * stride::<T>() + vector * S::LANES..];
                        let key = simd.splat(number(key));
                        let kept = simd.if_less(key, ends, simd.load(scores), hidden);
                        simd.store(scores, simd.if_less(key, starts, hidden, kept));
                    }
                }
            }
        },
    );
}

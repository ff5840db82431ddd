//! Decoding with `LongAttention`, between its two projections. PyTorch's layer and candle's share it.

mod local;
mod recent;
mod tokens;

use ndarray::{Array3, ArrayView1, ArrayView2, ArrayView3, s};

use crate::error::ensure;
use crate::memory::zeros;
use crate::plan::{DECODE_ROWS, Demand};
use crate::{Attention, Error, Executor, Inputs, Method, Progress, Real, Stream};

pub use recent::{Recent, RecentView};
use tokens::Split;

/// The heads of a layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LongSizes {
    /// Those that see a window.
    pub local_heads: usize,
    /// The width of their queries, keys and values.
    pub local_dim: usize,
    /// Those that see all earlier tokens.
    pub global_heads: usize,
    /// The width of their queries and keys.
    pub global_key_dim: usize,
    /// The width of their values.
    pub global_value_dim: usize,
}

impl LongSizes {
    /// A key's bias is this times its column, so that it soon outweighs thousands of other keys.
    pub const BIAS_GAIN: f64 = 4.0;
    /// The least squared length that a query or key is divided by.
    pub const LEAST_SQUARE: f64 = 1e-24;

    /// The columns of the first projection: the queries, keys, values and gates of all local heads,
    /// and then the queries, keys, values and biases of all global ones.
    pub fn columns(self) -> [usize; 8] {
        let [local, far] = [self.local_heads, self.global_heads];
        let [wide, keys] = [local * self.local_dim, far * self.global_key_dim];
        let values = far * self.global_value_dim;
        [wide, wide, wide, local, keys, keys, values, far]
    }

    /// The outputs of all heads together.
    pub fn outputs(self) -> usize {
        self.local_heads * self.local_dim + self.global_heads * self.global_value_dim
    }
}

/// The next tokens, with the layer's weights for each head.
pub struct LongTokens<'a, T> {
    /// `[batch, n, columns]`.
    pub projected: ArrayView3<'a, T>,
    /// `[batch, n]`, false at padding.
    pub key_mask: Option<ArrayView2<'a, bool>>,
    /// One for each local head.
    pub gate_bias: ArrayView1<'a, T>,
    /// One for each global head.
    pub global_gain: ArrayView1<'a, T>,
}

/// What [`LongDecoder::decode`] gives.
pub struct Decoded<T> {
    /// `[batch, n, outputs]`, with zeros at padding.
    pub heads: Array3<T>,
    /// What the next token can see of the local heads.
    pub recent: Recent<T>,
    /// The global heads' state.
    pub stream: Option<Stream>,
}

/// It changes nothing that it is given, so a cache can be continued in several ways.
#[derive(Clone, Debug)]
pub struct LongDecoder {
    sizes: LongSizes,
    local: Attention,
    /// The tokens before a query that its local heads see.
    reach: usize,
}

impl LongDecoder {
    /// `local` holds the rotation and the scale of the local heads, which see `reach` earlier tokens.
    pub fn new(sizes: LongSizes, local: &Attention, reach: usize) -> Self {
        let local = Attention::new()
            .rope(local.rope.clone())
            .scale(local.scale)
            .causal(true)
            .window_size(reach, 0)
            .method(Method::Exact)
            .forward_only(true);
        Self {
            sizes,
            local,
            reach,
        }
    }

    /// What so many `tokens` need of the threads.
    pub fn demand<T>(
        tokens: usize,
        past: Option<&RecentView<'_, T>>,
        stream: Option<&Stream>,
    ) -> Demand {
        let recent = past.map_or(0, |past| 2 * past.key.len() * size_of::<T>());
        match tokens {
            0..=DECODE_ROWS => {
                Demand::of_push(tokens, recent + stream.map_or(0, Stream::state_bytes))
            }
            _ => Demand::Long,
        }
    }

    /// The heads' outputs for the next tokens. `stream` is there if global heads are.
    ///
    /// # Errors
    /// If shapes disagree, or as for [`Attention::forward`] and [`Stream::push`].
    pub fn decode<T: Real>(
        &self,
        tokens: &LongTokens<'_, T>,
        past: Option<&RecentView<'_, T>>,
        stream: Option<&Stream>,
    ) -> Result<Decoded<T>, Error> {
        let demand = Self::demand(tokens.projected.dim().1, past, stream);
        demand.on_rayon(|executor| self.decode_on(executor, None, tokens, past, stream))
    }

    /// [`Self::decode`] on the threads that are passed in. `progress` can cancel it.
    #[inline(never)]
    pub fn decode_on<T: Real>(
        &self,
        executor: &dyn Executor,
        progress: Option<Progress>,
        tokens: &LongTokens<'_, T>,
        past: Option<&RecentView<'_, T>>,
        stream: Option<&Stream>,
    ) -> Result<Decoded<T>, Error> {
        self.check(tokens, past, stream)?;
        let progress = progress.unwrap_or_default();
        let split = Split::new(self.sizes, tokens, past)?;
        let local = local::attend(executor, &self.local, &progress, &split)?;

        let (batch, length, _) = tokens.projected.dim();
        let mut heads = zeros("out", [batch, length, self.sizes.outputs()])?;
        let mut stream = stream.map(|stream| stream.clone().progress(progress));
        let [q, k, v] = split.global.each_ref().map(|part| part.view());
        let inputs = (Inputs::new(q, k, v).key_bias(split.key_bias.view()))
            .key_mask(tokens.key_mask.as_ref().map(|mask| mask.view()));
        let global = (stream
            .as_mut()
            .map(|stream| stream.push_on(executor, &inputs)))
        .transpose()?;
        for row in 0..batch {
            for (rank, token) in tokens.real(row).enumerate() {
                let near = local.slice(s![row, .., rank, ..]);
                let far = global.as_ref().map(|all| all.slice(s![row, .., token, ..]));
                let far = (far.iter().flat_map(|far| far.indexed_iter()))
                    .map(|((head, _), &entry)| entry * tokens.global_gain[head]);
                let out = heads.slice_mut(s![row, token, ..]);
                (out.into_iter().zip(near.iter().copied().chain(far)))
                    .for_each(|(out, entry)| *out = entry);
            }
        }
        Ok(Decoded {
            heads,
            recent: split.seen.last(self.reach)?,
            stream: stream.map(|stream| stream.progress(Progress::default())),
        })
    }

    fn check<T>(
        &self,
        tokens: &LongTokens<'_, T>,
        past: Option<&RecentView<'_, T>>,
        stream: Option<&Stream>,
    ) -> Result<(), Error> {
        let sizes = self.sizes;
        let (batch, length, columns) = tokens.projected.dim();
        ensure!(
            columns == sizes.columns().iter().sum::<usize>()
                && tokens.gate_bias.len() == sizes.local_heads
                && tokens.global_gain.len() == sizes.global_heads,
            Shape,
            "the layer's weights do not fit its heads"
        );
        ensure!(
            (tokens.key_mask.as_ref()).is_none_or(|mask| mask.dim() == (batch, length)),
            Shape,
            "key_mask must be [{batch}, {length}]"
        );
        ensure!(
            past.is_none_or(|past| past.fits(batch, sizes.local_heads, sizes.local_dim))
                && stream.is_some() == (sizes.global_heads > 0),
            Shape,
            "the cache is of another layer, or its batch is not {batch}"
        );
        Ok(())
    }
}

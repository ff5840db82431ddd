//! Attention is generic, so each crate that uses it would compile all of it again. The compiler shares
//! instances of functions that are never inlined, if this crate has them.

use std::hint::black_box;

use crate::{Attention, LongDecoder, Real, Shard, Stream, run};

fn name_functions<T: Real>() {
    black_box([
        Attention::forward_on::<T> as *const (),
        Attention::backward_on::<T> as *const (),
        Attention::forward_backward_on::<T> as *const (),
        Attention::survey::<T> as *const (),
        Attention::shard::<T> as *const (),
        Stream::push_on::<T> as *const (),
        LongDecoder::decode_on::<T> as *const (),
        Shard::<T>::forward_key_state as *const (),
        Shard::<T>::backward_key_state as *const (),
        run::state::absorb_queries::<T> as *const (),
    ]);
}

/// Nothing needs to call this.
#[doc(hidden)]
#[inline(never)]
pub fn instantiate() {
    name_functions::<f32>();
    name_functions::<f64>();
}

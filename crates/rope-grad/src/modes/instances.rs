//! Attention is generic, so each crate that uses it would compile all of it again. The compiler shares
//! instances of functions that are never inlined, if this crate has them.

use std::hint::black_box;

use super::{Shard, Stream};
use crate::engine::call::{Call, HeadRows};
use crate::engine::upstream::{Incoming, Upstream};
use crate::{Attention, Real};

fn name_functions<T: Real>() {
    black_box([
        Attention::forward::<T> as *const (),
        Attention::survey::<T> as *const (),
        Attention::shard::<T> as *const (),
        Stream::push::<T> as *const (),
        Shard::<T>::forward_key_state as *const (),
        Shard::<T>::backward_key_state as *const (),
        Call::<T>::backward as *const (),
        HeadRows::<T>::absorb_queries as *const (),
        Incoming::<T>::sizes as *const (),
        Upstream::<T>::new as *const (),
    ]);
}

/// Nothing needs to call this.
#[doc(hidden)]
#[inline(never)]
pub fn instantiate() {
    name_functions::<f32>();
    name_functions::<f64>();
}

//! The random words from which the kernels tell which pairs are dropped.
//!
//! Each is a hash of the seed and of indices in the caller's tensors. So neither threads, nor hidden
//! keys, nor the grouping of heads can change what is dropped.

use rope_kernels::job::Dropout;

use super::call::HeadRows;
use crate::memory::with_room;
use crate::{Error, Real};

/// Output number `index` of the generator SplitMix64 with this `state`.
fn split_mix(state: u64, index: usize) -> u64 {
    let x = state.wrapping_add((index as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15));
    let x = (x ^ (x >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    x ^ (x >> 31)
}

/// The last step of MurmurHash3. It is a permutation, so no two keys get the same word.
fn permute(x: u32) -> u32 {
    let x = (x ^ (x >> 16)).wrapping_mul(0x85EB_CA6B);
    let x = (x ^ (x >> 13)).wrapping_mul(0xC2B2_AE35);
    x ^ (x >> 16)
}

/// Those of one head.
pub(super) struct Words {
    queries: [Vec<u32>; 2],
    keys: Vec<u32>,
    threshold: u32,
}

impl Words {
    pub(super) fn new<T: Real>(head: &HeadRows<'_, T>) -> Result<Option<Self>, Error> {
        let options = head.options;
        if options.dropout_p == 0.0 {
            return Ok(None);
        }
        let rows = head.q.order.rows();
        let kept = head.k.order.kept;
        let room = |length: usize| with_room("dropout", length);
        let mut words = Self {
            queries: [room(rows.len())?, room(rows.len())?],
            keys: room(kept.count())?,
            threshold: (options.dropout_p * 2_f64.powi(32)).round() as u32,
        };
        let [for_queries, for_keys] = [0, 1].map(|side| split_mix(options.dropout_seed, side));
        for [batch, member, query] in head.places().of(rows) {
            let indices = [batch, member, options.query_offset + query];
            let word = indices.into_iter().fold(for_queries, split_mix);
            words.queries[0].push(word as u32);
            words.queries[1].push((word >> 32) as u32);
        }
        let word = |rank: usize| permute((kept.token(rank) as u32).wrapping_add(for_keys as u32));
        words.keys.extend((0..kept.count()).map(word));
        Ok(Some(words))
    }

    pub(super) fn for_kernels(&self) -> Dropout<'_> {
        Dropout {
            queries: self.queries.each_ref().map(Vec::as_slice),
            keys: &self.keys,
            threshold: self.threshold,
        }
    }
}

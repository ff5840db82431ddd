//! Which option runs where. The exact method, on a whole sequence, takes them all.
//!
//! The patterns below name every field and have no `..`, so a new option or tensor does not compile
//! until it has its row.

use std::fmt::{self, Debug};

use crate::attention::Window;
use crate::{Attention, Error, Inputs};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Venue {
    Polynomial,
    Stream,
    Shard,
    /// Shards that exchange states. What only this refuses makes their plan exact.
    ShardedPolynomial,
}

use Venue::{Polynomial, Shard, ShardedPolynomial, Stream};

impl fmt::Display for Venue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Polynomial | ShardedPolynomial => "the polynomial",
            Stream => "a stream",
            Shard => "a shard",
        })
    }
}

/// An option that some venues refuse.
struct Restricted {
    name: &'static str,
    in_use: bool,
    refused_by: &'static [Venue],
}

pub(crate) struct Table<'a> {
    restricted: Vec<Restricted>,
    /// What the shards of a sequence must agree on.
    shared: [(&'static str, &'a dyn Debug); 12],
}

impl<'a> Table<'a> {
    /// `in_effect` is what is left of the window at this length.
    pub(crate) fn new(options: &'a Attention, in_effect: Window) -> Self {
        let Attention {
            rope,
            causal,
            query_offset,
            window,
            return_lse,
            scale,
            softcap,
            dropout_p,
            // It goes with `dropout_p`.
            dropout_seed: _,
            tolerance,
            logit_bound,
            input_epsilon,
            method,
            forward_only,
            memory_limit,
            // A permission, which only a whole call makes use of.
            unit_vectors: _,
            // These apply everywhere, and may differ from machine to machine.
            loss_scaling: _,
            instructions: _,
            progress: _,
        } = options;
        let mut table = Self {
            restricted: Vec::new(),
            shared: [
                ("method", method),
                ("causal", causal),
                ("window_size", window),
                ("return_lse", return_lse),
                ("scale", scale),
                ("softcap", softcap),
                ("tolerance", tolerance),
                ("logit bound", logit_bound),
                ("input epsilon", input_epsilon),
                ("forward only", forward_only),
                ("memory limit", memory_limit),
                ("rotation", rope),
            ],
        };
        // A piece of a sequence knows its own place.
        table.add("query_offset", *query_offset > 0, &[Stream, Shard]);
        // A state cannot forget a key.
        let slides = in_effect.left.is_some();
        table.add(
            "window_size",
            slides,
            &[Polynomial, Stream, ShardedPolynomial],
        );
        // Nor can a query read just a part of another machine's state.
        table.add(
            "window_size",
            in_effect.right.is_some(),
            &[ShardedPolynomial],
        );
        table.add("return_lse", *return_lse, &[Stream]);
        // A state holds sums over keys, and these act on single pairs.
        table.add(
            "softcap",
            softcap.is_some(),
            &[Polynomial, Stream, ShardedPolynomial],
        );
        table.add("dropout_p", *dropout_p > 0.0, &[Polynomial, Stream, Shard]);
        table
    }

    pub(crate) fn with_tensors<T>(mut self, inputs: &Inputs<'_, T>) -> Self {
        let Inputs {
            segment_ids,
            attn_mask,
            // These apply everywhere.
            q: _,
            k: _,
            v: _,
            query_positions: _,
            key_positions: _,
            key_mask: _,
            key_bias: _,
            log_decay: _,
            sinks: _,
            earlier_gating: _,
            term_errors: _,
        } = inputs;
        self.add("segment_ids", segment_ids.is_some(), &[Stream]);
        self.add("attn_mask", attn_mask.is_some(), &[Stream, Shard]);
        self.add("attn_mask", inputs.dense_mask().is_some(), &[Polynomial]);
        self
    }

    fn add(&mut self, name: &'static str, in_use: bool, refused_by: &'static [Venue]) {
        self.restricted.push(Restricted {
            name,
            in_use,
            refused_by,
        });
    }

    /// The first option in use that `venue` does not take.
    pub(crate) fn refused_by(&self, venue: Venue) -> Option<&'static str> {
        let mut in_use = self.restricted.iter().filter(|row| row.in_use);
        Some(in_use.find(|row| row.refused_by.contains(&venue))?.name)
    }

    pub(crate) fn check(&self, venue: Venue) -> Result<(), Error> {
        match self.refused_by(venue) {
            Some(name) => Err(Error::Setting(format!("{venue} does not take {name}"))),
            None => Ok(()),
        }
    }

    /// The shared options in words, to be compared.
    pub(crate) fn shared_options(&self) -> String {
        (self.shared.map(|(name, value)| format!("{name} {value:?}"))).join(", ")
    }
}

//! A case run piece by piece, as a stream or as shards.

use std::ops::Range;

use rope_grad::ndarray::{Array4, Axis, concatenate, s};
use rope_grad::{Attention, Method, Real, Report};

use super::{Case, NAMES, distance, judge_lse};

pub fn joined<T: Real>(pieces: &[Array4<T>]) -> Array4<T> {
    let views: Vec<_> = pieces.iter().map(|piece| piece.view()).collect();
    concatenate(Axis(2), &views).unwrap()
}

impl Case {
    pub fn pieces(&self, lengths: &[usize]) -> Vec<Self> {
        let mut end = 0;
        let next = |length: &usize| {
            end += length;
            let own = end - length..end;
            Self {
                tensors: (self.tensors.each_ref())
                    .map(|tensor| tensor.slice(s![.., .., own.clone(), ..]).to_owned()),
                mask: (self.mask.as_ref()).map(|mask| mask.slice(s![.., own.clone()]).to_owned()),
                segments: (self.segments.as_ref())
                    .map(|ids| ids.slice(s![.., own.clone()]).to_owned()),
                key_bias: self.key_bias.as_ref().map(|gate| gate.piece(own.clone())),
                log_decay: self.log_decay.as_ref().map(|gate| gate.piece(own.clone())),
                grad_lse: (self.grad_lse.as_ref()).map(|h| h.slice(s![.., .., own]).to_owned()),
                rope: self.rope.clone(),
                positions: None,
                scores: self.scores.clone(),
                ..*self
            }
        };
        lengths.iter().map(next).collect()
    }

    /// The output, and the last report.
    pub fn run_as_stream<T: Real>(
        &self,
        attention: &Attention,
        lengths: &[usize],
    ) -> (Array4<T>, Report) {
        let mut stream = attention.stream().unwrap();
        let rows: Vec<_> = (self.pieces(lengths).iter())
            .map(|piece| stream.push(&piece.inputs(&piece.narrowed())).unwrap())
            .collect();
        (joined(&rows), stream.report().unwrap().clone())
    }

    /// Runs the polynomial at tolerance 10⁻⁶, and judges the joined results against the definition.
    #[track_caller]
    pub fn check_as_shards(&self, lengths: &[usize]) {
        let attention = self.attention().method(Method::Polynomial).tolerance(1e-6);
        let shards = self.run_as_shards::<f64>(&attention, lengths);
        for ((output, want), name) in self.naive().iter().enumerate().zip(NAMES) {
            let got: Vec<_> = shards.iter().map(|shard| shard.0[output].clone()).collect();
            let bound = shards
                .iter()
                .fold(0.0, |top, shard| shard.1.error_bounds[name].max(top));
            assert!(
                distance(&joined(&got), want) <= bound.min(1e-4) + 1e-12,
                "{name}"
            );
        }
    }

    /// The results of each shard, with its report.
    pub fn run_as_shards<T: Real>(
        &self,
        attention: &Attention,
        lengths: &[usize],
    ) -> Vec<([Array4<T>; 4], Report)> {
        let pieces = self.pieces(lengths);
        let tensors: Vec<_> = pieces.iter().map(Self::narrowed::<T>).collect();
        let all = || 0..pieces.len();
        let inputs: Vec<_> = all().map(|i| pieces[i].inputs(&tensors[i])).collect();
        let surveys: Vec<_> = all()
            .map(|i| attention.survey(&inputs[i]).unwrap())
            .collect();
        let shards: Vec<_> = all()
            .map(|i| attention.shard(&inputs[i], &surveys, i).unwrap())
            .collect();
        // Without segments or gates, a plain sum must serve as well as the merge.
        let checked = |merged: Vec<f64>, states: &[Vec<f64>], seen: Range<usize>| {
            let seen = &states[if self.causal { seen } else { all() }];
            let sum = |entry: usize| seen.iter().map(|state| state[entry]).sum::<f64>();
            let empty = merged.iter().all(|&entry| entry == 0.0);
            assert!(
                self.segments.is_some()
                    || self.key_bias.is_some()
                    || self.log_decay.is_some()
                    || empty
                    || merged.iter().copied().eq((0..merged.len()).map(sum))
            );
            merged
        };
        let keys_for = |i: usize, states: &[Vec<f64>]| {
            checked(shards[i].merge_key_states(states).unwrap(), states, 0..i)
        };
        let keys: Vec<_> = all()
            .map(|i| shards[i].forward_key_state().unwrap())
            .collect();
        let forwards: Vec<_> = all()
            .map(|i| shards[i].forward(&keys_for(i, &keys)).unwrap())
            .collect();
        if self.grad_lse.is_some() {
            let lse = self.truth().lse;
            let mut start = 0;
            for (forward, length) in forwards.iter().zip(lengths) {
                judge_lse(
                    forward,
                    &lse.slice(s![.., .., start..start + length]).to_owned(),
                );
                start += length;
            }
        }
        let keys: Vec<_> = all()
            .map(|i| shards[i].backward_key_state().unwrap())
            .collect();
        let grad_lse: Vec<_> = pieces.iter().map(Self::narrowed_grad_lse::<T>).collect();
        let g = |i: usize| tensors[i][3].view();
        let h = |i: usize| grad_lse[i].as_ref().map(|h| h.view());
        let queries: Vec<_> = all()
            .map(|i| shards[i].backward_query_state_with_lse(&forwards[i], g(i), h(i)))
            .map(Result::unwrap)
            .collect();
        let finish = |i: usize| {
            let merged = shards[i].merge_query_states(&queries).unwrap();
            let queries = checked(merged, &queries, i + 1..pieces.len());
            shards[i]
                .backward_with_lse(&forwards[i], g(i), h(i), &keys_for(i, &keys), &queries)
                .unwrap()
        };
        let gradients: Vec<_> = all().map(finish).collect();
        self.judge_gates(&gradients.iter().collect::<Vec<_>>());
        (forwards.into_iter().zip(gradients))
            .map(|(forward, own)| ([forward.out, own.q, own.k, own.v], own.report))
            .collect()
    }
}

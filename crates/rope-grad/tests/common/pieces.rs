//! A case run piece by piece, as a stream or as shards.

use std::ops::Range;

use rope_grad::ndarray::{Array4, Axis, concatenate, s};
use rope_grad::{Attention, Real, Report};

use super::Case;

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
                mask: (self.mask.as_ref()).map(|mask| mask.slice(s![.., own]).to_owned()),
                rope: self.rope.clone(),
                positions: None,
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
        let sum = |states: &[Vec<f64>], seen: Range<usize>| -> Vec<f64> {
            let seen = &states[if self.causal { seen } else { all() }];
            (0..states[0].len())
                .map(|entry| seen.iter().map(|state| state[entry]).sum())
                .collect()
        };
        let keys: Vec<_> = all()
            .map(|i| shards[i].forward_key_state().unwrap())
            .collect();
        let forwards: Vec<_> = all()
            .map(|i| shards[i].forward(&sum(&keys, 0..i)).unwrap())
            .collect();
        let keys: Vec<_> = all()
            .map(|i| shards[i].backward_key_state().unwrap())
            .collect();
        let queries: Vec<_> = all()
            .map(|i| shards[i].backward_query_state(&forwards[i], tensors[i][3].view()))
            .map(Result::unwrap)
            .collect();
        let finish = |i: usize| {
            let keys = sum(&keys, 0..i);
            let queries = sum(&queries, i + 1..pieces.len());
            let gradients = shards[i]
                .backward(&forwards[i], tensors[i][3].view(), &keys, &queries)
                .unwrap();
            let out = forwards[i].out.clone();
            (
                [out, gradients.q, gradients.k, gradients.v],
                gradients.report,
            )
        };
        all().map(finish).collect()
    }
}

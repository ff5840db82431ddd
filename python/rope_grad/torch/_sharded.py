"""Context parallelism: each rank holds one contiguous slice of the sequence."""

from typing import Any, Protocol

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .. import _native
from .._call import Array
from .._recipe import with_length
from .._report import parse_report
from ._functional import Call, prepare
from ._operator import (
    TENSOR_ARGUMENTS,
    from_native,
    refuse_second_derivative,
    refuse_tangents,
    to_native,
    view,
)
from ._ranks import Ranks

Upstream = tuple[Array, Array, Array]


class Exchange(Protocol):
    def forward(self) -> tuple[Tensor, ...]: ...
    def backward(self, upstream: Upstream) -> tuple[Tensor, ...]: ...


class StateExchange:
    """The polynomial method: ranks send states, whose size does not depend on the length."""

    def __init__(self, ranks: Ranks, call: Call, shard: _native.Shard, sizes: list[int]) -> None:
        self.ranks, self.shard, self.sizes = ranks, shard, sizes
        self.inputs, causal = to_native(call.arguments)[1], call.arguments[TENSOR_ARGUMENTS + 1]
        self.key_senders = slice(ranks.rank if causal else None)
        self.query_senders = slice(ranks.rank + 1 if causal else 0, None)
        # Under a causal mask, no other rank reads the last keys, nor the first queries.
        self.sends_keys = not causal or ranks.rank < ranks.size - 1
        self.sends_queries = not causal or ranks.rank > 0

    def _key_state(self, backward: bool) -> Array:
        if not self.sends_keys:
            return np.zeros(self.sizes[backward])
        return self.shard.key_state(self.inputs, backward)

    def _query_state(self, upstream: Upstream) -> Array:
        if not self.sends_queries and np.isfinite(upstream[2]).all():
            return np.zeros(self.sizes[True])
        return self.shard.query_state(self.inputs, upstream)

    def _sum(self, state: Array, senders: slice) -> Array:
        states = self.ranks.gather(torch.from_numpy(state))
        # A state that is not finite reaches every rank, so that all skip the step or none does.
        total = states[senders].sum(0).where(states.isfinite().all(0), torch.nan)
        return total.numpy()

    def forward(self) -> tuple[Tensor, ...]:
        keys = self._sum(self.ranks.together(lambda: self._key_state(False)), self.key_senders)
        return from_native(self.ranks.together(lambda: self.shard.forward(self.inputs, keys)))

    def backward(self, upstream: Upstream) -> tuple[Tensor, ...]:
        own = self.ranks.together(lambda: (self._key_state(True), self._query_state(upstream)))
        sums = self._sum(own[0], self.key_senders), self._sum(own[1], self.query_senders)
        return from_native(
            self.ranks.together(lambda: self.shard.backward(self.inputs, upstream, *sums))
        )


class KeyExchange:
    """The exact method: every rank gathers all keys and values, and sums their gradients."""

    def __init__(
        self, ranks: Ranks, call: Call, lengths: list[int], report: _native.Report
    ) -> None:
        query, key, value, key_mask, q_positions, k_positions, *settings = call.arguments
        rope, causal, _, scale, tolerance, logit_bound, _, *limits = settings
        self.ranks, start, length = ranks, sum(lengths[: ranks.rank]), lengths[ranks.rank]
        self.own = slice(start, start + length)
        key_mask = torch.ones(length) if key_mask is None else key_mask
        k_positions = torch.arange(start, start + length) if k_positions is None else k_positions
        floats = [ranks.join(tensor.detach(), lengths, 2) for tensor in (key, value)]
        key_mask, k_positions = (
            ranks.join(tensor.long().expand(len(key), -1), lengths, 1)
            for tensor in (key_mask, k_positions)
        )
        # The report of the whole says why the method is exact, and for what length the rotation is.
        self.report, span = report, (parse_report(report).rope or {}).get("length")
        rope = rope if span is None else with_length(rope, span)
        settings = [rope, causal, start, scale, tolerance, logit_bound, "exact", *limits]
        self.attention, self.inputs = to_native(
            [query, *floats, key_mask, q_positions, k_positions, *settings]
        )

    def forward(self) -> tuple[Tensor, ...]:
        arrays, _ = self.ranks.together(lambda: self.attention.forward(self.inputs))
        return from_native((arrays, self.report))

    def backward(self, upstream: Upstream) -> tuple[Tensor, ...]:
        arrays, _ = self.ranks.together(lambda: self.attention.backward(self.inputs, upstream))
        grad_query, *shared = from_native((arrays, self.report))
        for gradient in shared:
            dist.all_reduce(gradient, group=self.ranks.group)
        return grad_query, *(gradient[:, :, self.own].clone() for gradient in shared)


class _Sharded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, exchange: Exchange, *inputs: Tensor) -> Tensor:
        out, normalizers = exchange.forward()
        # The exchange holds views of the inputs. Saved, they are checked for changes in place.
        ctx.save_for_backward(out, normalizers, *inputs)
        ctx.exchange = exchange
        return out

    @staticmethod
    def backward(ctx: Any, grad_out: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            refuse_second_derivative()
        refuse_tangents([grad_out])
        out, normalizers, *_ = ctx.saved_tensors
        return None, *ctx.exchange.backward((view(out), view(normalizers), view(grad_out)))


def sharded_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *,
    group: dist.ProcessGroup | None = None,
    **options: Any,
) -> Tensor:
    """`attention` over a sequence that is cut among the ranks of `group`, in rank order.

    Each rank passes its own slice, which may be empty, and gets its slice of the output. Positions
    count from the start of the whole sequence; masks and given positions cover the slice. Every
    rank must call this with the same options, and every rank or none must run the backward pass.
    Bad input on one rank raises on all.
    """
    ranks = Ranks(group)

    def survey() -> tuple[Call, str]:
        call = prepare(query, key, value, **options)
        refuse_tangents((query, key, value))
        attention, inputs = to_native(call.arguments)
        return call, attention.survey(inputs)

    call, own_survey = ranks.together(survey)
    trains = torch.is_grad_enabled() and any(t.requires_grad for t in (query, key, value))
    surveys, lengths, training = zip(
        *ranks.share((own_survey, query.shape[-2], trains)), strict=True
    )
    if any(training) != all(training):
        raise ValueError(f"rank {training.index(False)} needs no gradient, but other ranks do")
    attention, inputs = to_native(call.arguments)
    shard = _native.Shard(attention, list(surveys), ranks.rank)
    report, sizes = ranks.together(lambda: shard.plan(inputs))

    exchange: Exchange
    if sizes is None:
        exchange = KeyExchange(ranks, call, list(lengths), report)
    else:
        exchange = StateExchange(ranks, call, shard, sizes)
    return call.restore(_Sharded.apply(exchange, *call.arguments[:3]))

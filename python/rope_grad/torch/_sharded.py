"""Context parallelism: each rank holds one contiguous slice of the sequence."""

from typing import Any, Literal, overload

import torch
import torch.distributed as dist
from torch import Tensor

from .. import _native
from ._bridge import to_native, upstream_of
from ._exchange import Exchange, KeyExchange, StateExchange
from ._operator import refuse_second_derivative, refuse_tangents
from ._prepare import Call, prepare
from ._ranks import Ranks


class _Sharded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, exchange: Exchange, *inputs: Tensor) -> tuple[Tensor, Tensor | None]:
        results = exchange.forward()
        # The exchange holds views of the inputs. Saved, they are checked for changes in place.
        ctx.save_for_backward(results["out"], results["normalizers"], *inputs)
        ctx.exchange = exchange
        return results["out"], results.get("lse")

    @staticmethod
    def backward(ctx: Any, grad_out: Tensor, grad_lse: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            refuse_second_derivative()
        refuse_tangents([gradient for gradient in (grad_out, grad_lse) if gradient is not None])
        out, normalizers, *_ = ctx.saved_tensors
        gradients = ctx.exchange.backward(upstream_of(out, normalizers, grad_out, grad_lse))
        return None, gradients["grad_q"], gradients["grad_k"], gradients["grad_v"]


@overload
def sharded_attention(
    query: Tensor, key: Tensor, value: Tensor, *, return_lse: Literal[False] = ..., **options: Any
) -> Tensor: ...
@overload
def sharded_attention(
    query: Tensor, key: Tensor, value: Tensor, *, return_lse: Literal[True], **options: Any
) -> tuple[Tensor, Tensor]: ...
@overload
def sharded_attention(
    query: Tensor, key: Tensor, value: Tensor, *, return_lse: bool, **options: Any
) -> Tensor | tuple[Tensor, Tensor]: ...
def sharded_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *,
    group: dist.ProcessGroup | None = None,
    **options: Any,
) -> Tensor | tuple[Tensor, Tensor]:
    """`attention` over a sequence that is cut among the ranks of `group`, in rank order.

    Each rank passes its own slice, which may be empty, and gets its slice of the output. Positions
    count from the start of the whole sequence; masks, segment ids and given positions cover the
    slice. A segment goes on from rank to rank while its id stays the same. Every rank must call
    this with the same options, and every rank or none must run the backward pass. Bad input
    on one rank raises on all.
    """
    ranks = Ranks(group)

    def survey() -> tuple[Call, str]:
        call = prepare(query, key, value, options)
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
        exchange = KeyExchange(ranks, call.arguments, list(lengths), report)
    else:
        exchange = StateExchange(ranks, call.arguments, shard, sizes)
    tensors = (call.arguments[name] for name in ("query", "key", "value"))
    return call.restore(*_Sharded.apply(exchange, *tensors))

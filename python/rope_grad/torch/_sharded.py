"""Context parallelism: each rank holds one contiguous slice of the sequence."""

from typing import Any, Literal, overload

import torch
import torch.distributed as dist
from torch import Tensor

from .. import _native
from .._arguments import ARGUMENTS, GATES
from ._bridge import note_fates, to_native, upstream_of
from ._exchange import Exchange, KeyExchange, StateExchange, spread_gates
from ._operator import refuse_second_derivative, refuse_tangents
from ._prepare import Call, prepare
from ._ranks import Ranks

_DIFFERENTIABLE = [a for a in ARGUMENTS if a.name in ("query", "key", "value", *GATES, "sinks")]


class _Sharded(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, exchange: Exchange, *inputs: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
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
        note_fates(getattr(ctx, "fates", {}))
        return None, *(gradients.get(str(argument.gradient)) for argument in _DIFFERENTIABLE)


def _differentiable(call: Call) -> list[Tensor]:
    tensors = (call.arguments[argument.name] for argument in _DIFFERENTIABLE)
    return [tensor for tensor in tensors if tensor is not None]


def _mask_by_key(arguments: dict[str, Any]) -> None:
    """Boolean padding is the one `attn_mask` that is a part of this rank's slice."""
    mask = arguments["attn_mask"]
    if mask is None or mask.dtype != torch.bool or arguments["key_mask"] is not None:
        return
    if mask.shape[1:3] == (1, 1):
        arguments.update(key_mask=mask[:, 0, 0], attn_mask=None)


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
    count from the start of the whole sequence; masks, segment ids, gates and given positions cover
    the slice. A segment goes on from rank to rank while its id stays the same. Every rank must call
    this with the same options, and every rank or none must run the backward pass. Bad input
    on one rank raises on all. The gradient of `sinks` is that of this rank's queries.
    """
    ranks = Ranks(group)

    def survey() -> tuple[Call, str]:
        call = prepare(query, key, value, options)
        _mask_by_key(call.arguments)
        refuse_tangents(_differentiable(call))
        attention, inputs = to_native(call.arguments)
        return call, attention.survey(inputs)

    call, own_survey = ranks.together(survey)
    trains = torch.is_grad_enabled() and any(t.requires_grad for t in _differentiable(call))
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
        call.arguments.update(spread_gates(call.arguments))
        exchange = KeyExchange(ranks, call.arguments, list(lengths), report)
    else:
        exchange = StateExchange(ranks, call.arguments, shard, sizes)
    tensors = (call.arguments[argument.name] for argument in _DIFFERENTIABLE)
    return call.restore(*_Sharded.apply(exchange, *tensors))

"""The registered operators. They take four axes in f32 or f64; terms of logits may be wider."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.function import _SingleLevelFunction

from .._arguments import ARGUMENTS, DEFAULTS
from ._bridge import from_native, note_fates, to_native, upstream_of
from ._storing import fates_by_epsilon

_SCHEMA = ", ".join(f"{argument.schema} {argument.name}" for argument in ARGUMENTS)
# Tensors come first in the table, and the differentiable ones first among them.
_TENSORS = sum(argument.is_tensor for argument in ARGUMENTS)
_GRADIENTS = [argument.gradient for argument in ARGUMENTS if argument.gradient]


def _by_name(arguments: Sequence[Any]) -> dict[str, Any]:
    return dict(zip(DEFAULTS, arguments, strict=True))


# A result that was not asked for is an empty tensor.


def _forward(*arguments: Any) -> tuple[Tensor, ...]:
    given = _by_name(arguments)
    attention, inputs = to_native(given)
    results = from_native(attention.forward(inputs), fates_by_epsilon(given["input_epsilon"]))
    out = results["out"]
    return out, results["normalizers"], results["lse"] if "lse" in results else out.new_empty(0)


def _backward(*arguments: Any) -> tuple[Tensor, ...]:
    out, normalizers, grad_out, grad_lse, wanted, *inputs = arguments
    given = _by_name(inputs)
    slots = list(zip(_GRADIENTS, inputs, wanted, strict=False))
    trains_mask = wanted[_GRADIENTS.index("grad_attn_mask")] or given["trains_mask"]
    if given["forward_only"] or trains_mask != given["trains_mask"]:
        # Transforms and exported programs may hide what is trained, and then plan otherwise.
        given |= {"forward_only": False, "trains_mask": trains_mask}
        out, normalizers, _ = _forward(*given.values())
    attention, tensors = to_native(given)
    upstream = upstream_of(out, normalizers, grad_out, grad_lse)
    fates = fates_by_epsilon(given["input_epsilon"])
    results = from_native(attention.backward(tensors, upstream), fates)
    return tuple(
        results[name].to(tensor.dtype) if is_wanted else out.new_empty(0)
        for name, tensor, is_wanted in slots
    )


def _forward_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    given = _by_name(arguments)
    query = given["query"]
    rows = query.shape[:3]
    return (
        query.new_empty(*rows, given["value"].shape[3]),
        query.new_empty(*rows, 2, dtype=torch.float64),
        query.new_empty(rows if given["return_lse"] else 0),
    )


def _backward_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    out, _, _, _, wanted, *inputs = arguments
    slots = zip(inputs[: len(_GRADIENTS)], wanted, strict=True)
    return tuple(x.new_empty(x.shape) if is_wanted else out.new_empty(0) for x, is_wanted in slots)


def refuse_second_derivative() -> Any:
    raise NotImplementedError("rope_grad has no second derivative")


def refuse_tangents(tensors: Sequence[Tensor]) -> None:
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors):
        raise NotImplementedError("rope_grad has no forward-mode derivative")


def _below_autograd(operator: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    with torch._C._AutoDispatchBelowAutograd():
        return operator(*arguments)


def _for_outer_levels(operator: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """A function's `forward` runs with autograd off, but the transforms around it still need it."""
    with torch.enable_grad(), forward_ad._set_fwd_grad_enabled(True):
        return _below_autograd(operator, arguments)


# These record one level of `torch.func` each, as PyTorch's own operators do.


class _Forward(_SingleLevelFunction):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        out, normalizers, lse = _for_outer_levels(forward_op, arguments)
        ctx.return_lse = _by_name(arguments)["return_lse"]
        ctx.mark_non_differentiable(normalizers, *([] if ctx.return_lse else [lse]))
        # Zeros for the normalizers would wake PyTorch's threads, which then spin beside ours.
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(out, normalizers, *arguments[:_TENSORS])
        ctx.settings = arguments[_TENSORS:]
        return out, normalizers, lse

    @staticmethod
    def backward(
        ctx: Any, grad_out: Tensor | None, _: None, grad_lse: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        out, normalizers, *inputs = ctx.saved_tensors
        if grad_out is None:
            grad_out = torch.zeros_like(out)
        wanted = list(ctx.needs_input_grad[: len(_GRADIENTS)])
        upstream = grad_out, grad_lse if ctx.return_lse else None
        gradients = backward_op(out, normalizers, *upstream, wanted, *inputs, *ctx.settings)
        if hasattr(ctx, "fates"):
            note_fates(ctx.fates)
        slots = zip(gradients, wanted, strict=True)
        found = [gradient if is_wanted else None for gradient, is_wanted in slots]
        return *found, *[None] * (len(ARGUMENTS) - len(found))


class _Backward(_SingleLevelFunction):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        return _for_outer_levels(backward_op, arguments)

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        return refuse_second_derivative()


def _register(
    name: str,
    schema: str,
    kernel: Callable[..., Any],
    shapes: Callable[..., Any],
    recorded: Any,
) -> Any:
    """As `torch.library.custom_op`, whose autograd kernel would drop a tangent without a word.

    Only that kernel sees every tangent: under `torch.compile`, in nested transforms, and in
    exported programs.
    """
    qualified = f"rope_grad::{name}"
    torch.library.define(qualified, schema, tags=[torch.Tag.pt2_compliant_tag])
    operator = getattr(torch.ops.rope_grad, name).default

    def with_autograd(*arguments: Any) -> Any:
        tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
        refuse_tangents(tensors)
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            with enable_single_level_autograd_function():
                return recorded.apply(*arguments)
        return _below_autograd(operator, arguments)

    def one_by_one(info: Any, axes: Sequence[Any], *arguments: Any) -> Any:
        def entry(pick: Callable[[Tensor, int], Tensor]) -> list[Any]:
            pairs = zip(arguments, axes, strict=True)
            return [pick(x, axis) if isinstance(axis, int) else x for x, axis in pairs]

        if info.batch_size == 0:
            results = [x.new_empty(0, *x.shape) for x in shapes(*entry(torch.sum))]
        else:
            picks = (partial(torch.select, index=index) for index in range(info.batch_size))
            calls = [operator(*entry(pick)) for pick in picks]
            results = [torch.stack(parts) for parts in zip(*calls, strict=True)]
        return tuple(results), (0,) * len(results)

    torch.library.register_vmap(qualified, one_by_one)
    torch.library.register_kernel(qualified, "cpu", kernel)
    torch.library.register_fake(qualified, shapes)
    torch.library.impl(qualified, "Autograd", with_autograd)
    return operator


forward_op = _register(
    "attend", f"({_SCHEMA}) -> (Tensor, Tensor, Tensor)", _forward, _forward_shapes, _Forward
)
backward_op = _register(
    "attend_backward",
    "(Tensor out, Tensor normalizers, Tensor grad_out, Tensor? grad_lse, bool[] wanted, "
    f"{_SCHEMA}) -> ({', '.join('Tensor' for _ in _GRADIENTS)})",
    _backward,
    _backward_shapes,
    _Backward,
)

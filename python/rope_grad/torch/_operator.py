"""The registered operators. They take tensors with four axes, all f32 or all f64."""

import logging
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import _native
from .._call import Array, Options, Tensors, tensors
from .._report import Report, parse_report

_LOG = logging.getLogger("rope_grad")
_LATEST = threading.local()

_ARGUMENTS = (
    "Tensor query, Tensor key, Tensor value, Tensor? key_mask, Tensor? q_positions, "
    "Tensor? k_positions, str rope, bool is_causal, SymInt query_offset, float? scale, "
    "float tolerance, float? logit_bound, str method, int memory_limit, float input_epsilon, "
    "bool unit_vectors"
)
TENSOR_ARGUMENTS = 6


def last_report() -> Report | None:
    """Which methods ran in this thread's latest forward or backward pass, why, and their bounds.

    To see every pass, set the logger "rope_grad" to DEBUG.
    """
    report: _native.Report | None = getattr(_LATEST, "report", None)
    return None if report is None else parse_report(report)


def view(tensor: Tensor) -> Array:
    return tensor.detach().resolve_neg().numpy()


def to_native(arguments: Sequence[Any]) -> tuple[_native.Attention, Tensors]:
    q, k, v = map(view, arguments[:3])
    tokenwise = (
        None if tensor is None else view(tensor) for tensor in arguments[3:TENSOR_ARGUMENTS]
    )
    settings: list[Any] = [*arguments[TENSOR_ARGUMENTS:], torch.get_num_threads()]
    # PyTorch's GradScaler overflows on purpose, and looks for the NaN in the gradients.
    options = Options(*settings, loss_scaling=True)
    return options.native(q.shape[-1]), tensors(q, k, v, *tokenwise)


def from_native(results: tuple[list[Array], _native.Report]) -> tuple[Tensor, ...]:
    arrays, _LATEST.report = results
    if _LOG.isEnabledFor(logging.DEBUG):
        _LOG.debug("%s", last_report())
    outputs = map(torch.from_numpy, arrays)
    # NumPy and PyTorch give empty arrays different strides.
    return tuple(output if output.numel() else output.new_empty(output.shape) for output in outputs)


def _forward(*arguments: Any) -> tuple[Tensor, ...]:
    attention, inputs = to_native(arguments)
    return from_native(attention.forward(inputs))


def _backward(
    out: Tensor, normalizers: Tensor, grad_out: Tensor, *arguments: Any
) -> tuple[Tensor, ...]:
    attention, inputs = to_native(arguments)
    return from_native(attention.backward(inputs, (view(out), view(normalizers), view(grad_out))))


def _forward_shapes(query: Tensor, key: Tensor, value: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    rows = query.shape[:3]
    return query.new_empty(*rows, value.shape[3]), query.new_empty(*rows, 2, dtype=torch.float64)


def _backward_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(tensor.new_empty(tensor.shape) for tensor in arguments[3:6])


def refuse_second_derivative() -> Any:
    raise NotImplementedError("rope_grad has no second derivative")


def refuse_tangents(tensors: Sequence[Tensor]) -> None:
    if any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors):
        raise NotImplementedError("rope_grad has no forward-mode derivative")


def _below_autograd(operator: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    with torch._C._AutoDispatchBelowAutograd():
        return operator(*arguments)


class _Forward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, Tensor]:
        out, normalizers = _below_autograd(forward_op, arguments)
        ctx.mark_non_differentiable(normalizers)
        # Zeros for the normalizers would wake PyTorch's threads, which then spin beside ours.
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(out, normalizers, *arguments[:TENSOR_ARGUMENTS])
        ctx.settings = arguments[TENSOR_ARGUMENTS:]
        return out, normalizers

    @staticmethod
    def backward(ctx: Any, grad_out: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        out, normalizers, *inputs = ctx.saved_tensors
        if grad_out is None:
            grad_out = torch.zeros_like(out)
        gradients = backward_op(out, normalizers, grad_out, *inputs, *ctx.settings)
        return *gradients, *[None] * (len(inputs) + len(ctx.settings) - 3)


class _Backward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        return _below_autograd(backward_op, arguments)

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        return refuse_second_derivative()


def _register(
    name: str,
    schema: str,
    kernel: Callable[..., Any],
    shapes: Callable[..., Any],
    recorded: type[torch.autograd.Function],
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
            return recorded.apply(*arguments)
        return _below_autograd(operator, arguments)

    torch.library.register_kernel(qualified, "cpu", kernel)
    torch.library.register_fake(qualified, shapes)
    torch.library.impl(qualified, "Autograd", with_autograd)
    return operator


forward_op = _register(
    "attention", f"({_ARGUMENTS}) -> (Tensor, Tensor)", _forward, _forward_shapes, _Forward
)
backward_op = _register(
    "attention_backward",
    f"(Tensor out, Tensor normalizers, Tensor grad_out, {_ARGUMENTS}) -> (Tensor, Tensor, Tensor)",
    _backward,
    _backward_shapes,
    _Backward,
)

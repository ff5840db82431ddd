"""The registered operators. They take tensors with four axes, all f32 or all f64."""

import logging
import threading
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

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
    return Options(*settings).native(q.shape[-1]), tensors(q, k, v, *tokenwise)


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


forward_op = torch.library.custom_op(
    "rope_grad::attention",
    _forward,
    mutates_args=(),
    device_types="cpu",
    schema=f"({_ARGUMENTS}) -> (Tensor, Tensor)",
)
backward_op = torch.library.custom_op(
    "rope_grad::attention_backward",
    _backward,
    mutates_args=(),
    device_types="cpu",
    schema=f"(Tensor out, Tensor normalizers, Tensor grad_out, {_ARGUMENTS}) "
    "-> (Tensor, Tensor, Tensor)",
)


def _forward_shapes(query: Tensor, key: Tensor, value: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    rows = query.shape[:3]
    return query.new_empty(*rows, value.shape[3]), query.new_empty(*rows, 2, dtype=torch.float64)


def _backward_shapes(*arguments: Any) -> tuple[Tensor, ...]:
    return tuple(tensor.new_empty(tensor.shape) for tensor in arguments[3:6])


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.mark_non_differentiable(output[1])
    # Zeros for the normalizers would wake PyTorch's threads, which then spin beside ours.
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*output, *inputs[:TENSOR_ARGUMENTS])
    ctx.settings = inputs[TENSOR_ARGUMENTS:]


def _differentiate(ctx: Any, grad_out: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
    out, normalizers, *inputs = ctx.saved_tensors
    if grad_out is None:
        grad_out = torch.zeros_like(out)
    gradients = backward_op(out, normalizers, grad_out, *inputs, *ctx.settings)
    return *gradients, *[None] * (len(inputs) + len(ctx.settings) - 3)


def refuse_second_derivative(*_: Any) -> Any:
    raise NotImplementedError("rope_grad has no second derivative")


forward_op.register_fake(_forward_shapes)
backward_op.register_fake(_backward_shapes)
forward_op.register_autograd(_differentiate, setup_context=_save)
backward_op.register_autograd(refuse_second_derivative)

"""Between tensors and the native module, without copies."""

import logging
import threading
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .. import _native
from .._arguments import native_attention, native_tensors
from .._report import Report, parse_report
from .._tensors import Array, Upstream

_LOG = logging.getLogger("rope_grad")
_LATEST = threading.local()


def last_report() -> Report | None:
    """Which methods ran in this thread's latest forward or backward pass, why, and their bounds.

    To see every pass, set the logger "rope_grad" to DEBUG.
    """
    report: _native.Report | None = getattr(_LATEST, "report", None)
    return None if report is None else parse_report(report)


def _view(value: Any) -> Any:
    if not isinstance(value, Tensor):
        return value
    if value.dtype == torch.bfloat16:
        # NumPy lacks this type, in which only a mask comes here. What is broadcast is not copied.
        distinct = value.detach()[tuple(slice(None if step else 1) for step in value.stride())]
        value = distinct.float().expand(value.shape)
    return value.detach().resolve_neg().numpy()


def upstream_of(
    out: Tensor, normalizers: Tensor, grad_out: Tensor, grad_lse: Tensor | None
) -> Upstream:
    return Upstream(*map(_view, (out, normalizers, grad_out, grad_lse)))


def to_native(arguments: Mapping[str, Any]) -> tuple[_native.Attention, dict[str, Any]]:
    given = {name: _view(value) for name, value in arguments.items()}
    width = given["query"].shape[-1]
    # PyTorch's GradScaler overflows on purpose, and looks for the NaN in the gradients.
    attention = native_attention(given, width, torch.get_num_threads(), loss_scaling=True)
    return attention, native_tensors(given)


def from_native(results: tuple[dict[str, Array], _native.Report]) -> dict[str, Tensor]:
    arrays, _LATEST.report = results
    if _LOG.isEnabledFor(logging.DEBUG):
        _LOG.debug("%s", last_report())
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    # NumPy and PyTorch give empty arrays different strides.
    return {name: t if t.numel() else t.new_empty(t.shape) for name, t in tensors.items()}

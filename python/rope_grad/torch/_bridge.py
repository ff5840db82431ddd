"""Between tensors and the native module, without copies."""

import contextlib
import ctypes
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
from ._storing import Fates, storing

_LOG = logging.getLogger("rope_grad")
_LATEST = threading.local()

# Brief calls run on PyTorch's own threads, where those are OpenMP's.
if torch.backends.openmp.is_available():
    with contextlib.suppress(AttributeError, OSError):
        _parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
        _native.use_openmp(ctypes.c_void_p.from_buffer(_parallel).value or 0)


def last_report() -> Report | None:
    """Which methods ran in this thread's latest forward or backward pass, why, and their bounds.

    To see every pass, set the logger "rope_grad" to DEBUG.
    """
    report: _native.Report | None = getattr(_LATEST, "report", None)
    if report is None:
        return None
    steps = {name: storing(*fate) for name, fate in _LATEST.fates.items()}
    return parse_report(report.after_storing(steps) if steps else report)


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
    attention = native_attention(given, width, torch.get_num_threads(), for_torch=True)
    return attention, native_tensors(given)


def note_fates(fates: Fates) -> None:
    """Tells what will become of the results of this thread's latest pass."""
    _LATEST.fates = fates


def note_report(report: _native.Report, fates: Fates) -> None:
    _LATEST.report, _LATEST.fates = report, fates
    if _LOG.isEnabledFor(logging.DEBUG):
        _LOG.debug("%s", last_report())


def from_array(array: Array) -> Tensor:
    tensor = torch.from_numpy(array)
    # NumPy and PyTorch give empty arrays different strides.
    return tensor if array.size else tensor.new_empty(tensor.shape)


def from_native(
    results: tuple[dict[str, Array], _native.Report], fates: Fates
) -> dict[str, Tensor]:
    arrays, report = results
    note_report(report, fates)
    return {name: from_array(array) for name, array in arrays.items()}

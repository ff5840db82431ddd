"""Between tensors and the native module, without copies.

Tensors travel by DLPack. A view from `Tensor.numpy` would leave their storage unresizable for good.
"""

import logging
import os
import threading
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack  # type: ignore[attr-defined]

from .. import _native
from .._arguments import GATES, TENSORS, native_attention, native_tensors
from .._report import Report, parse_report
from .._tensors import Array
from ._private_api import native_library
from ._storing import Fates, storing

_LOG = logging.getLogger("rope_grad")
_LATEST = threading.local()
_MAIN = ("query", "key", "value")
# The native module reads these as they are, if they have the type of the call.
_TERMS = (*GATES, "sinks", "lag_bias")

# Brief calls run on PyTorch's own threads, where those are OpenMP's.
if torch.backends.openmp.is_available():
    _native.use_openmp(os.fsencode(native_library()))


def last_report() -> Report | None:
    """Which methods ran in this thread's latest forward or backward pass, why, and their bounds.

    To see every pass, set the logger "rope_grad" to DEBUG.
    """
    latest: tuple[_native.Report, Fates] | None = getattr(_LATEST, "latest", None)
    if latest is None:
        return None
    report, fates = latest
    steps = {name: storing(*fate) for name, fate in fates.items()}
    return parse_report(report.after_storing(steps) if steps else report)


def shared(tensor: Tensor) -> object:
    """A capsule that lends the tensor's memory to the native module."""
    return to_dlpack(tensor.resolve_neg() if tensor.is_neg() else tensor)


def as_type(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Even a `to` that changes nothing takes a noticeable part of a short call."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def distinct(tensor: Tensor) -> Tensor:
    """The tensor without the repeats along the axes that it is broadcast over."""
    return tensor[tuple(slice(None if step else 1) for step in tensor.stride())]


def as_array(tensor: Tensor) -> Array:
    """A view for reading."""
    tensor = tensor.detach().resolve_neg()
    if tensor.dtype == torch.bool:
        return np.from_dlpack(tensor.view(torch.uint8)).view(bool)
    if tensor.dtype == torch.bfloat16:
        # NumPy lacks this type.
        tensor = distinct(tensor).float().expand(tensor.shape)
    return np.from_dlpack(tensor)


@lru_cache(maxsize=64, typed=True)
def _attention(threads: int, width: int, names: tuple[str, ...], *values: Any) -> _native.Attention:
    return native_attention(dict(zip(names, values, strict=True)), width, threads, for_torch=True)


def to_native(
    tensors: Mapping[str, Tensor], settings: Mapping[str, Any]
) -> tuple[_native.Attention, dict[str, Any]]:
    """Takes the tensors in use, and settings that are immutable. Those are checked only once."""
    query = tensors["query"]
    threads, width = torch.get_num_threads(), query.shape[3] if query.dim() == 4 else 0
    attention = _attention(threads, width, tuple(settings), *settings.values())
    inputs = {"query": shared(query), "key": shared(tensors["key"])}
    inputs["value"] = shared(tensors["value"])
    if len(tensors) > len(_MAIN):
        is_double = query.dtype == torch.float64
        working = torch.float64 if is_double else torch.float32
        arrays = {}
        for name, tensor in tensors.items():
            if name in _TERMS and tensor.dtype == working:
                inputs[name] = shared(tensor)
            elif name not in _MAIN:
                arrays[name] = as_array(tensor)
        if arrays:
            has_terms = any(name in tensors for name in (*GATES, "lag_bias"))
            dtype, keys = np.dtype("f8" if is_double else "f4"), tensors["key"].shape[2]
            inputs |= native_tensors({**settings, **arrays}, dtype, keys, has_terms)
    return attention, inputs


def split(arguments: Mapping[str, Any]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The operator's arguments, as `to_native` takes them."""
    tensors = {name: x for name, x in arguments.items() if name in TENSORS and x is not None}
    settings = {name: x for name, x in arguments.items() if name not in TENSORS}
    return tensors, settings | {"window_size": tuple(settings["window_size"])}


def note_fates(fates: Fates) -> None:
    """Tells what will become of the results of this thread's latest pass."""
    if hasattr(_LATEST, "latest"):
        _LATEST.latest = _LATEST.latest[0], fates


def _as_tensor(array: Array, half: torch.dtype) -> Tensor:
    tensor = torch.from_numpy(array)
    # NumPy and PyTorch give empty arrays different strides.
    if not array.size:
        tensor = tensor.new_empty(array.shape)
    return tensor.view(half) if array.itemsize == 2 else tensor


def from_native(
    results: tuple[dict[str, Array], _native.Report],
    fates: Fates,
    dtype: torch.dtype = torch.float32,
) -> dict[str, Tensor]:
    """`dtype` is that of the queries. If it is a half type, results may come as its bits."""
    arrays, report = results
    _LATEST.latest = report, fates
    if _LOG.isEnabledFor(logging.DEBUG):
        _LOG.debug("%s", last_report())
    return {name: _as_tensor(array, dtype) for name, array in arrays.items()}


def backward_pass(
    tensors: Mapping[str, Tensor],
    settings: Mapping[str, Any],
    saved: tuple[Tensor, Tensor],
    incoming: tuple[Tensor, Tensor | None],
    fates: Fates,
    trains_lag_bias: bool = False,
) -> dict[str, Tensor]:
    """`saved` are `out` and the normalizers, and `incoming` the gradients of `out` and `lse`."""
    attention, inputs = to_native(tensors, settings)
    if "lag_bias" in inputs and not trains_lag_bias:
        inputs["fixed_lag_bias"] = inputs.pop("lag_bias")
    results = attention.backward(inputs, shared_pair(saved), shared_pair(incoming))
    return from_native(results, fates, tensors["query"].dtype)


def shared_pair(pair: tuple[Tensor, Tensor | None]) -> tuple[object, object]:
    return shared(pair[0]), None if pair[1] is None else shared(pair[1])

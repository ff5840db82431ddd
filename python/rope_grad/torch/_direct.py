"""Inference past PyTorch's dispatcher, which takes longer than attention over a short cache."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .. import _native
from .._arguments import DEFAULTS, native_attention, native_tensors
from .._tensors import as_mask
from ._bridge import from_array, note_report
from ._prepare import INTERNAL
from ._storing import fates_by_epsilon

_HALVES = (torch.float16, torch.bfloat16)
_EPSILONS = {dtype: torch.finfo(dtype).eps for dtype in (*_HALVES, torch.float32, torch.float64)}
_PASSED_ON = ("is_causal", "query_offset", "scale", "tolerance", "logit_bound", "method")
# Any other option must have its default.
_FIXED = DEFAULTS.keys() - {
    *_PASSED_ON,
    *INTERNAL,
    "query",
    "key",
    "value",
    "window_size",
    "key_mask",
}
# These cannot change behind the back of a cache.
_IMMUTABLE = frozenset((bool, int, float, str, type(None)))
_UNSET = DEFAULTS | {"rope": None}
_NO_TENSORS = native_tensors({})


def _is_observed() -> bool:
    """Whether anything wants to see or to change the operators that run."""
    return bool(
        torch._C._len_torch_dispatch_stack()
        or torch._C._len_torch_function_stack()
        or torch._C._are_functorch_transforms_active()
        or torch._C._get_tracing_state()
        or forward_ad._current_level >= 0
        or torch.is_autocast_enabled("cpu")
        or torch.autograd.profiler._is_profiler_enabled
    )


def _has_plain_options(options: dict[str, Any]) -> bool:
    for name in _FIXED:
        option, unset = options[name], _UNSET[name]
        if option is not unset and (type(option) is not type(unset) or option != unset):
            return False
    window, mask = options["window_size"], options["key_mask"]
    return type(window) is tuple and len(window) == 2 and (mask is None or type(mask) is Tensor)


@lru_cache(maxsize=64, typed=True)
def _attention(
    threads: int, epsilon: float, left: Any, right: Any, *values: Any
) -> _native.Attention:
    given = dict(zip(_PASSED_ON, values, strict=True))
    given |= {"window_size": (left, right), "forward_only": True, "input_epsilon": epsilon}
    return native_attention(given, None, threads, for_torch=True)


def attend_directly(
    query: Tensor, key: Tensor, value: Tensor, options: dict[str, Any]
) -> Tensor | None:
    """None unless the operator would add nothing."""
    if (
        torch.compiler.is_compiling()
        or not (type(query) is type(key) is type(value) is Tensor)
        or query.requires_grad
        or _is_observed()
        or not _has_plain_options(options)
    ):
        return None
    dtype, mask = query.dtype, options["key_mask"]
    settings = [*options["window_size"], *map(options.get, _PASSED_ON)]
    if not (dtype is key.dtype is value.dtype and dtype in _EPSILONS) or not _IMMUTABLE.issuperset(
        map(type, settings)
    ):
        return None
    if dtype in _HALVES:
        query, key, value = query.float(), key.float(), value.float()
    try:
        # This refuses whatever is not dense and on the CPU, or needs a gradient.
        q, k, v = query.numpy(), key.numpy(), value.numpy()
        flags = None if mask is None else mask.numpy()
    except (RuntimeError, TypeError):
        return None
    if not (
        q.ndim == k.ndim == v.ndim == 4
        and len(q) == len(k) == len(v)
        and q.shape[1] >= k.shape[1] == v.shape[1]
        and (flags is None or (flags.dtype == bool and flags.ndim == 2))
    ):
        return None
    tensors = _NO_TENSORS | {
        "query": q,
        "key": k,
        "value": v,
        "key_mask": as_mask("key_mask", flags),
    }
    attention = _attention(torch.get_num_threads(), _EPSILONS[dtype], *settings)
    arrays, report = attention.forward(tensors)
    note_report(report, fates_by_epsilon(_EPSILONS[dtype]))
    out = from_array(arrays["out"])
    return out.to(dtype) if dtype in _HALVES else out

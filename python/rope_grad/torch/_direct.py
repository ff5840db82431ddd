"""Decoding past PyTorch's dispatcher, which takes longer than attention over a short cache."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._arguments import DEFAULTS, native_attention, native_tensors
from ._bridge import from_native

_MOST_QUERIES = 16
_EPSILONS = {dtype: torch.finfo(dtype).eps for dtype in (torch.float32, torch.float64)}
# Any other option must have its default.
_PASSED_ON = (
    "is_causal",
    "query_offset",
    "window_size",
    "scale",
    "tolerance",
    "logit_bound",
    "method",
)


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


def _is_plain(tensor: Any, dtype: torch.dtype, rank: int) -> bool:
    return (
        type(tensor) is Tensor
        and tensor.dtype is dtype
        and not tensor.requires_grad
        and tensor.is_cpu
        and tensor.layout is torch.strided
        and not (tensor.is_nested or tensor.is_neg())
        and tensor.dim() == rank
    )


def attend_directly(
    query: Tensor, key: Tensor, value: Tensor, options: dict[str, Any]
) -> Tensor | None:
    """None unless there are few queries, and the operator would add nothing."""
    if torch.compiler.is_compiling() or _is_observed():
        return None
    dtype = getattr(query, "dtype", None)
    if dtype not in _EPSILONS or not all(_is_plain(x, dtype, 4) for x in (query, key, value)):
        return None
    (batch, heads, queries, width), keys = query.shape, key.shape
    if (
        queries > _MOST_QUERIES
        or keys[0] != batch
        or keys[1] > heads
        or keys[:2] != value.shape[:2]
    ):
        return None
    given: dict[str, Any] = {"forward_only": True, "input_epsilon": _EPSILONS[dtype]}
    given |= {"query": query.numpy(), "key": key.numpy(), "value": value.numpy()}
    for name, option in options.items():
        if option is None and DEFAULTS[name] in (None, ""):
            continue
        if name in _PASSED_ON:
            given[name] = option
        elif name == "key_mask" and _is_plain(option, torch.bool, 2):
            given[name] = option.numpy()
        elif type(option) is not type(DEFAULTS[name]) or option != DEFAULTS[name]:
            return None
    attention = native_attention(given, width, torch.get_num_threads())
    return from_native(attention.forward(native_tensors(given)))["out"]

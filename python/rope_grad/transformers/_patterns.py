"""Telling from a mask function of transformers which pattern it is, without calling it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor
from transformers import masking_utils


class Pattern(NamedTuple):
    is_causal: bool = False
    # The keys that a query sees on each side of its own, or −1 for all.
    reach: int = -1
    segment_ids: Tensor | None = None


def _captured(function: Any, maker: str, variable: str) -> Any:
    """That variable of the closure, if `maker` made the function."""
    if not getattr(function, "__qualname__", "").startswith(f"{maker}.<locals>."):
        return None
    names = function.__code__.co_freevars
    return function.__closure__[names.index(variable)].cell_contents if variable in names else None


def _factors(function: Any) -> list[Any]:
    parts = _captured(function, "and_masks", "mask_functions")
    return [function] if parts is None else [factor for part in parts for factor in _factors(part)]


def recognise(function: Callable[..., Any] | None) -> Pattern | None:
    """None if it is anything but a triangle, a window and packed sequences."""
    factors, ids = _factors(function), None
    if len(factors) == 2:
        # Positions count up within each packed sequence, so there they differ as indices do.
        inner = _captured(factors[0], "remap_positions_for_packed_sequence", "mask_function")
        ids = _captured(factors[1], "packed_sequence_mask_function", "packed_sequence_mask")
        if ids is not None:
            factors = _factors(factors[0] if inner is None else inner)
    *overlays, base = factors
    is_causal = base is masking_utils.causal_mask_function
    if not is_causal and base is not masking_utils.bidirectional_mask_function:
        return None
    if not overlays:
        return Pattern(is_causal, -1, ids)
    maker = "sliding_window_overlay" if is_causal else "sliding_window_bidirectional_overlay"
    size = _captured(overlays[0], maker, "sliding_window")
    if size is None or len(overlays) > 1 or size < int(is_causal):
        return None
    # A causal window's size counts the query's own key.
    return Pattern(is_causal, size - int(is_causal), ids)

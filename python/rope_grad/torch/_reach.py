"""Telling a layer's author early that its heads will not take linear time."""

import warnings

from .._arguments import native_attention

# A polynomial that wins only on longer sequences than this is of no use.
_LONGEST = 2**20


def warn_unless_linear(widths: tuple[int, int], logit_bound: float, tolerance: float) -> None:
    """For causal heads of unit queries and keys, with these widths of keys and values."""
    options = {"scale": logit_bound, "logit_bound": logit_bound, "tolerance": tolerance}
    options |= {"is_causal": True, "unit_vectors": True}
    crossover, reason = native_attention(options, None, 1).crossover(_LONGEST, widths)
    if crossover is None or crossover > _LONGEST:
        warnings.warn(
            f"keys of width {widths[0]} with logit_bound={logit_bound} and tolerance={tolerance} "
            f"are out of the polynomial's reach, so they take quadratic time: {reason}",
            stacklevel=3,
        )

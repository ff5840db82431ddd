"""What PyTorch does to results after the operator, which their total bounds must count."""

from collections.abc import Mapping

import torch

from .._arguments import GRADIENTS
from .._report import Storing

# For an output by name: its type, the type in which it was summed, and the terms of each entry.
Fates = Mapping[str, tuple[torch.dtype, torch.dtype, int]]

_OUTPUTS = ["out", *GRADIENTS.values()]
# The operator knows no more of the caller's types than the epsilon of the narrowest.
_BY_EPSILON = {
    torch.finfo(dtype).eps: dict.fromkeys(_OUTPUTS, (dtype, dtype, 1))
    for dtype in (torch.float16, torch.bfloat16)
}


def fates_by_epsilon(epsilon: float) -> Fates:
    return _BY_EPSILON.get(epsilon, {})


def storing(stored: torch.dtype, summed: torch.dtype, terms: int) -> Storing:
    limits = torch.finfo(stored)
    roundoff = (limits.eps + (terms - 1) * torch.finfo(summed).eps) / 2
    # A thread may flush the subnormal numbers of all types but f16.
    least = limits.tiny * limits.eps if stored == torch.float16 else limits.tiny
    return Storing(terms, roundoff, least, limits.max)

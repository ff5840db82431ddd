"""Causal attention, forward and backward, as each contestant does it.

As a program it repeats one of them for `slices.py`. It takes what `Case.command` gives.
"""

import itertools
import math
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any, Literal

import torch
from rope_grad import Rope
from rope_grad.torch import attention
from slices import repeat
from timing import THREADS
from torch import Tensor
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel

TOLERANCE = 1e-3
Attend = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Case:
    length: int
    width: int
    value_width: int
    logit_bound: float
    method: Literal["auto", "exact", "polynomial"]
    heads: int = 2
    dtype: torch.dtype = torch.float32

    def __str__(self) -> str:
        values = "" if self.width == self.value_width else f", dv = {self.value_width}"
        bound = f", R = {self.logit_bound:g}" if self.method == "polynomial" else ""
        heads = "" if self.heads == 2 else f", {self.heads} heads"
        dtype = ", bf16" if self.dtype == torch.bfloat16 else ""
        return f"{self.method}, d = {self.width}{values}{bound}{heads}{dtype}"

    def command(self, contestant: Callable[["Case"], Attend]) -> list[str]:
        return [sys.executable, __file__, contestant.__name__, *map(str, astuple(self))]

    def tensors(self) -> list[Tensor]:
        """Unit queries and keys, values, and an upstream gradient."""
        torch.manual_seed(0)
        q, k = functional.normalize(torch.randn(2, 1, self.heads, self.length, self.width), dim=-1)
        v, grad_out = torch.randn(2, 1, self.heads, self.length, self.value_width)
        return [tensor.to(self.dtype) for tensor in (q, k, v, grad_out)]


def differentiate(attend: Attend, tensors: list[Tensor]) -> list[Tensor]:
    inputs = [tensor.detach().requires_grad_() for tensor in tensors[:3]]
    out = attend(*inputs)
    return [out.detach(), *torch.autograd.grad(out, inputs, tensors[3])]


def ours(case: Case) -> Attend:
    """It alone pays for the rotation. The peers take their input as rotated already."""
    rope = Rope(case.width)
    return lambda q, k, v: attention(
        q, k, v, rope=rope, is_causal=True, scale=case.logit_bound, method=case.method
    )


def fused(case: Case) -> Attend:
    def attend(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        if case.width < case.value_width:
            q, k = (functional.pad(x, (0, case.value_width - case.width)) for x in (q, k))
        with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
            return functional.scaled_dot_product_attention(
                q, k, v, is_causal=True, scale=case.logit_bound
            )

    return attend


def taylor(case: Case, chunk: int = 512) -> Attend:
    """Chunked linear attention on the distinct monomials of a Taylor polynomial of equal error."""
    reach = case.logit_bound
    sums = itertools.accumulate((-reach) ** k / math.factorial(k) for k in itertools.count())
    degree = next(
        k for k, total in enumerate(sums) if abs(total * math.exp(reach) - 1) <= TOLERANCE
    )
    levels = [
        list(itertools.combinations_with_replacement(range(case.width), k))
        for k in range(degree + 1)
    ]
    steps = []
    for lower, level in itertools.pairwise(levels):
        place = {monomial: index for index, monomial in enumerate(lower)}
        steps.append(torch.tensor([[place[monomial[:-1]], monomial[-1]] for monomial in level]).T)
    powers = [Counter(monomial).values() for level in levels for monomial in level]
    weights = torch.tensor([reach ** sum(p) / math.prod(map(math.factorial, p)) for p in powers])

    def features(x: Tensor) -> Tensor:
        """[batch, heads, monomials, tokens], so that whole rows are gathered."""
        x = x.mT.contiguous()
        blocks = [torch.ones_like(x[:, :, :1])]
        for parents, channels in steps:
            blocks.append(blocks[-1].index_select(2, parents) * x.index_select(2, channels))
        return torch.cat(blocks, 2)

    def attend(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        state, rows = v.new_zeros(1, case.heads, len(weights), case.value_width + 1), []
        pieces = (x.split(chunk, 2) for x in (q, k, functional.pad(v, (0, 1), value=1.0)))
        for queries, keys, values in zip(*pieces, strict=True):
            totals = (reach * queries @ keys.mT).exp().tril() @ values + features(
                queries
            ).mT @ state
            state = state + weights[:, None] * (features(keys) @ values)
            rows.append(totals[..., :-1] / totals[..., -1:])
        return torch.cat(rows, 2)

    return attend


def relative_error(case: Case, tensors: list[Tensor], results: list[Tensor], rotate: bool) -> float:
    """Against f64, on the last rows, whose results depend on the last queries alone."""
    n, tail = case.length, min(case.length, 128)
    angles = (
        torch.arange(n)[:, None]
        * torch.tensor(Rope(case.width).frequencies, dtype=torch.float64)
        * rotate
    )

    def turned(x: Tensor) -> Tensor:
        (a, b), own = x.chunk(2, -1), angles[-x.shape[2] :]
        return torch.cat([a * own.cos() - b * own.sin(), a * own.sin() + b * own.cos()], -1)

    def attend(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        hidden = torch.arange(n) > torch.arange(n - tail, n)[:, None]
        return (case.logit_bound * turned(q) @ turned(k).mT).masked_fill(hidden, -math.inf).softmax(
            -1
        ) @ v

    q, k, v, grad_out = (tensor.double() for tensor in tensors)
    truth = differentiate(attend, [q[:, :, -tail:], k, v, grad_out[:, :, -tail:]])
    pairs = [
        (got[:, :, -tail:], want[:, :, -tail:]) for got, want in zip(results, truth, strict=True)
    ]
    return float(torch.stack([(got - want).norm() / want.norm() for got, want in pairs]).max())


def main(name: str, *fields: Any) -> None:
    length, width, value_width, bound, method, heads, dtype = fields
    sizes = int(length), int(width), int(value_width)
    case = Case(*sizes, float(bound), method, int(heads), getattr(torch, dtype.split(".")[1]))
    torch.set_num_threads(THREADS)
    attend, tensors = globals()[name](case), case.tensors()
    # A first call pays for fresh memory. That is nothing beside a quadratic call this long.
    is_slow = name == "fused" and case.length >= 2**16
    differentiate(attend, [tensor[:, :, : 512 if is_slow else None] for tensor in tensors])
    repeat(partial(differentiate, attend, tensors))


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Gates: skipping against PyTorch's causal kernel, and what they cost the polynomial."""

from collections.abc import Callable
from typing import Any

import torch
from rope_grad.torch import attention, last_report
from tables import publish
from timing import CLOSE_RACE, THREADS, take_turns
from torch import Tensor
from torch.nn import functional

HEADS = 4


def both_passes(forward: Callable[..., Any], *tensors: Tensor, **options: Any) -> Callable[[], Any]:
    gates = [gate for gate in options.values() if isinstance(gate, Tensor)]
    leaves = [tensor.requires_grad_() for tensor in (*tensors, *gates)]
    grad_out = torch.randn_like(tensors[2])
    return lambda: torch.autograd.grad(
        forward(*tensors, is_causal=True, **options), leaves, grad_out
    )


def skipping() -> list[list[object]]:
    decay = -(4.0 ** -torch.arange(1.0, HEADS + 1)).view(1, HEADS, 1)
    short, long = ([torch.randn(1, HEADS, n, 64) for _ in range(3)] for n in (2**15, 2**20))
    works = {
        "theirs": both_passes(functional.scaled_dot_product_attention, *short),
        "long": both_passes(attention, *long, log_decay=decay),
        "short": both_passes(attention, *short, log_decay=decay),
    }
    seconds = take_turns(works, 2)
    report = last_report()
    assert report is not None
    shares = ", ".join(f"{plan.pairs_read:.1%}" for plan in report.plans)
    return [
        ["n = 32,768: the pairs that each head reads", shares],
        [
            "the time of PyTorch's causal kernel without any bias, over ours",
            seconds["theirs"] / seconds["short"],
        ],
        [
            "time for a token at n = 2²⁰, over that at 32,768",
            seconds["long"] / 32 / seconds["short"],
        ],
    ]


def polynomial(width: int, bound: float, length: int = 2**16) -> list[object]:
    q, k = (functional.normalize(torch.randn(1, HEADS, length, width), dim=-1) for _ in range(2))
    v, bias = torch.randn(1, HEADS, length, 8), 4 * torch.randn(1, HEADS, length)
    decay = functional.logsigmoid(torch.randn(1, HEADS, length) + 6)
    plain = {"scale": bound, "method": "polynomial"}
    works = {
        "plain": both_passes(attention, q, k, v, **plain),
        "bias": both_passes(attention, q, k, v, **plain, key_bias=bias),
        "both": both_passes(attention, q, k, v, **plain, key_bias=bias, log_decay=decay),
    }
    seconds = take_turns(works, *CLOSE_RACE)
    costs = [f"{seconds[name] / seconds['plain'] - 1:+.0%}" for name in ("bias", "both")]
    case = f"polynomial, d = {width}, R = {bound}, n = {length:,}"
    return [f"{case}: with a key bias, and with a decay too", ", ".join(costs)]


if __name__ == "__main__":
    torch.set_num_threads(THREADS)
    torch.manual_seed(0)
    costs = [polynomial(*shape) for shape in ((4, 4), (4, 8), (8, 1), (8, 2))]
    publish("gates", ["", ""], skipping() + costs)

"""f16 and bf16: time, error and memory against PyTorch, and decoding from a half cache."""

import multiprocessing
from functools import partial
from typing import Any

import torch
from contestants import Case, differentiate, fused, ours
from race import check
from rope_grad import Rope
from rope_grad.torch import attention
from tables import publish
from timing import CLOSE_RACE, take_turns
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

HEADS, LENGTH = 2, 4096
HALVES = {"bf16": torch.bfloat16, "f16": torch.float16}
# The width, whether it is causal, and whether there is a backward pass.
PASSES = {
    "both passes, d = 64": (64, True, True),
    "both passes, d = 128": (128, True, True),
    "both passes, d = 64, not causal": (64, False, True),
    "forward, d = 64": (64, True, False),
}
# Query heads, key heads, keys and the width.
CACHES = ((8, 8, 1024, 64), (32, 8, 4096, 128), (32, 32, 16384, 128))

Row = list[object]


def products(label: str, width: int, is_causal: bool, trains: bool) -> Row:
    tensors = list(torch.randn(4, 1, HEADS, LENGTH, width).bfloat16())

    def run(function: Any, tensors: list[Tensor]) -> list[Tensor]:
        attend = partial(function, is_causal=is_causal)
        return differentiate(attend, tensors) if trains else [attend(*tensors[:3])]

    functions = {
        "theirs": scaled_dot_product_attention,
        "ours": attention,
        "in f32": partial(attention, bf16_products=False),
        "rotating": partial(attention, rope=Rope(width)),
    }
    works = {name: partial(run, function, tensors) for name, function in functions.items()}
    truth = run(scaled_dot_product_attention, [tensor.double() for tensor in tensors])
    own, peer = (
        torch.stack([(got - want).norm() for got, want in zip(works[name](), truth, strict=True)])
        for name in ("ours", "theirs")
    )
    theirs, *others = take_turns(works, *CLOSE_RACE).values()
    return [label, *(theirs / seconds for seconds in others), float((own / peer).max())]


def memory(heads: int, length: int, dtype: torch.dtype) -> float:
    case = Case(length, 64, 64, 8, "exact", heads, dtype)
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        own, theirs = (pool.apply(check, (case, make))[1] for make in (ours, fused))
    return own / theirs


def decoding(heads: int, key_heads: int, keys: int, width: int) -> Row:
    tensors = torch.randn(1, heads, 1, width), *torch.randn(2, 1, key_heads, keys, width)
    works = {
        name: partial(attention, *(tensor.to(dtype) for tensor in tensors))
        for name, dtype in {"f32": torch.float32, **HALVES}.items()
    }
    single, *halves = take_turns(works, *CLOSE_RACE).values()
    label = f"one query, {heads} heads on {key_heads} of {width}, {keys:,} keys"
    return [f"{label}: time over that in f32", *(seconds / single for seconds in halves)]


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    header = ["", "as it is", "with f32 products", "with our rotation", "our error over PyTorch's"]
    rows = [products(label, *shape) for label, shape in PASSES.items()]
    publish("bf16", header, rows, keeps_others=True)
    rows = [
        [
            f"both passes, {heads} heads of 64, n = {length:,}: peak memory over PyTorch's",
            *(memory(heads, length, dtype) for dtype in HALVES.values()),
        ]
        for heads, length in ((2, 8192), (32, 2048))
    ]
    publish("halves", ["", *HALVES], rows + [decoding(*cache) for cache in CACHES])

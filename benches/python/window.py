"""A window against PyTorch's fused kernel on blocks, and packed sequences against a batch."""

from functools import partial

import torch
from contestants import Attend, differentiate
from rope_grad.torch import attention
from timing import THREADS, take_turns
from torch import Tensor
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel

HEADS = 4
LENGTH = 16384
WIDTH = 64
WINDOW = 256
SEGMENT = 512


def fused(q: Tensor, k: Tensor, v: Tensor, mask: Tensor | None, is_causal: bool) -> Tensor:
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        return functional.scaled_dot_product_attention(q, k, v, mask, is_causal=is_causal)


def in_blocks() -> Attend:
    """Each block of queries sees its own block of keys and the one before."""
    lag = WINDOW + torch.arange(WINDOW)[:, None] - torch.arange(2 * WINDOW)
    seen = ((lag >= 0) & (lag < WINDOW)).repeat(1, LENGTH // WINDOW, 1, 1)
    seen[:, 0, :, :WINDOW] = False
    mask = torch.zeros(seen.shape).masked_fill(~seen, -torch.inf)

    def with_previous(x: Tensor) -> Tensor:
        blocks = functional.pad(x[0], (0, 0, WINDOW, 0)).unflatten(1, (-1, WINDOW))
        return torch.cat([blocks[:, :-1], blocks[:, 1:]], 2)

    def attend(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        queries = q[0].unflatten(1, (-1, WINDOW))
        return fused(queries, with_previous(k), with_previous(v), mask, False).reshape(q.shape)

    return attend


def as_batch(*tensors: Tensor) -> Tensor:
    q, k, v = (x[0].unflatten(1, (-1, SEGMENT)) for x in tensors)
    return fused(q, k, v, None, True).reshape(tensors[0].shape)


def race(name: str, ours: Attend, theirs: Attend) -> None:
    tensors = list(torch.randn(4, 1, HEADS, LENGTH, WIDTH))
    works = {"ours": partial(differentiate, ours, tensors)}
    works["PyTorch"] = partial(differentiate, theirs, tensors)
    torch.testing.assert_close(works["ours"](), works["PyTorch"](), rtol=0, atol=1e-4)
    best = take_turns(works, 5)
    print(
        f"{name}: ours {best['ours']:.3f} s, PyTorch {best['PyTorch']:.3f} s, "
        f"ratio {best['PyTorch'] / best['ours']:.2f}"
    )


def main() -> None:
    torch.set_num_threads(THREADS)
    torch.manual_seed(0)
    race(f"window of {WINDOW}", partial(attention, window_size=(WINDOW - 1, 0)), in_blocks())
    ids = torch.arange(LENGTH) // SEGMENT
    race(f"segments of {SEGMENT}", partial(attention, segment_ids=ids, is_causal=True), as_batch)


if __name__ == "__main__":
    main()

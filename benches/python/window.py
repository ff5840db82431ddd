"""A window against PyTorch's fused kernel on blocks, and packed sequences against a batch."""

from collections.abc import Callable
from functools import partial

import torch
from contestants import Attend, differentiate
from rope_grad.torch import attention
from tables import publish
from timing import CLOSE_RACE, THREADS, take_turns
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


def in_blocks(x: Tensor, size: int) -> Tensor:
    return torch.unflatten(x[0], 1, (-1, size))


def with_previous(x: Tensor) -> Tensor:
    blocks = in_blocks(functional.pad(x, (0, 0, WINDOW, 0)), WINDOW)
    return torch.cat([blocks[:, :-1], blocks[:, 1:]], 2)


def window_blocks(q: Tensor, k: Tensor, v: Tensor) -> list[Tensor]:
    """Each block of queries gets its own block of keys and the one before."""
    return [in_blocks(q, WINDOW), with_previous(k), with_previous(v)]


def window_mask() -> Tensor:
    lag = WINDOW + torch.arange(WINDOW)[:, None] - torch.arange(2 * WINDOW)
    seen = ((lag >= 0) & (lag < WINDOW)).repeat(1, LENGTH // WINDOW, 1, 1)
    seen[:, 0, :, :WINDOW] = False
    return torch.zeros(seen.shape).masked_fill(~seen, -torch.inf)


def race(name: str, ours: Attend, cut: Callable[..., list[Tensor]], kernel: Attend) -> list[object]:
    """PyTorch is timed with the cutting into blocks, and on blocks that are cut already."""

    def theirs(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        return kernel(*cut(q, k, v)).reshape(q.shape)

    tensors = list(torch.randn(4, 1, HEADS, LENGTH, WIDTH))
    blocks = cut(*tensors[:3])
    blocks.append(tensors[3].view(blocks[0].shape))
    works = {
        "ours": partial(differentiate, ours, tensors),
        "PyTorch": partial(differentiate, theirs, tensors),
        "its kernel alone": partial(differentiate, kernel, blocks),
    }
    torch.testing.assert_close(works["ours"](), works["PyTorch"](), rtol=0, atol=1e-4)
    own, *others = take_turns(works, *CLOSE_RACE).values()
    return [name, own, *(seconds / own for seconds in others)]


def main() -> None:
    torch.set_num_threads(THREADS)
    torch.manual_seed(0)
    window = race(
        f"a window of {WINDOW}",
        partial(attention, window_size=(WINDOW - 1, 0)),
        window_blocks,
        partial(fused, mask=window_mask(), is_causal=False),
    )
    segments = race(
        f"segments of {SEGMENT}",
        partial(attention, segment_ids=torch.arange(LENGTH) // SEGMENT, is_causal=True),
        lambda *tensors: [in_blocks(x, SEGMENT) for x in tensors],
        partial(fused, mask=None, is_causal=True),
    )
    header = [
        "",
        "our seconds",
        "PyTorch's time over ours",
        "the same, on blocks that are cut already",
    ]
    publish("window", header, [window, segments])


if __name__ == "__main__":
    main()

"""One token of `LongAttention.decode`, against an ordinary layer with a cache of all keys."""

from collections.abc import Callable
from functools import partial

import torch
from rope_grad.torch import LongAttention
from tables import publish
from timing import CLOSE_RACE, take_turns
from torch import Tensor, nn

WIDTH, HEADS = 64, 4


class OrdinaryLayer(nn.Module):
    """Its cache is allocated once and written in place. It spends nothing on a rotation."""

    def __init__(self, keys: int) -> None:
        super().__init__()
        self.in_proj = nn.Linear(WIDTH, 3 * WIDTH, bias=False)
        self.out_proj = nn.Linear(WIDTH, WIDTH, bias=False)
        self.keys, self.values = torch.randn(2, 1, HEADS, keys + 1, WIDTH // HEADS)

    def forward(self, x: Tensor) -> Tensor:
        q, self.keys[:, :, -1:], self.values[:, :, -1:] = self.in_proj(x).view(3, 1, HEADS, 1, -1)
        heads = nn.functional.scaled_dot_product_attention(q, self.keys, self.values)
        out: Tensor = self.out_proj(heads.view(x.shape))
        return out


def decoding(layer: LongAttention, keys: int) -> Callable[[], object]:
    """Each call goes on from the one before, as in generation."""
    x, (_, cache) = torch.randn(1, 1, WIDTH), layer.decode(torch.randn(1, keys, WIDTH))

    def step() -> None:
        nonlocal cache
        _, cache = layer.decode(x, cache)

    return step


def race(keys: int) -> list[object]:
    works: dict[str, Callable[[], object]] = {
        "ordinary": partial(OrdinaryLayer(keys), torch.randn(1, 1, WIDTH)),
        "long": decoding(LongAttention(WIDTH), keys),
        "for_recall": decoding(LongAttention.for_recall(WIDTH), keys),
    }
    theirs, ours, for_recall = take_turns(works, *CLOSE_RACE).values()
    return [f"{keys:,}", 1e6 * ours, theirs / ours, theirs / for_recall]


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with torch.no_grad():
        rows = [race(keys) for keys in (512, 4096, 32768)]
    header = [
        "tokens so far",
        "our microseconds",
        "its time over ours",
        "over that of `for_recall`",
    ]
    publish("layer_decoding", header, rows, keeps_others=True)

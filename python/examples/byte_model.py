"""A small byte-level language model, and its training loop."""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from pydoc_data.topics import topics

import torch
from rope_grad.torch import BoundedAttention
from torch import Tensor, nn
from torch.nn import functional

WIDTH, HEADS, LAYERS = 64, 4, 2


def read_text(path: Path | None) -> Tensor:
    """The bytes of a file, or by default of the language reference that comes with Python."""
    text = "\n".join(topics.values()).encode() if path is None else path.read_bytes()
    return torch.tensor(list(text))


class FusedBoundedAttention(BoundedAttention):
    """The same layer on PyTorch's fused kernel."""

    def attend(self, query: Tensor, key: Tensor, value: Tensor, key_mask: Tensor | None) -> Tensor:
        assert self.rope is not None and key_mask is None
        frequencies = torch.tensor(self.rope.frequencies, dtype=torch.float64)
        angles = torch.arange(query.shape[-2])[:, None] * frequencies
        cos, sin = angles.cos().float(), angles.sin().float()

        def turned(x: Tensor) -> Tensor:
            a, b = x.chunk(2, -1)
            # The fused kernel needs keys as wide as values.
            padding = x.new_zeros(*x.shape[:-1], self.value_dim - self.key_dim)
            return torch.cat([a * cos - b * sin, a * sin + b * cos, padding], -1)

        with nn.attention.sdpa_kernel(nn.attention.SDPBackend.FLASH_ATTENTION):
            return functional.scaled_dot_product_attention(
                turned(query), turned(key), value, is_causal=True, scale=self.logit_bound
            )


class Block(nn.Module):
    def __init__(self, attention: nn.Module | None) -> None:
        super().__init__()
        self.attention, self.norm = attention, nn.LayerNorm(WIDTH)
        self.mlp = nn.Sequential(
            nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 2 * WIDTH), nn.GELU(), nn.Linear(2 * WIDTH, WIDTH)
        )

    def forward(self, x: Tensor) -> Tensor:
        x = x if self.attention is None else x + self.attention(self.norm(x))
        out: Tensor = x + self.mlp(x)
        return out


class ByteModel(nn.Module):
    """An embedding, a causal convolution over four bytes, and two blocks."""

    def __init__(self, attention: Callable[[], nn.Module | None], seed: int = 0) -> None:
        super().__init__()
        torch.manual_seed(seed)
        self.embedding, self.mix = (
            nn.Embedding(256, WIDTH),
            nn.Conv1d(WIDTH, WIDTH, 4, groups=WIDTH),
        )
        self.rest = nn.Sequential(
            *(Block(attention()) for _ in range(LAYERS)), nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 256)
        )

    def forward(self, window: Tensor) -> Tensor:
        """The bits for each byte of `window`, given those before it."""
        x = self.mix(functional.pad(self.embedding(window[:, :-1]).mT, (3, 0))).mT.contiguous()
        return functional.cross_entropy(
            self.rest(x).flatten(0, 1), window[:, 1:].flatten()
        ) / math.log(2)


def train(
    model: ByteModel, text: Tensor, steps: int, batch: int, context: int
) -> Iterator[tuple[float, float]]:
    """Yields the loss and the seconds of each step. The windows are the same at every run."""
    optimizer, generator = (
        torch.optim.AdamW(model.parameters(), 1e-2),
        torch.Generator().manual_seed(1),
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps, 1e-3)
    for _ in range(steps):
        start = time.perf_counter()
        firsts = torch.randint(len(text) - context, (batch, 1), generator=generator)
        loss = model(text[firsts + torch.arange(context + 1)])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        yield loss.item(), time.perf_counter() - start

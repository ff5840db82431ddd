"""A small byte-level language model: training, measuring and sampling."""

import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

WIDTH, LAYERS = 64, 2
# The bytes that the convolution reads.
REACH = 4
# It fills the start of the shorter texts of a batch.
PADDING = -1
# Of Python's library. The layers were tuned on its top-level modules, and never on these.
PACKAGES = [
    "asyncio",
    "email",
    "http",
    "importlib",
    "json",
    "logging",
    "multiprocessing",
    "unittest",
    "urllib",
]


def read_text(path: Path | None) -> Tensor:
    """The bytes of a file, or by default the source of `PACKAGES`."""
    library = Path(os.__file__).parent
    files = [path] if path else sorted(f for name in PACKAGES for f in library.glob(f"{name}/*.py"))
    return torch.tensor(list(b"".join(file.read_bytes() for file in files)), dtype=torch.long)


class Block(nn.Module):
    def __init__(self, attention: nn.Module | None, hidden: int) -> None:
        super().__init__()
        self.attention, self.norm = attention, nn.LayerNorm(WIDTH)
        self.mlp = nn.Sequential(
            nn.LayerNorm(WIDTH), nn.Linear(WIDTH, hidden), nn.GELU(), nn.Linear(hidden, WIDTH)
        )

    def forward(self, x: Tensor) -> Tensor:
        x = x if self.attention is None else x + self.attention(self.norm(x))
        out: Tensor = x + self.mlp(x)
        return out


class ByteModel(nn.Module):
    """An embedding, a causal convolution over four bytes, and two blocks."""

    def __init__(
        self, attention: Callable[[], nn.Module | None], seed: int = 0, hidden: int = 2 * WIDTH
    ) -> None:
        super().__init__()
        torch.manual_seed(seed)
        self.embedding = nn.Embedding(256, WIDTH)
        self.mix = nn.Conv1d(WIDTH, WIDTH, REACH, groups=WIDTH)
        self.blocks = nn.Sequential(*(Block(attention(), hidden) for _ in range(LAYERS)))
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 256))

    def embed(self, text: Tensor) -> Tensor:
        vectors = self.embedding(text.clamp_min(0)).masked_fill(text[..., None] == PADDING, 0)
        mixed: Tensor = self.mix(functional.pad(vectors.mT, (REACH - 1, 0)))
        return mixed.mT.contiguous()

    def forward(self, window: Tensor) -> Tensor:
        """The bits for each byte of `window`, given those before it."""
        logits = self.head(self.blocks(self.embed(window[:, :-1])))
        return functional.cross_entropy(logits.flatten(0, 1), window[:, 1:].flatten()) / math.log(2)

    @torch.no_grad()
    def decode(self, text: Tensor, new: int, caches: list[Any]) -> tuple[Tensor, list[Any]]:
        """The logits of the byte after `text`, whose last `new` bytes the blocks' caches lack, and
        the next caches. It is for a model whose attention can `decode`."""
        x, is_real = self.embed(text[:, 1 - REACH - new :])[:, -new:], text[:, -new:] != PADDING
        blocks: list[Any] = list(self.blocks)
        later = []
        for block, cache in zip(blocks, caches, strict=True):
            attended, cache = block.attention.decode(block.norm(x), cache, is_real)
            x = x + attended
            x = x + block.mlp(x)
            later.append(cache)
        return self.head(x[:, -1]), later


def train(
    model: ByteModel, text: Tensor, steps: int, batch: int, context: int, seed: int = 0
) -> Iterator[float]:
    """Yields the loss of each step. The windows depend on the seed alone."""
    optimizer = torch.optim.AdamW(model.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps, 1e-3)
    generator = torch.Generator().manual_seed(1 + seed)
    for _ in range(steps):
        firsts = torch.randint(len(text) - context, (batch, 1), generator=generator)
        loss = model(text[firsts + torch.arange(context + 1)])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        yield loss.item()


@torch.no_grad()
def held_out_loss(model: ByteModel, text: Tensor, context: int) -> float:
    windows = text.unfold(0, context + 1, context)
    return float(torch.stack([model(window[None]) for window in windows]).mean())


def sample(model: ByteModel, prompt: bytes, length: int, temperature: float) -> Iterator[int]:
    """Continues a prompt."""
    text, new, caches = torch.tensor([list(prompt)]), len(prompt), [None] * LAYERS
    for _ in range(length):
        logits, caches = model.decode(text, new, caches)
        byte = torch.multinomial((logits / temperature).softmax(1), 1)
        text, new = torch.cat([text, byte], 1)[:, -REACH:], 1
        yield int(byte)

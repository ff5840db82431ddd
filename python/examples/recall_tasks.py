"""Three tasks of recall. The last tokens of a sequence ask for something that lies far back."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from byte_model import read_text
from torch import Generator, Tensor, nn

SYMBOLS = 16
NAMES, VALUES, PAIRS = 32, 32, 16
DIGITS, PLACES = 10, 5


class Stage(NamedTuple):
    length: int
    batch: int
    steps: int = 1
    rate: float = 1e-2
    # Whether the rate falls to 0 over the second half.
    anneals: bool = False


class Task(NamedTuple):
    # Takes the batch and the length. Gives the tokens, and an answer for each of the last ones.
    draw: Callable[[int, int, Generator], tuple[Tensor, Tensor]]
    vocabulary: int
    classes: int
    width: int
    curricula: dict[str, tuple[Stage, ...]]
    # Whether the model has layer norms and a residual connection, and its gradients are clipped.
    is_normed: bool = True
    embedding: Callable[[int, int], nn.Module] = nn.Embedding


def draw_symbol(batch: int, length: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """One of 16 marked symbols lies in the first half of a run of 16 others."""
    tokens = torch.randint(SYMBOLS, (batch, length), generator=generator)
    answers = torch.randint(SYMBOLS, (batch, 1), generator=generator)
    places = torch.randint(length // 2, (batch, 1), generator=generator)
    tokens.scatter_(1, places, SYMBOLS + answers)
    tokens[:, -1] = 2 * SYMBOLS
    return tokens, answers


def distinct(batch: int, size: int, count: int, generator: Generator) -> Tensor:
    """For each row, `count` different numbers below `size`."""
    return torch.rand(batch, size, generator=generator).topk(count).indices


def draw_pairs(batch: int, length: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Each token is a name with a value. Sixteen have distinct names from the first 32, and the
    noise has names from 32 others. The last sixteen repeat those names, with a blank value."""
    names = torch.randint(NAMES, 2 * NAMES, (batch, length), generator=generator)
    values = torch.randint(VALUES, (batch, length), generator=generator)
    asked, places = (distinct(batch, size, PAIRS, generator) for size in (NAMES, length - PAIRS))
    names.scatter_(1, places, asked)
    names[:, -PAIRS:], values[:, -PAIRS:] = asked, VALUES
    return names * (VALUES + 1) + values, values.gather(1, places)


class PairEmbedding(nn.Module):
    """The sum of a vector for the name and one for the value."""

    def __init__(self, vocabulary: int, width: int) -> None:
        super().__init__()
        self.names = nn.Embedding(vocabulary // (VALUES + 1), width)
        self.values = nn.Embedding(VALUES + 1, width)

    def forward(self, tokens: Tensor) -> Tensor:
        vectors: Tensor = self.names(tokens // (VALUES + 1)) + self.values(tokens % (VALUES + 1))
        return vectors


@cache
def prose() -> Tensor:
    return read_text(None)


def draw_passkey(batch: int, length: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Five digits, each a token that also tells its place, are strewn over the first half of some
    real text. The last five tokens ask for the places."""
    firsts = torch.randint(len(prose()) - length, (batch,), generator=generator)
    tokens = prose().unfold(0, length, 1)[firsts]
    answers = torch.randint(DIGITS, (batch, PLACES), generator=generator)
    blanks = 256 + (DIGITS + 1) * torch.arange(PLACES)
    tokens.scatter_(1, distinct(batch, length // 2, PLACES, generator), blanks + 1 + answers)
    tokens[:, -PLACES:] = blanks
    return tokens, answers


CURRICULA = {
    "steps": (Stage(32, 16, 150), Stage(1024, 8, 250), Stage(8192, 4, 100)),
    "ramp": tuple(Stage(int(32 * 2 ** (step / 70)), 8) for step in range(500)),
}
ANNEALED = (
    Stage(64, 32, 300, 1e-2, True),
    Stage(512, 8, 300, 1e-2, True),
    Stage(4096, 2, 200, 5e-3, True),
    Stage(65536, 1, 150, 3e-3, True),
)
TASKS = {
    "symbol": Task(draw_symbol, 2 * SYMBOLS + 1, SYMBOLS, 32, CURRICULA, is_normed=False),
    "pairs": Task(
        draw_pairs,
        2 * NAMES * (VALUES + 1),
        VALUES,
        64,
        {"annealed": ANNEALED},
        embedding=PairEmbedding,
    ),
    "passkey": Task(draw_passkey, 256 + (DIGITS + 1) * PLACES, DIGITS, 64, CURRICULA),
}

"""Trains one layer to recall pairs of a name and a value from anywhere in a long run of noise.

Each token is a name with a value. Sixteen have distinct names from the first 32, and the noise has
names from 32 others. The last sixteen tokens repeat the sixteen names, with a blank value.
"""

import time
from pathlib import Path
from typing import NamedTuple

import output
import torch
from rope_grad.torch import LongAttention
from torch import Tensor, nn
from tqdm import tqdm

WIDTH, NAMES, VALUES, PAIRS = 64, 32, 32, 16


class Stage(NamedTuple):
    length: int
    batch: int
    steps: int
    rate: float


CURRICULUM = (
    Stage(64, 32, 300, 1e-2),
    Stage(512, 8, 300, 1e-2),
    Stage(4096, 2, 200, 5e-3),
    Stage(65536, 1, 150, 3e-3),
)
# Lengths, each with its number of sequences.
TESTS = {64: 64, 512: 64, 4096: 64, 65536: 32, 2**20: 4}
QUICK_CURRICULUM = (Stage(64, 16, 100, 1e-2), Stage(512, 4, 200, 1e-2))
QUICK_TESTS = {64: 16, 4096: 16}


def draw(batch: int, length: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """Names, values and the answers."""

    def distinct(count: int) -> Tensor:
        return torch.ones(batch, count).multinomial(PAIRS, generator=generator)

    names = torch.randint(NAMES, 2 * NAMES, (batch, length), generator=generator)
    values = torch.randint(VALUES, (batch, length), generator=generator)
    asked, places = distinct(NAMES), distinct(length - PAIRS)
    names.scatter_(1, places, asked)
    names[:, -PAIRS:], values[:, -PAIRS:] = asked, VALUES
    return names, values, values.gather(1, places)


class Model(nn.Module):
    def __init__(self, layer: LongAttention) -> None:
        super().__init__()
        self.names, self.values = nn.Embedding(2 * NAMES, WIDTH), nn.Embedding(VALUES + 1, WIDTH)
        self.norm, self.layer = nn.LayerNorm(WIDTH), layer
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, VALUES))

    def forward(self, names: Tensor, values: Tensor) -> Tensor:
        x = self.names(names) + self.values(values)
        logits: Tensor = self.head(x[:, -PAIRS:] + self.layer(self.norm(x))[:, -PAIRS:])
        return logits


def train(model: Model, stages: tuple[Stage, ...], name: str, seed: int) -> list[float]:
    """Returns the loss of each step."""
    optimizer = torch.optim.AdamW(model.parameters())
    generator = torch.Generator().manual_seed(2 * seed)
    losses = []
    for stage in stages:
        for step in tqdm(range(stage.steps), f"{name}, n = {stage.length:,}", leave=False):
            optimizer.param_groups[0]["lr"] = stage.rate * min(1, 2 - 2 * step / stage.steps)
            names, values, answers = draw(stage.batch, stage.length, generator)
            loss = nn.functional.cross_entropy(model(names, values).mT, answers)
            optimizer.zero_grad()
            torch.autograd.backward(loss)
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            losses.append(loss.item())
    return losses


@torch.no_grad()
def accuracy(model: Model, length: int, sequences: int, seed: int) -> float:
    generator = torch.Generator().manual_seed(2 * seed + 1)
    right = 0
    for _ in tqdm(range(sequences), f"testing at {length:,}", leave=False):
        names, values, answers = draw(1, length, generator)
        right += int((model(names, values).argmax(-1) == answers).sum())
    return right / (sequences * PAIRS)


def save(losses: dict[str, list[float]], scores: dict[str, dict[int, float]], folder: Path) -> None:
    figure = output.new_figure()
    curves, results = figure.subplots(1, 2)
    for name, by_length in scores.items():
        curves.plot(10 * torch.arange(len(losses[name]) // 10), smoothed(losses[name]), label=name)
        results.semilogx(list(by_length), [100 * share for share in by_length.values()], "o-")
    results.axhline(100 / VALUES, color="grey", linestyle=":")
    curves.set(xlabel="steps, at growing lengths", ylabel="training loss")
    results.set(xlabel="tokens", ylabel="right answers, %; dotted is chance", ylim=(0, 103))
    curves.legend()
    figure.suptitle("Recall of sixteen pairs in noise, with one layer")
    rows = ([name, n, f"{share:.4f}"] for name, row in scores.items() for n, share in row.items())
    output.save(folder / "recall", figure, "attention,length,accuracy", rows)


def smoothed(losses: list[float]) -> Tensor:
    return torch.tensor(losses).unfold(0, 10, 10).mean(1)


def main() -> None:
    parser = output.parser_for(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    output.make_folder(parser, options.output)
    stages, tests = (QUICK_CURRICULUM, QUICK_TESTS) if options.quick else (CURRICULUM, TESTS)
    losses, scores = {}, {}
    for name, global_heads in (("long", None), ("local", 0)):
        torch.manual_seed(options.seed)
        model = Model(LongAttention(WIDTH, global_heads=global_heads))
        start = time.perf_counter()
        losses[name] = train(model, stages, name, options.seed)
        minutes = (time.perf_counter() - start) / 60
        scores[name] = {n: accuracy(model, n, count, options.seed) for n, count in tests.items()}
        each = ", ".join(f"{share:.1%} at {n:,}" for n, share in scores[name].items())
        print(f"{name:6} trained in {minutes:.1f} minutes: {each}", flush=True)
    save(losses, scores, options.output)


if __name__ == "__main__":
    main()

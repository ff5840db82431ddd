"""A model of one layer for the tasks of recall: training and testing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from recall_tasks import Stage, Task
from rope_grad.torch import LongAttention, attention
from torch import Tensor, nn
from torch.nn import functional


def last_rows(rows: int, counts: Tensor, q: Tensor, k: Tensor, v: Tensor, **options: Any) -> Tensor:
    """Attention for the last `rows` queries alone. For global heads, key j stands for
    `counts[:, j]` equal ones."""
    if "key_bias" in options:
        options["key_bias"] = options["key_bias"] + counts.log()[:, None]
    first = q.shape[2] - rows
    out = attention(q[:, :, first:], k, v, query_offset=first, **options)
    return functional.pad(out, (0, 0, first, 0))


class RecallModel(nn.Module):
    """An embedding, one layer and a linear map.

    With `merges`, a `LongAttention` gives the same answers from a far shorter sequence. Tokens
    before the window reach the answers only through global heads, which know no order. So m equal
    tokens weigh as much as one whose bias is higher by ln m.
    """

    def __init__(self, task: Task, layer: Callable[[int], nn.Module], merges: bool) -> None:
        super().__init__()
        self.task, self.embedding = task, task.embedding(task.vocabulary, task.width)
        self.layer = layer(task.width)
        self.merges = merges and isinstance(self.layer, LongAttention)
        norm = nn.LayerNorm if task.is_normed else nn.Identity
        self.norm = norm(task.width)
        self.head = nn.Sequential(norm(task.width), nn.Linear(task.width, task.classes))

    def merged(self, tokens: Tensor, kept: int) -> tuple[Tensor, Tensor]:
        """One of each token, and then the last `kept`; and how many each stands for."""
        batch, size = len(tokens), self.task.vocabulary
        if tokens.shape[1] <= size + kept:
            return tokens, torch.ones(tokens.shape)
        counts = torch.stack([row.bincount(minlength=size) for row in tokens[:, :-kept]])
        tokens = torch.cat([torch.arange(size).expand(batch, -1), tokens[:, -kept:]], 1)
        return tokens, functional.pad(counts.float(), (0, kept), value=1)

    def forward(self, tokens: Tensor, questions: int) -> Tensor:
        """The logits of the last tokens, [batch, questions, classes]."""
        options = {}
        if self.merges and isinstance(self.layer, LongAttention):
            tokens, counts = self.merged(tokens, self.layer.window + questions)
            options["attend"] = partial(last_rows, questions, counts)
        x = self.embedding(tokens)
        out = self.layer(self.norm(x), **options)[:, -questions:]
        logits: Tensor = self.head(x[:, -questions:] + out if self.task.is_normed else out)
        return logits


def train(model: RecallModel, stages: tuple[Stage, ...], seed: int) -> None:
    optimizer = torch.optim.AdamW(model.parameters())
    generator = torch.Generator().manual_seed(2 * seed)
    for stage in stages:
        for step in range(stage.steps):
            share = min(1, 2 - 2 * step / stage.steps) if stage.anneals else 1
            optimizer.param_groups[0]["lr"] = stage.rate * share
            tokens, answers = model.task.draw(stage.batch, stage.length, generator)
            loss = functional.cross_entropy(model(tokens, answers.shape[1]).mT, answers)
            optimizer.zero_grad()
            torch.autograd.backward(loss)
            if model.task.is_normed:
                nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()


@torch.no_grad()
def accuracy(model: RecallModel, length: int, sequences: int, seed: int) -> float:
    generator = torch.Generator().manual_seed(2 * seed + 1)
    right = []
    for _ in range(sequences):
        tokens, answers = model.task.draw(1, length, generator)
        right.append(model(tokens, answers.shape[1]).argmax(-1) == answers)
    return float(torch.cat(right).double().mean())

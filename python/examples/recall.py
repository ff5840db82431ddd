"""Trains one layer to recall from far back, on three tasks and with several seeds."""

from collections.abc import Callable
from itertools import groupby, product
from pathlib import Path
from statistics import median
from typing import NamedTuple

import output
import torch
from delta_rule import GatedDeltaRule
from recall_model import RecallModel, accuracy, train
from recall_tasks import TASKS, Stage
from rope_grad.torch import LongAttention
from torch import nn
from tqdm import trange

# For each width, the values and copies that match `for_recall` in parameters and in state.
DELTA_SIZES = {32: (144, 9), 64: (200, 5)}
LAYERS: dict[str, Callable[[int], nn.Module]] = {
    "for_recall": LongAttention.for_recall,
    "long": LongAttention,
    "delta": lambda width: GatedDeltaRule(width, *DELTA_SIZES[width]),
}
LENGTH, FAR_LENGTH, SEQUENCES = 32768, 2**20, 100
QUICK = (Stage(64, 8, 150), Stage(1024, 8, 100))


class Score(NamedTuple):
    task: str
    curriculum: str
    attention: str
    seed: int
    length: int
    accuracy: float


def scores_of(task: str, curriculum: str, layer: str, seed: int, whole: bool) -> list[Score]:
    torch.manual_seed(seed)
    model = RecallModel(TASKS[task], LAYERS[layer], merges=not whole)
    is_quick = curriculum == "quick"
    train(model, QUICK if is_quick else TASKS[task].curricula[curriculum], seed)
    lengths = [2048] if is_quick else [LENGTH, FAR_LENGTH] if model.merges else [LENGTH]
    return [
        Score(task, curriculum, layer, seed, n, round(accuracy(model, n, SEQUENCES, seed), 4))
        for n in lengths
    ]


def save(scores: list[Score], folder: Path) -> None:
    figure = output.new_figure()
    shown = [score for score in scores if score.length != FAR_LENGTH]
    panels = [list(own) for _, own in groupby(shown, lambda score: score[:2])]
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, own in zip(row, panels, strict=True):
        layers, shares = [score.attention for score in own], [score.accuracy for score in own]
        axes.plot(layers, [100 * share for share in shares], "o", alpha=0.4)
        axes.set(title=", ".join(own[0][:2]), ylim=(0, 104), xlim=(-0.5, len(set(layers)) - 0.5))
        axes.tick_params("x", labelrotation=30)
    row[0].set_ylabel("right answers, %")
    figure.suptitle(f"Recall at {shown[0].length:,} tokens; one dot for each seed")
    output.save(folder / "recall", figure, ",".join(Score._fields), scores)


def main() -> None:
    parser = output.parser_for(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--layers", nargs="+", choices=LAYERS, default=list(LAYERS))
    parser.add_argument("--seeds", type=output.positive, help="default: 10")
    parser.add_argument("--whole", action="store_true", help="do not merge equal tokens")
    options = parser.parse_args()
    output.make_folder(parser, options.output)
    seeds = options.seeds or (1 if options.quick else 10)
    scores: list[Score] = []
    for task in options.tasks:
        curricula = ["quick"] if options.quick else list(TASKS[task].curricula)
        for curriculum, layer in product(curricula, options.layers):
            name = f"{task}, {curriculum}, {layer}"
            runs = [
                scores_of(task, curriculum, layer, seed, options.whole)
                for seed in trange(seeds, desc=name, leave=False)
            ]
            shares = [run[0].accuracy for run in runs]
            print(f"{name}: median {median(shares):.0%}, least {min(shares):.0%}", flush=True)
            scores += [score for run in runs for score in run]
    save(scores, options.output)


if __name__ == "__main__":
    main()

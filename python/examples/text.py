"""Trains one byte model with LongAttention, and with rivals of about its size."""

from collections.abc import Callable
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import output
import torch
from byte_model import WIDTH, ByteModel, held_out_loss, read_text, train
from delta_rule import GatedDeltaRule
from rivals import HEAD_WIDTH, SoftmaxAttention
from rope_grad.torch import LongAttention
from torch import Tensor
from tqdm import tqdm

# The rivals spend what LongAttention gives its global heads on wider heads.
HEADS = 6
MODELS: dict[str, Callable[[int], ByteModel]] = {
    "long": lambda seed: ByteModel(lambda: LongAttention(WIDTH), seed),
    "for_recall": lambda seed: ByteModel(lambda: LongAttention.for_recall(WIDTH), seed),
    "delta": lambda seed: ByteModel(lambda: GatedDeltaRule(WIDTH, values=96, copies=8), seed),
    "local": lambda seed: ByteModel(
        lambda: LongAttention(WIDTH, local_heads=HEADS, local_dim=HEAD_WIDTH, global_heads=0), seed
    ),
    "gated": lambda seed: ByteModel(lambda: SoftmaxAttention(WIDTH, HEADS, True), seed),
    "softmax": lambda seed: ByteModel(lambda: SoftmaxAttention(WIDTH, HEADS, False), seed),
    "none": lambda seed: ByteModel(lambda: None, seed, hidden=5 * WIDTH),
}


class Run(NamedTuple):
    name: str
    seed: int
    parameters: int
    held_out: float
    losses: list[float]


def trained(
    name: str, seed: int, texts: tuple[Tensor, Tensor], steps: int, context: int
) -> tuple[ByteModel, Run]:
    training, held_out = texts
    model = MODELS[name](seed)
    learning = train(model, training, steps, 1, context, seed)
    losses = list(tqdm(learning, f"{name}, seed {seed}", steps, leave=False))
    size = sum(parameter.numel() for parameter in model.parameters())
    return model, Run(name, seed, size, held_out_loss(model, held_out, context), losses)


def save(runs: list[Run], context: int, folder: Path) -> None:
    figure = output.new_figure()
    curves, results = figure.subplots(1, 2)
    for place, name in enumerate(dict.fromkeys(run.name for run in runs)):
        own = [run for run in runs if run.name == name]
        losses = torch.tensor([run.losses for run in own]).mean(0)
        size = max(1, len(losses) // 20)
        smooth = losses.unfold(0, size, size).mean(1)
        curves.plot(size * torch.arange(1, len(smooth) + 1), smooth, f"C{place}", label=name)
        results.plot([name] * len(own), [run.held_out for run in own], f"C{place}o")
    curves.set(xlabel="steps", ylabel="training loss, bits a byte")
    results.set(xlabel="attention; one dot for each seed", ylabel="held-out bits a byte")
    results.tick_params("x", labelrotation=30)
    curves.legend()
    figure.suptitle(f"A byte model at a context of {context:,}")
    rows = ([*run[:3], f"{run.held_out:.4f}"] for run in runs)
    output.save(folder / "text", figure, "attention,seed,parameters,held_out", rows)


def main() -> None:
    parser = output.parser_for(__doc__)
    parser.add_argument("text", nargs="?", type=Path, help="default: a part of Python's library")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--context", type=output.positive, help="default: 4096")
    parser.add_argument("--steps", type=output.positive, help="default: 600")
    parser.add_argument("--seeds", type=output.positive, help="default: 5")
    options = parser.parse_args()
    context = options.context or (512 if options.quick else 4096)
    steps = options.steps or (30 if options.quick else 600)
    seeds = options.seeds or (1 if options.quick else 5)
    try:
        text = read_text(options.text)
    except OSError as error:
        parser.error(str(error))
    training, held_out = text.tensor_split([len(text) * 9 // 10])
    if len(held_out) <= context:
        parser.error(f"a tenth of the text must be longer than the context of {context} bytes")
    held_out = held_out[: 8 * context + 1] if options.quick else held_out
    output.make_folder(parser, options.output)

    runs = []
    for name in options.models:
        for seed in range(seeds):
            model, run = trained(name, seed, (training, held_out), steps, context)
            runs.append(run)
            if name == "long" and seed == 0:
                torch.save(model.state_dict(), options.output / "long.pt")
        results = [run.held_out for run in runs[-seeds:]]
        each = ", ".join(f"{result:.3f}" for result in results)
        size = runs[-1].parameters
        print(
            f"{name:10} {size:,} parameters  {mean(results):.3f} bits a byte ({each})", flush=True
        )
    save(runs, context, options.output)


if __name__ == "__main__":
    main()

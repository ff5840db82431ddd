"""Trains one model twice from one seed: with PyTorch's fused attention, and with rope-grad's."""

import argparse
import csv
from itertools import accumulate
from pathlib import Path
from statistics import median

from byte_model import HEADS, WIDTH, ByteModel, FusedBoundedAttention, read_text, train
from matplotlib.figure import Figure
from rope_grad.torch import BoundedAttention, last_report

Run = list[tuple[float, float]]


def save(runs: dict[str, Run], context: int, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "training.csv", "w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["attention", "step", "loss", "seconds"])
        writer.writerows(
            [name, step, *row] for name, run in runs.items() for step, row in enumerate(run, 1)
        )
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    by_step, by_time = figure.subplots(1, 2, sharey=True)
    for (name, run), style in zip(runs.items(), ["C1-", "C0.--"], strict=True):
        losses, seconds = zip(*run, strict=True)
        by_step.plot(range(1, len(run) + 1), losses, style, label=name)
        by_time.plot(list(accumulate(seconds)), losses, style)
    by_step.set(xlabel="steps", ylabel="training loss, bits a byte")
    by_time.set(xlabel="seconds")
    by_step.legend()
    figure.suptitle(f"One model trained both ways, at a context of {context:,} bytes")
    figure.savefig(folder / "training.svg", metadata={"Date": None, "Creator": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", nargs="?", type=Path, help="default: Python's language reference")
    parser.add_argument("--context", type=int, default=32768)
    parser.add_argument("--steps", type=int, default=24)
    parser.add_argument("--quick", action="store_true", help="6 steps at a context of 2,048")
    parser.add_argument("-o", "--output", type=Path, default=Path("training"), help="a folder")
    options = parser.parse_args()
    context, steps = (2048, 6) if options.quick else (options.context, options.steps)
    try:
        text = read_text(options.text)
    except OSError as error:
        parser.error(str(error))
    if not 0 < context < len(text) or steps < 1:
        parser.error(f"need at least one step, and a context below the text's {len(text)} bytes")

    models = {
        "PyTorch": ByteModel(lambda: FusedBoundedAttention(WIDTH, HEADS)),
        "rope-grad": ByteModel(lambda: BoundedAttention(WIDTH, HEADS, method="polynomial")),
    }
    runs: dict[str, Run] = {name: [] for name in models}
    # The two take turns, so that a busy machine slows both.
    for step in zip(
        *(train(model, text, steps, 1, context) for model in models.values()), strict=True
    ):
        for name, (loss, seconds) in zip(runs, step, strict=True):
            runs[name].append((loss, seconds))
            print(
                f"step {len(runs[name]):3}  {name:10} {loss:.5f} bits a byte  {seconds:6.2f} s",
                flush=True,
            )

    theirs, ours = runs.values()
    apart = max(abs(a / b - 1) for (a, _), (b, _) in zip(ours, theirs, strict=True))
    ratio = median(seconds for _, seconds in theirs) / median(seconds for _, seconds in ours)
    print(
        f"{last_report()}\nThe curves differ by at most {apart:.1e}, relatively. "
        f"Time of a step, theirs over ours: {ratio:.1f}."
    )
    save(runs, context, options.output)


if __name__ == "__main__":
    main()

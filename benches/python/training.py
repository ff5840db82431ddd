"""The tables of the training page, from the results that the examples left in docs/figures."""

import csv
from itertools import groupby
from statistics import mean

from tables import FIGURES, publish, publish_text

NAMES = {
    "long": "**`LongAttention`**",
    "local": "local heads alone",
    "gated": "full softmax with forget gates, quadratic but for skipping",
    "softmax": "ordinary softmax with RoPE, quadratic",
    "none": "none",
}


def read(name: str) -> list[dict[str, str]]:
    with open(FIGURES / f"{name}.csv", newline="") as file:
        return list(csv.DictReader(file))


def by_attention(name: str, column: str) -> dict[str, list[float]]:
    groups = groupby(read(name), lambda row: row["attention"])
    return {kind: [float(row[column]) for row in rows] for kind, rows in groups}


def text() -> None:
    losses = sorted(by_attention("text", "held_out").items(), key=lambda item: mean(item[1]))
    rows = [
        [NAMES[kind], f"{mean(each):.3f}", ", ".join(f"{loss:.3f}" for loss in each)]
        for kind, each in losses
    ]
    publish("text", ["attention", "held-out bits a byte", "the seeds"], rows)


def recall() -> None:
    lengths = [f"{length:,.0f}" for length in by_attention("recall", "length")["long"]]
    accuracies = by_attention("recall", "accuracy").items()
    rows = [[NAMES[kind], *(f"{share:.1%}" for share in each)] for kind, each in accuracies]
    publish("recall", ["right answers at n", *lengths], rows)


def speed() -> None:
    ratios: dict[str, dict[str, float]] = {"seconds": {}, "loss": {}}
    for row in read("speed"):
        ratio = float(row["pytorch"]) / float(row["rope_grad"])
        ratios[row["measure"]][f"{int(row['at']):,}"] = ratio
    times, losses = ratios.values()
    publish("layer", ["n", *times], [["its time over ours", *times.values()]])
    apart = max(abs(ratio - 1) for ratio in losses.values())
    publish_text(
        "curves", f"Over {len(losses)} steps the losses differ by at most {apart:.0e}, relatively."
    )


def cost_of_a_bound() -> None:
    losses = by_attention("cost_of_a_bound", "held_out")
    row = ["held-out bits a byte", *(f"{mean(each):.3f}" for each in losses.values())]
    publish("bounded", ["attention", *losses], [row])


if __name__ == "__main__":
    text()
    recall()
    speed()
    cost_of_a_bound()

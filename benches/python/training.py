"""The tables of the training page, from the results that the examples left in docs/figures."""

import csv
from itertools import groupby
from statistics import mean, median, stdev

from tables import FIGURES, publish, publish_text, table

NAMES = {
    "long": "`LongAttention`",
    "for_recall": "`LongAttention.for_recall`",
    "delta": "gated delta rule",
    "local": "local heads alone",
    "gated": "full softmax with forget gates, quadratic but for skipping",
    "softmax": "ordinary softmax with RoPE, quadratic",
    "none": "none",
}
SPREAD = ["held-out bits a byte", "standard deviation", "range", "seeds"]


def read(name: str) -> list[dict[str, str]]:
    with open(FIGURES / f"{name}.csv", newline="") as file:
        return list(csv.DictReader(file))


def by_attention(name: str, column: str) -> dict[str, list[float]]:
    groups = groupby(read(name), lambda row: row["attention"])
    return {kind: [float(row[column]) for row in rows] for kind, rows in groups}


def spread(losses: list[float]) -> list[object]:
    """The mean, the standard deviation, the range and the count."""
    ends = f"{min(losses):.3f} to {max(losses):.3f}"
    return [f"{mean(losses):.3f}", f"{stdev(losses):.3f}", ends, len(losses)]


def text() -> None:
    losses = sorted(by_attention("text", "held_out").items(), key=lambda item: mean(item[1]))
    sizes = by_attention("text", "parameters")
    rows = [[NAMES[kind], f"{sizes[kind][0]:,.0f}", *spread(each)] for kind, each in losses]
    publish_text("text", table(["attention", "parameters", *SPREAD], rows))


def recall() -> None:
    shares: dict[tuple[str, str], dict[tuple[str, str], list[float]]] = {}
    for row in read("recall"):
        cells = shares.setdefault((row["task"], row["curriculum"]), {})
        cells.setdefault((row["attention"], row["length"]), []).append(100 * float(row["accuracy"]))

    def cell(each: list[float] | None) -> str:
        return f"{median(each):.0f} ({min(each):.0f} to {max(each):.0f})" if each else "not run"

    columns = {(kind, "32768"): NAMES[kind] for kind in ("for_recall", "long", "delta")}
    columns["for_recall", "1048576"] = "`for_recall` at 1,048,576"
    rows = [[*run, *(cell(cells.get(key)) for key in columns)] for run, cells in shares.items()]
    publish_text("recall", table(["task", "curriculum", *columns.values()], rows))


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
    rows = [[kind, *spread(each)] for kind, each in losses.items()]
    publish_text("bounded", table(["attention", *SPREAD], rows))


if __name__ == "__main__":
    text()
    recall()
    speed()
    cost_of_a_bound()

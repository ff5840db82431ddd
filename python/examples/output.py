"""Where the examples put their tables and plots."""

import argparse
import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("-o", "--output", type=Path, default=Path("training"), help="a folder")
    return parser


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not positive")
    return int(text)


def make_folder(parser: argparse.ArgumentParser, folder: Path) -> None:
    """Call it before a long run."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(str(error))


def new_figure() -> Figure:
    return Figure(figsize=(9, 3.4), layout="constrained")


def save(stem: Path, figure: Figure, header: str, rows: Iterable[Sequence[object]]) -> None:
    figure.savefig(stem.with_suffix(".svg"), metadata={"Date": None, "Creator": None})
    save_table(stem, header, rows)


def save_table(stem: Path, header: str, rows: Iterable[Sequence[object]]) -> None:
    with open(stem.with_suffix(".csv"), "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header.split(","), *rows])

"""Writes results into the manual, between the lines `<!-- bench: NAME -->` and `<!-- end -->`."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[2]
FIGURES = ROOT / "docs/figures"


def figure(value: float, digits: int = 3) -> str:
    """Rounded to so many significant digits, and without an exponent."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def publish_text(name: str, text: str, root: Path = ROOT) -> None:
    print(text, end="\n\n", flush=True)
    start, end = f"<!-- bench: {name} -->\n", "<!-- end -->"
    block = re.compile(f"{re.escape(start)}.*?{end}", re.S)
    for page in [root / "README.md", *(root / "docs").glob("*.md")]:
        content, found = block.subn(lambda _: f"{start}\n{text}\n\n{end}", page.read_text("utf-8"))
        if found:
            draft = page.with_suffix(".draft")
            draft.write_text(content, "utf-8")
            draft.replace(page)
            return
    raise LookupError(f"no page has a place for {name}")


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        return (
            "| " + " | ".join(figure(x) if isinstance(x, float) else str(x) for x in cells) + " |"
        )

    return "\n".join([line(header), "|---" * len(header) + "|", *map(line, rows)])


def publish(name: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    publish_text(name, table(header, rows))

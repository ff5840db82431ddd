"""Writes results into the manual, between the lines `<!-- bench: NAME -->` and `<!-- end -->`."""

import math
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[2]
FIGURES = ROOT / "docs/figures"
CAPTION = "*On "
KINDS = {"avx512_bf16": "AVX-512 with bf16", "avx512f": "AVX-512", "avx2": "AVX2"}


def figure(value: float, digits: int = 3) -> str:
    """Rounded to so many significant digits, and without an exponent."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def processor() -> tuple[str, str]:
    """Its kind, by the instructions that matter here, and its name."""
    about = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    fields = dict(re.findall(r"^(.*?)\s*: (.*)$", about, re.M))
    name = fields.get("model name", platform.processor())
    if "cpu family" in fields:
        name += f" (family {fields['cpu family']}, model {fields['model']})"
    flags = fields.get("flags", "").split()
    return next((kind for flag, kind in KINDS.items() if flag in flags), platform.machine()), name


def _other_kinds(block: str, text: str) -> list[str]:
    """The parts of a `block` whose captions name another kind of processor than that of `text`."""
    parts = re.split(f"^(?={re.escape(CAPTION)})", block, flags=re.M)[1:]
    return [part.strip() for part in parts if part.split(":")[0] != text.split(":")[0]]


def publish_text(name: str, text: str, root: Path = ROOT, keeps_others: bool = False) -> None:
    print(text, end="\n\n", flush=True)
    start, end = f"<!-- bench: {name} -->\n", "<!-- end -->"
    block = re.compile(f"{re.escape(start)}(.*?){end}", re.S)

    def renewed(old: re.Match[str]) -> str:
        parts = [text, *(_other_kinds(old[1], text) if keeps_others else [])]
        return "\n\n".join([start.strip(), *parts, end])

    for page in [root / "README.md", *(root / "docs").glob("*.md")]:
        content, found = block.subn(renewed, page.read_text("utf-8"))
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


def publish(
    name: str,
    header: Sequence[object],
    rows: Iterable[Sequence[object]],
    keeps_others: bool = False,
    remark: str = "",
) -> None:
    """Under the processor's name. If it `keeps_others`, the tables of other kinds stay below."""
    kind, model = processor()
    text = f"{CAPTION}{kind}: {model}{remark}.*\n\n{table(header, rows)}"
    publish_text(name, text, keeps_others=keeps_others)

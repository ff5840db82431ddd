"""The benchmarks' way into the manual."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PUBLISH = runpy.run_path(str(ROOT / "benches/python/tables.py"))["publish_text"]


def test_a_result_replaces_its_own_block_and_nothing_else(tmp_path):
    rest = "<!-- end -->\nprose\n<!-- bench: b -->\nold\n<!-- end -->\n"
    (tmp_path / "README.md").write_text(f"<!-- bench: a -->\n{rest}")
    for text in ("first", r"second \1"):
        PUBLISH("a", text, tmp_path)
        assert (tmp_path / "README.md").read_text() == f"<!-- bench: a -->\n\n{text}\n\n{rest}"
    with pytest.raises(LookupError):
        PUBLISH("c", "text", tmp_path)


def test_every_block_of_the_manual_is_filled_and_has_a_script():
    scripts = "".join(path.read_text() for path in (ROOT / "benches/python").glob("*.py"))
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    blocks = re.findall(r"<!-- bench: (\S+) -->(.*?)<!-- end -->", manual, re.S)
    assert len(blocks) > 10
    for name, text in blocks:
        assert f'"{name}"' in scripts and re.search(r"\d", text), name


def test_a_call_is_charged_only_for_its_own_slices():
    seconds = runpy.run_path(str(ROOT / "benches/python/slices.py"))["seconds_for_a_call"]
    assert seconds([(0, 1), (3, 4), (6, 7), (9, 10)], [3.25, 6.5]) == 1.25


def test_a_table_may_keep_those_of_other_kinds_of_processor(tmp_path):
    page = tmp_path / "README.md"
    page.write_text("<!-- bench: a -->\n<!-- end -->")
    for text in ("*On AVX2: x.*\n\n1", "*On NEON: y.*\n\n2", "*On AVX2: z.*\n\n3"):
        PUBLISH("a", text, tmp_path, keeps_others=True)
    assert page.read_text().split("\n\n")[1:-1] == ["*On AVX2: z.*", "3", "*On NEON: y.*", "2"]

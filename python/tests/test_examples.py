"""The README's example, and the short form of the training run."""

import csv
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_python_examples_of_the_manual_run():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    blocks = [
        block
        for page in pages
        for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.S)
    ]
    assert len(blocks) >= 3
    for block in blocks:
        exec(block, {})


def test_both_ways_of_training_follow_one_curve(tmp_path):
    script = ROOT / "python/examples/train_byte_model.py"
    subprocess.run([sys.executable, script, "--quick", "-o", tmp_path], check=True)
    with open(tmp_path / "training.csv") as file:
        rows = list(csv.DictReader(file))
    theirs, ours = (
        [float(row["loss"]) for row in rows if row["attention"] == name]
        for name in ("PyTorch", "rope-grad")
    )
    assert ours != theirs and ours[-1] < 0.9 * ours[0]
    assert all(abs(a / b - 1) <= 0.005 for a, b in zip(ours, theirs, strict=True))
    assert (tmp_path / "training.svg").read_text().count("<path") > 10

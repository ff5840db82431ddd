"""The examples of the manual, and the short forms of the training runs."""

import csv
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from test_files import COMMAND

ROOT = Path(__file__).parents[2]
experiment = pytest.mark.skipif(
    int(os.environ.get("ROPE_GRAD_TEST_SIZE", 1)) == 1, reason="`make test-full` runs it"
)


def blocks_of_the_manual(language):
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    return re.findall(rf"```{language}\n(.*?)```", "".join(map(Path.read_text, pages)), re.S)


def test_the_python_examples_of_the_manual_run(monkeypatch):
    # What torchrun would set for a single rank.
    rank = {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    for name, value in rank.items():
        monkeypatch.setenv(name, value)
    blocks = blocks_of_the_manual("python")
    assert len(blocks) >= 3 and not blocks_of_the_manual("py")
    for block in blocks:
        exec(block, {})


def test_the_commands_of_the_manual_run(tmp_path):
    (tmp_path / "formula.cnf").write_text("p cnf 3 2\n1 -2 0\n2 3 0\n")
    lines = re.findall(r"^rope-grad (.*)", "".join(blocks_of_the_manual("sh")), re.M)
    assert len(lines) >= 4
    for words in (shlex.split(line, comments=True) for line in lines):
        done = subprocess.run([Path(COMMAND).resolve(), *words], cwd=tmp_path, capture_output=True)
        assert done.returncode in (0, 10), done.stderr


def example(name, *arguments):
    command = [sys.executable, ROOT / f"python/examples/{name}.py", *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def quick_rows(name, folder, says=b""):
    assert says in example(name, "--quick", "-o", folder)
    assert (folder / f"{name}.svg").read_text().count("<path") > 10
    with open(folder / f"{name}.csv") as file:
        return list(csv.DictReader(file))


@experiment
def test_models_of_about_one_size_learn_text_and_the_saved_one_writes(tmp_path):
    rows = quick_rows("text", tmp_path)
    sizes = [int(row["parameters"]) for row in rows]
    assert len(rows) == 7 and max(sizes) <= 1.25 * min(sizes)
    assert all(float(row["held_out"]) < 5 for row in rows)
    written = example("sample", tmp_path / "long.pt", "--prompt", "import ", "--length", "100")
    assert written.startswith(b"import ") and len(written) == 108
    assert sum(byte < 128 for byte in written) > 100
    assert example("beam_search", tmp_path / "long.pt").count(b" bits ") == 3


@experiment
def test_the_short_form_of_recall_learns(tmp_path):
    rows = quick_rows("recall", tmp_path)
    far = {(row["task"], row["attention"]): float(row["accuracy"]) for row in rows}
    assert len(far) == 9 and far["symbol", "for_recall"] > 0.75


def test_training_follows_one_curve_on_both_kernels(tmp_path):
    rows = quick_rows("speed", tmp_path, b"these methods: exact, polynomial")
    rows = [row for row in rows if row["measure"] == "loss"]
    theirs, ours = ([float(row[side]) for row in rows] for side in ("pytorch", "rope_grad"))
    assert ours[-1] < 0.9 * ours[0]
    assert all(abs(a / b - 1) <= 1e-4 for a, b in zip(ours, theirs, strict=True))


def test_weights_for_each_lag_learn_what_rope_cannot(tmp_path):
    (row,) = quick_rows("lag_pattern", tmp_path, b"trained by these methods: toeplitz\n")
    assert float(row["lag_attention"]) < 0.1 and float(row["rope"]) > 0.3

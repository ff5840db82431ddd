"""Where the polynomial's time goes. It needs Linux's `perf`."""

import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter

from native import RELEASE
from tables import publish

CASES = [(4, 8, 4), (4, 8, 8), (8, 8, 1), (8, 8, 2), (16, 16, 1)]
# A symbol belongs to the first part whose pattern it holds.
PARTS = {
    "pull back": "9pull_back",
    "accumulate": "10accumulate",
    "read": "10polynomial4read",
    "weighing states": "5weigh",
    "exact pairs inside chunks": "5exact|6matmul|8diagonal",
    "rows, fresh memory and the rest": "",
}


def shares(case: tuple[int, ...]) -> list[str]:
    with tempfile.NamedTemporaryFile() as samples:
        command = [str(RELEASE / "probe"), "training", *map(str, case)]
        subprocess.run(["perf", "record", "-q", "-o", samples.name, *command], check=True)
        script = ["perf", "script", "-i", samples.name, "--no-demangle", "-F", "ip,sym"]
        symbols = subprocess.check_output(script, text=True).splitlines()
    parts = Counter(next(p for p in PARTS if re.search(PARTS[p], symbol)) for symbol in symbols)
    return [f"{parts[part] / len(symbols):.0%}" for part in PARTS]


if __name__ == "__main__":
    if shutil.which("perf"):
        rows = [["d = {}, dv = {}, R = {}".format(*case), *shares(case)] for case in CASES]
        publish("shares", ["", *PARTS], rows)
    else:
        print("perf is not installed, so the table of shares stays as it is.", file=sys.stderr)

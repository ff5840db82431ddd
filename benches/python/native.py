"""Runs the benchmarks that are written in Rust. Each prints lines of `what | figure`."""

import os
import subprocess
from pathlib import Path

from tables import ROOT, publish
from timing import THREADS

RELEASE = ROOT / "target/release"
SECTIONS: dict[str, list[Path | str]] = {
    "kernels": [RELEASE / "ratios", "attention", "threads", "instructions", "planner"],
    "paper": [RELEASE / "ratios", "paper"],
    "stream": [RELEASE / "ratios", "stream"],
    "candle": [RELEASE / "examples/race"],
}

if __name__ == "__main__":
    environment = os.environ | {"RAYON_NUM_THREADS": str(THREADS)}
    for name, command in SECTIONS.items():
        lines = subprocess.check_output(command, env=environment, text=True)
        publish(name, ["", ""], [line.split(" | ") for line in lines.splitlines()])

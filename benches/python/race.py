"""The race against PyTorch and SciPy, on two threads. Results are checked before they are timed."""

import argparse
import ctypes
import math
import multiprocessing
import re
import subprocess
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from contestants import TOLERANCE, Attend, Case, differentiate, fused, ours, relative_error, taylor
from matplotlib.figure import Figure
from rope_grad import Plan
from rope_grad.torch import last_report
from scipy.linalg import matmul_toeplitz  # type: ignore[import-untyped]
from timing import THREADS, take_turns

TARGET = Path(__file__).parents[2] / "target"
CASES = [
    Case(65536, 8, 8, 1, "polynomial"),
    Case(65536, 8, 8, 2, "polynomial"),
    Case(65536, 4, 8, 8, "polynomial"),
    Case(65536, 16, 16, 1, "polynomial"),
    *(Case(16384, d, d, 8, "exact") for d in (8, 16, 64, 128)),
    *(Case(n, d, d, 8, "auto", 32768 // n) for d in (16, 64) for n in (128, 256, 1024)),
]


def probe(what: str) -> float:
    return float(subprocess.check_output([TARGET / "release/probe", what]))


def with_peak_memory(work: Callable[[], list[torch.Tensor]]) -> tuple[list[torch.Tensor], float]:
    """The result, and how far resident memory rose, in MB. Only Linux with glibc tells."""
    status, library = Path("/proc/self/status"), ctypes.CDLL(None)
    if not status.exists() or not hasattr(library, "malloc_trim"):
        return work(), math.nan

    def megabytes(field: str) -> float:
        return int(re.findall(rf"{field}:\s*(\d+)", status.read_text())[0]) * 1024 / 1e6

    library.malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    return work(), megabytes("VmHWM") - before


def multiply_adds(case: Case, plan: Plan | None) -> float:
    """Those of the matrix products alone. One in f64 counts as two."""
    if plan is None or plan.degree is None or plan.features is None:
        return case.heads * case.length**2 / 2 * (4 * case.width + 3 * case.value_width)

    def up_to(degree: int) -> int:
        return math.comb(case.width + degree, degree)

    # Unit vectors need only the two highest degrees in a state, and four in a gradient.
    top, thinned = plan.degree + 1, plan.features < up_to(plan.degree)
    long = sum(up_to(top) - (up_to(top - kept) if thinned else 0) for kept in (2, 4))
    columns = (case.value_width + 1) * (2 if plan.precision == "f64" else 1)
    return case.heads * case.length * (3 * plan.features + 2 * long) * columns


def check(case: Case, contestant: Callable[[Case], Attend]) -> tuple[float, float]:
    """The error and the peak memory. Allocators keep what is freed, so this needs a new process."""
    torch.set_num_threads(THREADS)
    tensors, attend = case.tensors(), contestant(case)
    differentiate(attend, [tensor[:, :, :8] for tensor in tensors])
    results, memory = with_peak_memory(partial(differentiate, attend, tensors))
    return relative_error(case, tensors, results, contestant is ours), memory


def race(case: Case, rounds: int, peak: float) -> float:
    """Prints a row for each contestant, and returns PyTorch's time over ours."""
    contestants: dict[str, Callable[[Case], Attend]] = {"rope-grad": ours, "PyTorch": fused}
    if case == CASES[0]:
        contestants["Taylor features"] = taylor
    with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
        checked = {name: pool.apply(check, (case, make)) for name, make in contestants.items()}
    assert all(error <= TOLERANCE for error, _ in checked.values()), f"{case}: {checked}"

    tensors = case.tensors()
    best = take_turns(
        {name: partial(differentiate, make(case), tensors) for name, make in contestants.items()},
        rounds,
    )
    report = last_report()
    assert report is not None
    work = {
        "rope-grad": multiply_adds(case, report.plans[0]),
        "PyTorch": multiply_adds(case, None)
        * max(1, 7 * case.value_width / (4 * case.width + 3 * case.value_width)),
    }
    for name, (error, memory) in checked.items():
        share = f"{work[name] / best[name] / peak / THREADS:.0%}" if name in work else ""
        cells = [
            case,
            case.length,
            name,
            f"{best[name]:.3g}",
            f"{best[name] / best['rope-grad']:.2f}",
            f"{error:.0e}",
            f"{memory:.0f}",
            share,
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    return best["PyTorch"] / best["rope-grad"]


def race_scipy() -> None:
    column, columns = (
        np.random.default_rng(0).random(2**16),
        np.random.default_rng(1).random((2**16, 8)),
    )
    laps = [
        (
            min(timeit.repeat(lambda: matmul_toeplitz(column, columns), number=1, repeat=10)),
            probe("toeplitz"),
        )
        for _ in range(3)
    ]
    theirs, own = map(min, zip(*laps, strict=True))
    print(
        f"\nToeplitz product, n = 2^16, 8 columns: "
        f"SciPy {theirs * 1e3:.1f} ms, ours {own * 1e3:.1f} ms, ratio {theirs / own:.1f}"
    )


def plot(ratios: dict[Case, float], path: Path) -> None:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    axes, shown = (
        figure.subplots(),
        {case: ratio for case, ratio in ratios.items() if case.heads == 2},
    )
    colours = ["C0" if case.method == "polynomial" else "C7" for case in shown]
    bars = axes.barh(
        [f"{case}; n = {case.length:,}" for case in shown],
        list(shown.values()),
        color=colours,
        log=True,
    )
    axes.bar_label(bars, fmt="{:.3g}×", padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(
        xlim=(0.7, 2 * max(shown.values())),
        xlabel="PyTorch's time over rope-grad's: causal, forward and backward",
    )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="run the cases that match")
    parser.add_argument("--rounds", type=int, default=5, help="the best turn counts")
    options, peak = parser.parse_args(), probe("peak")
    torch.set_num_threads(THREADS)
    multiprocessing.set_forkserver_preload(["contestants", "torch._dynamo"])
    print(
        f"PyTorch {torch.__version__}. Measured peak: {2 * peak / 1e9:.0f} GFLOP/s a core in f32.\n"
    )
    print(
        "| case | n | contestant | seconds | ratio | error | peak MB | of FMA peak |\n"
        + "|---" * 8
        + "|"
    )
    for attend in (ours, fused):
        differentiate(attend(CASES[0]), Case(512, 8, 8, 1, "auto").tensors())
    ratios = {
        case: race(case, options.rounds, peak)
        for case in CASES
        if re.search(options.pattern, str(case))
    }
    if not options.pattern:
        race_scipy()
        plot(ratios, TARGET / "race.svg")


if __name__ == "__main__":
    main()

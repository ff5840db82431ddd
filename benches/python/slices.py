"""Times processes in alternating slices, so that calls of any length meet the same noise.

Each process runs `repeat`. All but one are stopped at any time, so idle threads cannot spin either.
"""

import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

SLICE_SECONDS = 0.25
LEAST_SLICES = 16


def repeat(work: Callable[[], object]) -> None:
    """Says that it is ready, waits to be told, and then prints when each call ends."""
    print(flush=True)
    input()
    while True:
        work()
        print(time.clock_gettime(time.CLOCK_MONOTONIC), flush=True)


def seconds_for_a_call(slices: Sequence[tuple[float, float]], ends: Sequence[float]) -> float:
    """The mean over the calls that have ended, counting only the time within `slices`."""
    return sum(max(0.0, min(stop, ends[-1]) - start) for start, stop in slices) / len(ends)


class _Runner:
    def __init__(self, command: Sequence[str]) -> None:
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.slices: list[tuple[float, float]] = []
        self.ends: list[float] = []

    def start(self, readers: ThreadPoolExecutor) -> None:
        commands, lines = self.process.stdin, self.process.stdout
        assert commands and lines
        if not lines.readline():
            raise ChildProcessError(f"{self.process.args!r} failed")
        self.process.send_signal(signal.SIGSTOP)
        commands.write(b"\n")
        commands.flush()
        readers.submit(self.ends.extend, map(float, lines))

    def run_a_slice(self) -> None:
        if self.process.poll() is not None:
            raise ChildProcessError(f"{self.process.args!r} failed")
        start = time.clock_gettime(time.CLOCK_MONOTONIC)
        self.process.send_signal(signal.SIGCONT)
        time.sleep(SLICE_SECONDS)
        self.process.send_signal(signal.SIGSTOP)
        self.slices.append((start, time.clock_gettime(time.CLOCK_MONOTONIC)))


def take_slices(commands: Mapping[str, Sequence[str]], calls: int) -> dict[str, float]:
    """The mean seconds of one call of each, when all have ended so many `calls`."""
    with ThreadPoolExecutor(len(commands)) as readers, ExitStack() as cleanup:
        runners = []
        for command in commands.values():
            runners.append(_Runner(command))
            cleanup.callback(runners[-1].process.wait)
            cleanup.callback(runners[-1].process.kill)
        for runner in runners:
            runner.start(readers)
        while not all(
            len(r.ends) >= max(calls, 1) and len(r.slices) >= LEAST_SLICES for r in runners
        ):
            for runner in runners:
                runner.run_a_slice()
    times = (seconds_for_a_call(runner.slices, runner.ends) for runner in runners)
    return dict(zip(commands, times, strict=True))

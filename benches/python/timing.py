"""Timing on a noisy machine."""

import time
from collections.abc import Callable, Mapping

THREADS = 2
TURN_SECONDS = 1.0
# Noise lasts for seconds, so contestants that are quick and close get many short turns.
CLOSE_RACE = (12, 0.25)


def _turn(work: Callable[[], object], seconds: float) -> float:
    """The mean of a run of calls. The least would favour short calls, which can dodge the noise."""
    start, calls = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < seconds:
        work()
        calls += 1
    return elapsed / calls


def take_turns(
    works: Mapping[str, Callable[[], object]], rounds: int, seconds: float = TURN_SECONDS
) -> dict[str, float]:
    """The seconds of one call of each, in the best of its turns."""
    turns = [{name: _turn(work, seconds) for name, work in works.items()} for _ in range(rounds)]
    return {name: min(turn[name] for turn in turns) for name in works}

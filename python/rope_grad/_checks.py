"""Checks of plain numbers, with errors that name the argument."""

import operator
from typing import Any


def refuse_trainable(name: str, value: object) -> None:
    if getattr(value, "requires_grad", False):
        raise TypeError(f"{name} requires a gradient, which rope_grad does not compute; detach it")


def number(name: str, value: Any) -> float:
    refuse_trainable(name, value)
    if not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, but is {value!r}")
    return float(value)


def optional_number(name: str, value: Any) -> float | None:
    return None if value is None else number(name, value)


def count(name: str, value: Any, least: int = 0, most: int = 2**63 - 1) -> int:
    if not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, but is {value!r}")
    if not least <= value <= most:
        raise ValueError(f"{name} must lie between {least} and {most}, but is {value}")
    return operator.index(value)


def window_sides(name: str, value: Any) -> list[Any]:
    """The left and the right limit, with −1 for none."""
    if value is None:
        return [-1, -1]
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise TypeError(f"{name} must be a pair (left, right), but is {value!r}")
    return [-1 if side is None else side for side in value]


def window(name: str, value: Any) -> tuple[int | None, int | None]:
    left, right = (count(name, side, least=-1) for side in window_sides(name, value))
    return None if left < 0 else left, None if right < 0 else right


def thread_count(threads: int | None) -> int:
    """The native module takes 0 for all cores."""
    return 0 if threads is None else count("threads", threads, 1, 1024)

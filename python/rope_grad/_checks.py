"""Checks of plain numbers, with errors that name the argument."""

import operator
from collections.abc import Iterable
from typing import Any


def refuse_trainable(name: str, value: object) -> None:
    if getattr(value, "requires_grad", False):
        raise TypeError(f"{name} requires a gradient, which rope_grad does not compute; detach it")


def number(name: str, value: Any) -> float:
    refuse_trainable(name, value)
    if not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, but is {value!r}")
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for a float") from None


def optional_number(name: str, value: Any) -> float | None:
    return None if value is None else number(name, value)


def count(name: str, value: Any, least: int = 0, most: int = 2**63 - 1) -> int:
    try:
        integer = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, but is {value!r}") from None
    if not least <= integer <= most:
        raise ValueError(f"{name} must lie between {least} and {most}, but is {value}")
    return integer


def row_numbers(rows: Any, batch: int) -> list[int]:
    """Rows of a batch, from a sequence, an array or a tensor. Negative ones count backwards."""
    listed = rows.tolist() if hasattr(rows, "tolist") else rows
    listed = list(listed) if isinstance(listed, Iterable) else None
    if listed is None or any(isinstance(row, bool) for row in listed):
        raise TypeError(f"rows must be a sequence of integers, but is {rows!r}")
    return [count("each of rows", row, -batch, batch - 1) % batch for row in listed]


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

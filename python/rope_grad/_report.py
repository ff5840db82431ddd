"""What a call did, and what it promises."""

import json
import math
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from . import _native

Method = Literal["auto", "exact", "polynomial"]


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The planner's choice for one key head, or query head if each has gates of its own.

    `pairs_read` is the share of the visible pairs that were computed; forget gates skip the rest.
    With `bf16_products`, only the sums of the matrix products are in f32.
    `queries_apart` and `keys_apart` were too large for the polynomial, and get exact pairs.
    `reason` is for people, and its wording may change.
    """

    method: str
    precision: str
    logit_bound: float
    degree: int | None
    features: int | None
    relative_error: float
    memory: int
    reason: str
    pairs_read: float = 1.0
    bf16_products: bool = False
    queries_apart: int = 0
    keys_apart: int = 0

    def __str__(self) -> str:
        share = f" on {100 * self.pairs_read:.3g}% of the pairs" if self.pairs_read < 1 else ""
        if self.queries_apart or self.keys_apart:
            share = f" with {self.queries_apart} queries and {self.keys_apart} keys set apart"
        products = " with bf16 products" if self.bf16_products else ""
        return f"{self.method} in {self.precision}{products}{share}: {self.reason}"


@dataclass(frozen=True, kw_only=True)
class Report:
    """Each output's largest absolute error, one plan for each key head, and the settings used.

    `total_bounds` hold for the very arrays returned, on every method. `error_bounds` are the part
    that a polynomial has, and 0 for the exact method. `output_sizes` has each largest entry.
    """

    plans: tuple[Plan, ...]
    error_bounds: dict[str, float]
    scale: float
    rope: dict[str, Any] | None
    output_sizes: dict[str, float] = field(default_factory=dict)
    total_bounds: dict[str, float] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Of a report that was pickled without total bounds, none is known."""
        unknown = dict.fromkeys(state["error_bounds"], math.inf)
        vars(self).update({"output_sizes": {}, "total_bounds": unknown} | state)

    @property
    def methods(self) -> list[str]:
        """The distinct methods that ran."""
        return sorted({plan.method for plan in self.plans})

    def __str__(self) -> str:
        widest = {plan.method: plan for plan in sorted(self.plans, key=lambda p: p.logit_bound)}
        sizes = {name: f" of {size:.1e}" for name, size in self.output_sizes.items()}
        each = self.total_bounds.items()
        bounds = ", ".join(f"{name} {bound:.1e}{sizes.get(name, '')}" for name, bound in each)
        return "\n".join([f"total error bounds: {bounds}", *map(str, widest.values())])


class Storing(NamedTuple):
    """What the package does to an output after the native module has returned it."""

    # Each entry is a sum of so many, each of which gets this relative error.
    terms: int
    roundoff: float
    # What underflow may cost, and where overflow begins.
    least: float
    largest: float


def parse_report(report: _native.Report) -> Report:
    fields = json.loads(report.json())
    # JSON has no infinity.
    for kind in ("total_bounds", "error_bounds"):
        fields[kind] = {name: math.inf if b is None else b for name, b in fields[kind].items()}
    plans = tuple(Plan(**plan) for plan in fields["plans"])
    return Report(**fields | {"plans": plans})

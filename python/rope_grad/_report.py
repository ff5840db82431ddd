"""What a call did, and what it promises."""

import json
from dataclasses import dataclass, field
from typing import Any, Literal

from . import _native

Method = Literal["auto", "exact", "polynomial"]


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The planner's choice for one key head, or query head if each has gates of its own.

    `pairs_read` is the share of the visible pairs that gates did not let the exact method skip.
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

    def __str__(self) -> str:
        share = f" on {100 * self.pairs_read:.3g}% of the pairs" if self.pairs_read < 1 else ""
        return f"{self.method} in {self.precision}{share}: {self.reason}"


@dataclass(frozen=True, kw_only=True)
class Report:
    """One plan for each key head, the settings used, and each output's largest absolute error.

    `output_sizes` has the largest entry of each output whose bound is not 0, to compare it with.
    """

    plans: tuple[Plan, ...]
    error_bounds: dict[str, float]
    scale: float
    rope: dict[str, Any] | None
    output_sizes: dict[str, float] = field(default_factory=dict)

    @property
    def methods(self) -> list[str]:
        """The distinct methods that ran."""
        return sorted({plan.method for plan in self.plans})

    def __str__(self) -> str:
        widest = {plan.method: plan for plan in sorted(self.plans, key=lambda p: p.logit_bound)}
        sizes = {name: f" of {size:.1e}" for name, size in self.output_sizes.items()}
        each = self.error_bounds.items()
        bounds = ", ".join(f"{name} {bound:.1e}{sizes.get(name, '')}" for name, bound in each)
        return "\n".join([*map(str, widest.values()), f"error bounds: {bounds}"])


def parse_report(report: _native.Report) -> Report:
    fields = json.loads(report.json())
    # JSON has no infinity.
    bounds = {name: float("inf") if b is None else b for name, b in fields["error_bounds"].items()}
    plans = tuple(Plan(**plan) for plan in fields["plans"])
    return Report(**fields | {"plans": plans, "error_bounds": bounds})

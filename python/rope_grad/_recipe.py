"""A rotation as a string, so that it can pass through a PyTorch operator and into a pickle.

Pickles and exported programs store it. It holds numbers and no configuration, so that a stored
rotation stays as it is when the reading of configurations is corrected.
"""

import json
from functools import lru_cache
from typing import Any, NamedTuple

from . import _format_1, _native
from ._checks import count


class Built(NamedTuple):
    native: _native.Rope
    scale: float | None
    head_dim: int | None


def fields_of(settings: dict[str, Any]) -> dict[str, Any]:
    """The recipe for a model's settings. A layer without rotation has no frequencies."""
    rope = settings["rope"] or {}
    return {
        "rotary_dim": 2 * len(rope.get("frequencies", [])),
        "theta": rope.get("theta", 1.0),
        "layout": rope.get("layout", "half"),
        "frequencies": None if rope else [],
        "scaling": rope.get("scaling"),
        "attention_factor": rope.get("attention_factor", 1.0),
        "scale": settings["scale"],
        "head_dim": settings["head_dim"],
    }


@lru_cache(maxsize=256)
def build(recipe: str) -> Built:
    fields = json.loads(recipe)
    length = fields.pop("length", None)
    if "config" in fields:
        fields = fields_of(_format_1.settings(**fields))
    scale, head_dim = fields.pop("scale", None), fields.pop("head_dim", None)
    rope = _native.Rope(**fields | {"scaling": json.dumps(fields.get("scaling"))})
    return Built(rope if length is None else rope.for_length(length), scale, head_dim)


def with_length(recipe: str, length: int) -> str:
    return json.dumps({"length": count("length", length)} | json.loads(recipe))

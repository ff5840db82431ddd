"""Rotary position embeddings."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, Protocol

from . import _native
from ._checks import count, number, refuse_trainable
from ._recipe import build, fields_of, with_length

Layout = Literal["half", "interleaved"]


class HasToDict(Protocol):
    def to_dict(self) -> dict[str, Any]: ...


class Rope:
    """A rotation of the first `rotary_dim` channels. It never changes.

    At position p, pair f turns by p * theta ** (-2 * f / rotary_dim), or by p * frequencies[f].
    Pair f is channels (f, f + rotary_dim / 2) in the "half" layout, and (2f, 2f + 1) in the
    "interleaved" one. `attention_factor` multiplies the turned channels of queries and keys.
    """

    def __init__(
        self,
        rotary_dim: int,
        theta: float = 10000.0,
        layout: Layout = "half",
        *,
        frequencies: Iterable[float] | None = None,
        attention_factor: float = 1.0,
    ) -> None:
        refuse_trainable("frequencies", frequencies)
        given = None if frequencies is None else [number("frequencies", f) for f in frequencies]
        if given is not None and 2 * len(given) != rotary_dim:
            raise ValueError(f"{len(given)} frequencies cannot turn {rotary_dim} channels in pairs")
        fields = {
            "rotary_dim": count("rotary_dim", rotary_dim),
            "theta": number("theta", theta),
            "layout": layout,
            "frequencies": given,
            "attention_factor": number("attention_factor", attention_factor),
        }
        self._recipe = json.dumps(fields)
        build(self._recipe)

    @classmethod
    def _from_recipe(cls, recipe: str) -> "Rope":
        build(recipe)
        rope = cls.__new__(cls)
        rope._recipe = recipe
        return rope

    @classmethod
    def from_config(
        cls,
        config: str | os.PathLike[str] | Mapping[str, Any] | HasToDict,
        *,
        layer: int | None = None,
        layout: Layout | None = None,
    ) -> "Rope":
        """The rotation of a Hugging Face model, from config.json, its folder, a dict or a config.

        The model's softmax scale comes along, and is used where a call gives none. Models whose
        layers differ need `layer`. Unknown model types need `layout`, and a warning then says what
        was assumed.
        """
        if isinstance(config, str | os.PathLike):
            path = Path(config)
            with open(path / "config.json" if path.is_dir() else path, "rb") as file:
                text = file.read(2**24 + 1)
        elif isinstance(config, Mapping) or hasattr(config, "to_dict"):
            fields = dict(config) if isinstance(config, Mapping) else config.to_dict()
            text = json.dumps(fields, default=str).encode()
        else:
            raise TypeError(f"config must be a path, a dict or a config, but is {config!r}")
        layer = None if layer is None else count("layer", layer)
        settings = json.loads(_native.model_settings(text, layer, layout))
        if settings["assumption"]:
            warnings.warn(settings["assumption"], stacklevel=2)
        for feature in settings["not_applied"]:
            warnings.warn(f"the model's {feature} is not applied", stacklevel=2)
        return cls._from_recipe(json.dumps(fields_of(settings)))

    def for_length(self, length: int) -> "Rope":
        """Fixes a rule that depends on the length (dynamic, longrope) as it is at this length."""
        return self._from_recipe(with_length(self._recipe, length))

    def _settings(self) -> Any:
        return json.loads(build(self._recipe).native.json())

    @property
    def frequencies(self) -> list[float]:
        """Radians for each position, one for each pair."""
        return list(self._settings()["frequencies"])

    @property
    def rotary_dim(self) -> int:
        return 2 * len(self.frequencies)

    @property
    def theta(self) -> float | None:
        """The base, unless the frequencies were given."""
        theta: float | None = self._settings()["theta"]
        return theta

    @property
    def layout(self) -> str:
        return str(self._settings()["layout"])

    @property
    def attention_factor(self) -> float:
        return float(self._settings()["attention_factor"])

    @property
    def scale(self) -> float | None:
        """The model's softmax scale, if this came from a config."""
        return build(self._recipe).scale

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rope) and (self._settings(), self.scale) == (
            other._settings(),
            other.scale,
        )

    def __hash__(self) -> int:
        return hash(tuple(self.frequencies))

    def __repr__(self) -> str:
        return f"<Rope: {build(self._recipe).native}>"


def recipe_of(rope: Rope | None) -> str:
    """The empty recipe stands for no rotation."""
    if rope is not None and not isinstance(rope, Rope):
        raise TypeError(f"rope must be a rope_grad.Rope or None, but is {type(rope).__name__}")
    return "" if rope is None else rope._recipe

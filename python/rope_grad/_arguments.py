"""The one table of attention's arguments.

The torch operators' schemas, saved tensors, fake shapes and gradient slots all follow from it, as
does what the native module is handed. Exported programs record those schemas, so the rows and their
order are fixed. A row without a `convert` is a slot that is refused until it gets one.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from . import _native
from ._checks import count, number, optional_number, window
from ._recipe import build
from ._tensors import as_ids, as_mask, as_positions

MEMORY_LIMIT = 2**30
# These have one number for each head and key.
GATES = ("key_bias", "log_decay")


class Argument(NamedTuple):
    name: str
    schema: str
    default: Any
    # Checks a value, given its name, and brings it into the native module's form.
    convert: Callable[[str, Any], Any] | None
    # The name of its gradient.
    gradient: str | None = None

    @property
    def is_tensor(self) -> bool:
        return self.schema.startswith("Tensor")


def _as_given(_: str, value: Any) -> Any:
    return value


def _flag(_: str, value: Any) -> bool:
    return bool(value)


ARGUMENTS = (
    Argument("query", "Tensor", None, _as_given, "grad_q"),
    Argument("key", "Tensor", None, _as_given, "grad_k"),
    Argument("value", "Tensor", None, _as_given, "grad_v"),
    Argument("key_bias", "Tensor?", None, _as_given, "grad_key_bias"),
    Argument("log_decay", "Tensor?", None, _as_given, "grad_log_decay"),
    Argument("sinks", "Tensor?", None, None, "grad_sinks"),
    Argument("attn_mask", "Tensor?", None, None, "grad_attn_mask"),
    Argument("key_mask", "Tensor?", None, as_mask),
    Argument("segment_ids", "Tensor?", None, as_ids),
    Argument("q_positions", "Tensor?", None, as_positions),
    Argument("k_positions", "Tensor?", None, as_positions),
    Argument("dropout_seed", "Tensor?", None, None),
    Argument("rope", "str", "", _as_given),
    Argument("is_causal", "bool", False, _flag),
    Argument("query_offset", "SymInt", 0, count),
    Argument("window_size", "SymInt[]", (-1, -1), window),
    Argument("scale", "float?", None, optional_number),
    Argument("softcap", "float?", None, None),
    Argument("dropout_p", "float", 0.0, None),
    Argument("return_lse", "bool", False, _flag),
    Argument("tolerance", "float", 1e-3, number),
    Argument("logit_bound", "float?", None, optional_number),
    Argument("unit_vectors", "bool", False, _flag),
    Argument("method", "str", "auto", _as_given),
    Argument("memory_limit", "int", MEMORY_LIMIT, count),
    Argument("input_epsilon", "float", 0.0, number),
    Argument("forward_only", "bool", False, _flag),
)
DEFAULTS = {argument.name: argument.default for argument in ARGUMENTS}


def check_slot(argument: Argument, value: Any) -> None:
    unused = value is None or (argument.default is not None and value == argument.default)
    if argument.convert is None and not unused:
        raise NotImplementedError(f"rope_grad does not take {argument.name}")


def _converted(given: Mapping[str, Any], tensors: bool) -> dict[str, Any]:
    native = {}
    for argument in ARGUMENTS:
        if argument.is_tensor != tensors:
            continue
        value = given.get(argument.name, argument.default)
        check_slot(argument, value)
        if argument.convert:
            native[argument.name] = argument.convert(argument.name, value)
    return native


def native_tensors(given: Mapping[str, Any]) -> dict[str, Any]:
    """The float arrays must be aligned and of one type, with four axes, or three for gates."""
    return _converted(given, tensors=True)


def native_attention(
    given: Mapping[str, Any], width: int | None, threads: int, loss_scaling: bool = False
) -> _native.Attention:
    options = _converted(given, tensors=False)
    options |= {"threads": threads, "loss_scaling": loss_scaling}
    if not options["rope"]:
        return _native.Attention(options, None)
    rope, model_scale, head_dim = build(options["rope"])
    if None not in (head_dim, width) and head_dim != width:
        raise ValueError(f"the config describes heads of width {head_dim}, but q has {width}")
    if options["scale"] is None:
        options["scale"] = model_scale
    return _native.Attention(options, rope)

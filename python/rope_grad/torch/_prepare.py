"""From the arguments of `scaled_dot_product_attention` to those of the operator."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._arguments import ARGUMENTS, DEFAULTS, GATES, check_slot
from .._checks import number, window_sides
from .._rope import recipe_of

_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
# The operator has these, but a caller does not choose them.
_INTERNAL = ("input_epsilon", "forward_only", "dropout_seed")


class Call(NamedTuple):
    """The operator's arguments, and the form that the caller expects of the result."""

    arguments: dict[str, Any]
    shape: tuple[int, ...]
    dtype: torch.dtype

    def restore(self, out: Tensor, lse: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        out = out.reshape(self.shape).to(self.dtype)
        return (out, lse.reshape(self.shape[:-1])) if self.arguments["return_lse"] else out


def _check_tensor(name: str, tensor: Tensor) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a tensor, but is {type(tensor).__name__}")
    if tensor.device.type != "cpu":
        raise ValueError(f"rope_grad runs on the CPU, but {name} is on {tensor.device}")
    if tensor.layout != torch.strided or tensor.is_nested:
        raise TypeError(f"{name} must be a dense tensor")


def _check_float(name: str, tensor: Tensor) -> None:
    _check_tensor(name, tensor)
    if tensor.dtype not in _FLOATS:
        raise TypeError(f"{name} must be f16, bf16, f32 or f64, but is {tensor.dtype}")


def _with_heads(tensors: list[Tensor]) -> tuple[list[Tensor], tuple[int, ...]]:
    """Tensors with four axes, and the leading axes of the result."""
    query, key, _ = tensors
    if query.dim() < 2 or any(tensor.dim() != query.dim() for tensor in tensors):
        ranks = [tensor.dim() for tensor in tensors]
        raise ValueError(f"query, key and value need equally many axes, at least 2; got {ranks}")
    if query.dim() == 2:
        return [tensor[None, None] for tensor in tensors], ()
    if query.dim() == 3:
        # Equal first axes may be a batch, with a mask for each entry. Unequal ones are heads.
        axis = 1 if query.shape[0] == key.shape[0] else 0
        return [tensor.unsqueeze(axis) for tensor in tensors], (query.shape[0],)
    try:
        batch = torch.broadcast_shapes(*[tensor.shape[:-3] for tensor in tensors])
    except RuntimeError as error:
        raise ValueError(f"query, key and value differ in their batch: {error}") from None
    return [t.expand(*batch, -1, -1, -1).flatten(0, -4) for t in tensors], (*batch, query.shape[-3])


def _gate(name: str, gate: Tensor, query: Tensor, leading: tuple[int, ...]) -> Tensor:
    """[batch, heads, nk], for a `query` with four axes that had these `leading` ones."""
    if gate.dim() > len(leading) + 1:
        raise ValueError(f"{name} must have fewer axes than key, but is {list(gate.shape)}")
    gate = gate.to(query.dtype)[(None,) * (max(len(leading), 1) + 1 - gate.dim())]
    if len(leading) < 2:
        return gate.unsqueeze(1 if query.shape[1] == 1 else 0)
    if any(size not in (1, full) for size, full in zip(gate.shape, leading[:-1], strict=False)):
        raise ValueError(f"{name} is {list(gate.shape)}, but the batch is {list(leading[:-1])}")
    if len(leading) > 2:
        gate = gate.expand(*leading[:-1], -1, -1).flatten(0, -3)
    return gate


def _padding_mask(attn_mask: Tensor, key_mask: Tensor | None, rank: int) -> Tensor:
    _check_tensor("attn_mask", attn_mask)
    shape = (1,) * (rank - attn_mask.dim()) + tuple(attn_mask.shape)
    by_key_alone = all(size == 1 for size in shape[max(-3, 1 - rank) : -1]) and shape[-2] == 1
    if attn_mask.dtype != torch.bool or not by_key_alone or key_mask is not None:
        raise ValueError(
            "attn_mask must be boolean and the same for all heads and queries, in place of "
            "key_mask; use is_causal for the triangle"
        )
    return attn_mask.reshape(-1, shape[-1])


def _for_schema(name: str, schema: str, value: Any) -> Any:
    """A value of the type that the schema wants. The operator checks what it holds."""
    if value is None and schema.endswith("?"):
        return None
    if name in GATES:
        _check_float(name, value)
    elif schema == "Tensor?":
        _check_tensor(name, value)
        if value.is_floating_point():
            raise TypeError(f"{name} must hold integers or booleans, but is {value.dtype}")
    if schema == "str" and not isinstance(value, str):
        raise TypeError(f"{name} must be a string, but is {value!r}")
    if schema == "SymInt[]":
        value = window_sides(name, value)
        if any(isinstance(side, float | str) for side in value):
            raise TypeError(f"{name} must hold integers, but is {value!r}")
    if schema.startswith("float"):
        return number(name, value)
    return bool(value) if schema == "bool" else value


def prepare(query: Tensor, key: Tensor, value: Tensor, options: dict[str, Any]) -> Call:
    """`options` are keywords of `attention`."""
    for name, tensor in (("query", query), ("key", key), ("value", value)):
        _check_float(name, tensor)
    for name in options:
        if name in _INTERNAL or (name not in DEFAULTS and name != "enable_gqa"):
            raise TypeError(f"there is no option {name}")
    given: dict[str, Any] = DEFAULTS | options | {"rope": recipe_of(options.get("rope"))}
    if given["attn_mask"] is not None:
        given["key_mask"] = _padding_mask(given["attn_mask"], given["key_mask"], query.dim())
        given["attn_mask"] = None
    arguments: dict[str, Any] = {}
    for argument in ARGUMENTS:
        name = argument.name
        check_slot(argument, given[name])
        arguments[name] = _for_schema(name, argument.schema, given[name])

    dtype = torch.promote_types(torch.promote_types(query.dtype, key.dtype), value.dtype)
    if dtype != torch.float64 and torch.is_autocast_enabled("cpu"):
        dtype = torch.get_autocast_dtype("cpu")
    epsilon = max(torch.finfo(stored).eps for stored in (query.dtype, key.dtype, dtype))
    working = torch.promote_types(dtype, torch.float32)
    tensors, leading = _with_heads([tensor.to(working) for tensor in (query, key, value)])
    arguments["query"], arguments["key"], arguments["value"] = tensors
    for name in GATES:
        if arguments[name] is not None:
            arguments[name] = _gate(name, arguments[name], tensors[0], leading)
    arguments["input_epsilon"] = epsilon
    return Call(arguments, (*leading, query.shape[-2], value.shape[-1]), dtype)

"""From the arguments of `scaled_dot_product_attention` to those of the operator."""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._arguments import ARGUMENTS, DEFAULTS, GATES
from .._checks import count, number, window_sides
from .._rope import recipe_of
from ._axes import broadcast
from ._bridge import note_fates
from ._storing import Fates

_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
# The operator has these, but a caller does not choose them.
INTERNAL = ("input_epsilon", "forward_only", "dropout_seed", "trains_mask")
_GRADIENTS = {a.name: a.gradient for a in ARGUMENTS if a.gradient}
_is_exporting = getattr(torch.compiler, "is_exporting", lambda: False)


class Call(NamedTuple):
    """The operator's arguments, and the form that the caller expects of the result."""

    arguments: dict[str, Any]
    shape: tuple[int, ...]
    dtype: torch.dtype
    # The caller's own tensors, by name.
    given: dict[str, Any]

    def _fates(self) -> Fates:
        """Those of the results that are narrowed or summed on their way to the caller."""
        working = self.arguments["query"].dtype
        fates = {} if self.dtype == working else {"out": (self.dtype, working, 1)}
        for name, gradient in _GRADIENTS.items():
            own, passed = self.given[name], self.arguments[name]
            if passed is None or not own.requires_grad:
                continue
            stored = own.dtype if own.dtype.itemsize < working.itemsize else working
            terms = passed.numel() // max(own.numel(), 1)
            if stored != working or terms > 1:
                fates[gradient] = (stored, stored if name == "attn_mask" else working, terms)
        return fates

    def restore(self, out: Tensor, lse: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        if not torch.compiler.is_compiling() and type(out) is Tensor:
            note_fates(fates := self._fates())
            if out.grad_fn is not None:
                with contextlib.suppress(AttributeError):
                    out.grad_fn.fates = fates  # type: ignore[attr-defined]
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


def _for_triangle(bias: Any, given: dict[str, Any], queries: int, keys: int) -> dict[str, Any]:
    """The options that stand for PyTorch's `causal_upper_left` or `causal_lower_right`."""
    if (bias.seq_len_q, bias.seq_len_kv) != (queries, keys):
        sizes = f"{bias.seq_len_q} by {bias.seq_len_kv}"
        raise ValueError(f"attn_mask is {sizes}, but there are {queries} queries and {keys} keys")
    offset = keys - queries if bias.variant.name == "LOWER_RIGHT" else 0
    if given["is_causal"] or given["query_offset"] not in (0, offset):
        raise ValueError("this attn_mask takes the place of is_causal and query_offset")
    if offset < 0:
        return {"attn_mask": torch.ones(queries, keys, dtype=torch.bool).tril(offset)}
    return {"attn_mask": None, "is_causal": True, "query_offset": offset}


def _draw_seed() -> Tensor:
    """Eight bytes from PyTorch's generator. The compiler would give `randint` one of its own."""
    return torch.multinomial(torch.ones(256, dtype=torch.float32, device="cpu"), 8, True)


def _seed_for_both_passes() -> Tensor:
    """Short of memory, the compiler draws again in the backward pass. Only for a draw under a
    checkpoint does it first put the generator back."""
    if torch.compiler.is_dynamo_compiling() and not _is_exporting():
        seed: Tensor = checkpoint(_draw_seed, use_reentrant=False)
        return seed
    return _draw_seed()


def _check_integer(name: str, value: Any, least: int) -> None:
    """The dispatcher's own errors are RuntimeErrors. The size of a traced integer is not known."""
    is_traced = isinstance(value, torch.SymInt) or torch.compiler.is_compiling()
    if not is_traced or isinstance(value, float | str):
        count(name, value, least)


def _for_schema(name: str, schema: str, value: Any) -> Any:
    """A value of the type that the schema wants. The operator checks what it holds."""
    if value is None and schema.endswith("?"):
        return None
    if name == "attn_mask":
        _check_tensor(name, value)
        if value.dtype not in (torch.bool, *_FLOATS):
            raise TypeError(f"{name} must hold booleans or floats, but is {value.dtype}")
    elif name in (*GATES, "sinks"):
        _check_float(name, value)
    elif schema == "Tensor?":
        _check_tensor(name, value)
        if value.is_floating_point():
            raise TypeError(f"{name} must hold integers or booleans, but is {value.dtype}")
    if schema == "str" and not isinstance(value, str):
        raise TypeError(f"{name} must be a string, but is {value!r}")
    if schema == "SymInt[]":
        value = window_sides(name, value)
        for side in value:
            _check_integer(name, side, -1)
    elif schema in ("SymInt", "int"):
        _check_integer(name, value, 0)
    if schema.startswith("float"):
        return number(name, value)
    return bool(value) if schema == "bool" else value


def _at_least(terms: Tensor, dtype: torch.dtype) -> Tensor:
    """The operator rounds wider terms itself, and counts that in its bounds."""
    return terms.to(torch.promote_types(terms.dtype, dtype))


def prepare(query: Tensor, key: Tensor, value: Tensor, options: dict[str, Any]) -> Call:
    """`options` are keywords of `attention`."""
    for name, tensor in (("query", query), ("key", key), ("value", value)):
        _check_float(name, tensor)
    for name in options:
        if name in INTERNAL or (name not in DEFAULTS and name != "enable_gqa"):
            raise TypeError(f"there is no option {name}")
    given: dict[str, Any] = DEFAULTS | options | {"rope": recipe_of(options.get("rope"))}
    # Its module would take a second to import.
    if type(given["attn_mask"]).__name__ == "CausalBias" and min(query.dim(), key.dim()) >= 2:
        given |= _for_triangle(given["attn_mask"], given, query.shape[-2], key.shape[-2])
    arguments = {a.name: _for_schema(a.name, a.schema, given[a.name]) for a in ARGUMENTS}

    dtype = torch.promote_types(torch.promote_types(query.dtype, key.dtype), value.dtype)
    if dtype != torch.float64 and torch.is_autocast_enabled("cpu"):
        dtype = torch.get_autocast_dtype("cpu")
    epsilon = max(torch.finfo(stored).eps for stored in (query.dtype, key.dtype, dtype))
    working = torch.promote_types(dtype, torch.float32)
    sinks, mask = arguments["sinks"], arguments["attn_mask"]
    tensors, axes = broadcast([x.to(working) for x in (query, key, value)], sinks is not None)
    arguments["query"], arguments["key"], arguments["value"] = tensors
    for name in GATES:
        if arguments[name] is not None:
            arguments[name] = axes.fold(name, _at_least(arguments[name], working), 1)
    if sinks is not None:
        if sinks.dim() > 1:
            raise ValueError(f"sinks must have shape [heads], but has {list(sinks.shape)}")
        arguments["sinks"] = _at_least(sinks, working).reshape(-1)
    if mask is not None:
        arguments["attn_mask"] = axes.fold("attn_mask", mask, 2)
        arguments["trains_mask"] = mask.requires_grad and torch.is_grad_enabled()
    if arguments["dropout_p"] > 0:
        arguments["dropout_seed"] = _seed_for_both_passes()
    arguments["input_epsilon"] = epsilon
    given |= {"query": query, "key": key, "value": value}
    return Call(arguments, (*axes.leading, query.shape[-2], value.shape[-1]), dtype, given)

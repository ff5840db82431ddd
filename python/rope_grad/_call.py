"""Arguments in the form that the native module takes."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._checks import count, number, refuse_trainable
from ._recipe import build

Array = NDArray[Any]
Method = Literal["auto", "exact", "polynomial"]
MEMORY_LIMIT = 2**30


class Tensors(NamedTuple):
    """Floats are [batch, heads, n, d], aligned and of one type. The others are [batch or 1, n]."""

    q: Array
    k: Array
    v: Array
    key_mask: Array | None
    q_positions: Array | None
    k_positions: Array | None


@dataclass(frozen=True)
class Options:
    rope: str
    causal: bool
    query_offset: int
    scale: float | None
    tolerance: float
    logit_bound: float | None
    method: str
    memory_limit: int
    input_epsilon: float
    unit_vectors: bool
    threads: int
    _: KW_ONLY
    forward_only: bool = False
    loss_scaling: bool = False

    def native(self, width: int | None) -> _native.Attention:
        count("query_offset", self.query_offset)
        count("memory_limit", self.memory_limit)
        number("tolerance", self.tolerance)
        if self.logit_bound is not None:
            number("logit_bound", self.logit_bound)
        scale = None if self.scale is None else number("scale", self.scale)
        if not self.rope:
            return _native.Attention(self, None, scale)
        rope, model_scale, head_dim = build(self.rope)
        if None not in (head_dim, width) and head_dim != width:
            raise ValueError(f"the config describes heads of width {head_dim}, but q has {width}")
        return _native.Attention(self, rope, model_scale if scale is None else scale)


def floats(**named: ArrayLike) -> tuple[list[Array], np.dtype[Any]]:
    """The arrays as they are, and the type of results: f64 if an input is, otherwise f32."""
    arrays = []
    for name, value in named.items():
        refuse_trainable(name, value)
        array = np.asarray(value)
        is_float = array.dtype.kind == "f" and array.itemsize <= 8
        if not is_float and array.dtype.name != "bfloat16":
            raise TypeError(f"{name} must be f16, bf16, f32 or f64, but is {array.dtype}")
        arrays.append(array)
    return arrays, np.dtype("f8" if any(array.itemsize == 8 for array in arrays) else "f4")


def stored_epsilon(*arrays: Array) -> float:
    halves = {"float16": 2.0**-10, "bfloat16": 2.0**-7}
    return max(halves.get(array.dtype.name, 0.0) for array in arrays)


def with_heads(arrays: list[Array], dtype: np.dtype[Any]) -> list[Array]:
    """Views with four axes. Only another type or a misaligned buffer is copied."""
    rank = arrays[0].ndim
    if rank not in (2, 3, 4) or any(array.ndim != rank for array in arrays):
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise ValueError(f"all must be [n, d], [heads, n, d] or [batch, heads, n, d]; got {shapes}")
    return [np.require(array, dtype, "A")[(None,) * (4 - rank)] for array in arrays]


def per_token(name: str, value: ArrayLike | None) -> Array | None:
    """A mask as booleans or positions as int64, with two axes."""
    if value is None:
        return None
    array, is_mask = np.asarray(value), name == "key_mask"
    if array.dtype.kind not in ("biu" if is_mask else "iu") and array.size:
        kind = "booleans" if is_mask else "integers"
        raise TypeError(f"{name} must hold {kind}, but is {array.dtype}")
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape [n] or [batch, n], but has {array.shape}")
    if is_mask and array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise ValueError("key_mask must hold only true and false, or 1 and 0")
    if array.dtype == np.uint64:
        array = np.minimum(array, 2**62)
    return np.atleast_2d(array != 0 if is_mask else np.require(array, np.int64, "A"))


def tensors(q: Array, k: Array, v: Array, *tokenwise: ArrayLike | None) -> Tensors:
    """`tokenwise` is the key mask, then the positions of queries and of keys."""
    names = Tensors._fields[3:]
    return Tensors(q, k, v, *(per_token(*named) for named in zip(names, tokenwise, strict=True)))

"""From the arguments of `scaled_dot_product_attention` to those of the operator."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._call import MEMORY_LIMIT, Method
from .._checks import number
from .._rope import Rope, recipe_of
from ._operator import forward_op

_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


class Call(NamedTuple):
    """The operator's arguments, and the form that the caller expects of the result."""

    arguments: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: torch.dtype

    def restore(self, out: Tensor) -> Tensor:
        return out.reshape(self.shape).to(self.dtype)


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


def prepare(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *,
    rope: Rope | None = None,
    is_causal: bool = False,
    scale: float | None = None,
    key_mask: Tensor | None = None,
    tolerance: float = 1e-3,
    logit_bound: float | None = None,
    unit_vectors: bool = False,
    method: Method = "auto",
    query_offset: int = 0,
    q_positions: Tensor | None = None,
    k_positions: Tensor | None = None,
    memory_limit: int = MEMORY_LIMIT,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    enable_gqa: bool = False,
) -> Call:
    for name, tensor in (("query", query), ("key", key), ("value", value)):
        _check_float(name, tensor)
    if dropout_p != 0:
        raise NotImplementedError("rope_grad has no attention dropout")
    if not isinstance(method, str):
        raise TypeError(f"method must be a string, but is {method!r}")
    if attn_mask is not None:
        key_mask = _padding_mask(attn_mask, key_mask, query.dim())
    tokenwise = {"key_mask": key_mask, "q_positions": q_positions, "k_positions": k_positions}
    for name, given in tokenwise.items():
        if given is not None:
            _check_tensor(name, given)
            if given.is_floating_point():
                raise TypeError(f"{name} must hold integers or booleans, but is {given.dtype}")

    dtype = torch.promote_types(torch.promote_types(query.dtype, key.dtype), value.dtype)
    if dtype != torch.float64 and torch.is_autocast_enabled("cpu"):
        dtype = torch.get_autocast_dtype("cpu")
    epsilon = max(torch.finfo(stored).eps for stored in (query.dtype, key.dtype, dtype))
    working = torch.promote_types(dtype, torch.float32)
    tensors, leading = _with_heads([tensor.to(working) for tensor in (query, key, value)])
    arguments = (
        *tensors,
        *tokenwise.values(),
        recipe_of(rope),
        bool(is_causal),
        query_offset,
        None if scale is None else number("scale", scale),
        number("tolerance", tolerance),
        None if logit_bound is None else number("logit_bound", logit_bound),
        method,
        memory_limit,
        epsilon,
        bool(unit_vectors),
    )
    return Call(arguments, (*leading, query.shape[-2], value.shape[-1]), dtype)


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    *,
    rope: Rope | None = None,
    is_causal: bool = False,
    scale: float | None = None,
    key_mask: Tensor | None = None,
    tolerance: float = 1e-3,
    logit_bound: float | None = None,
    unit_vectors: bool = False,
    method: Method = "auto",
    query_offset: int = 0,
    q_positions: Tensor | None = None,
    k_positions: Tensor | None = None,
    memory_limit: int = MEMORY_LIMIT,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    enable_gqa: bool = False,
) -> Tensor:
    """Differentiable attention, shaped like `scaled_dot_product_attention`.

    Tensors are [..., heads, n, d] on the CPU, with any strides. f16 and bf16 are computed in f32.
    The options are those of `rope_grad.attend`, and `last_report()` tells which method ran and why.
    An upstream gradient that is not finite gives NaN gradients, as `GradScaler` needs.

    The last three arguments ease the switch from PyTorch: `attn_mask` must be a boolean padding
    mask, `dropout_p` must be 0, and grouped heads work whatever `enable_gqa` says.
    """
    call = prepare(
        query,
        key,
        value,
        rope=rope,
        is_causal=is_causal,
        scale=scale,
        key_mask=key_mask,
        tolerance=tolerance,
        logit_bound=logit_bound,
        unit_vectors=unit_vectors,
        method=method,
        query_offset=query_offset,
        q_positions=q_positions,
        k_positions=k_positions,
        memory_limit=memory_limit,
        attn_mask=attn_mask,
        dropout_p=dropout_p,
    )
    return call.restore(forward_op(*call.arguments)[0])

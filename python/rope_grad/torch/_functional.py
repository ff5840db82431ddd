"""The function that takes the place of `scaled_dot_product_attention`."""

from typing import Any, Literal, overload

from torch import Tensor, is_grad_enabled

from .._arguments import MEMORY_LIMIT
from .._report import Method
from .._rope import Rope
from ._direct import attend_directly
from ._operator import forward_op
from ._prepare import prepare


@overload
def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = ...,
    dropout_p: float = ...,
    is_causal: bool = ...,
    *,
    return_lse: Literal[False] = ...,
    **options: Any,
) -> Tensor: ...
@overload
def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = ...,
    dropout_p: float = ...,
    is_causal: bool = ...,
    *,
    return_lse: Literal[True],
    **options: Any,
) -> tuple[Tensor, Tensor]: ...
@overload
def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = ...,
    dropout_p: float = ...,
    is_causal: bool = ...,
    *,
    return_lse: bool,
    **options: Any,
) -> Tensor | tuple[Tensor, Tensor]: ...
def attention(  # type: ignore[misc]
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
    rope: Rope | None = None,
    key_mask: Tensor | None = None,
    window_size: tuple[int, int] = (-1, -1),
    segment_ids: Tensor | None = None,
    key_bias: Tensor | None = None,
    log_decay: Tensor | None = None,
    sinks: Tensor | None = None,
    softcap: float | None = None,
    return_lse: bool = False,
    tolerance: float = 1e-3,
    logit_bound: float | None = None,
    unit_vectors: bool = False,
    method: Method = "auto",
    query_offset: int = 0,
    q_positions: Tensor | None = None,
    k_positions: Tensor | None = None,
    memory_limit: int = MEMORY_LIMIT,
) -> Tensor | tuple[Tensor, Tensor]:
    """Differentiable attention, with the arguments of `scaled_dot_product_attention` and more.

    Tensors are [..., heads, n, d] on the CPU, with any strides, and broadcast. Grouped heads work
    whatever `enable_gqa` says. f16 and bf16 are computed in f32. Dropout draws from PyTorch's
    generator. The other options are those of `rope_grad.attend`, and `last_report()` tells which
    method ran and why.

    With `return_lse` the result is `(out, lse)`. Both are differentiable; `lse` is f32 or f64.
    `key_bias` and `log_decay` are [..., heads, nk]. They, `sinks` and an `attn_mask` of floats are
    differentiable too. An upstream gradient that is not finite gives NaN gradients, as `GradScaler`
    needs.
    """
    options = {
        "rope": rope,
        "is_causal": is_causal,
        "scale": scale,
        "key_mask": key_mask,
        "window_size": window_size,
        "segment_ids": segment_ids,
        "key_bias": key_bias,
        "log_decay": log_decay,
        "sinks": sinks,
        "softcap": softcap,
        "return_lse": return_lse,
        "tolerance": tolerance,
        "logit_bound": logit_bound,
        "unit_vectors": unit_vectors,
        "method": method,
        "query_offset": query_offset,
        "q_positions": q_positions,
        "k_positions": k_positions,
        "memory_limit": memory_limit,
        "attn_mask": attn_mask,
        "dropout_p": dropout_p,
    }
    if (out := attend_directly(query, key, value, options)) is not None:
        return out
    call = prepare(query, key, value, options)
    inputs = [x for x in call.arguments.values() if isinstance(x, Tensor)]
    call.arguments["forward_only"] = not (
        is_grad_enabled() and any(x.requires_grad for x in inputs)
    )
    out, _, lse = forward_op(*call.arguments.values())
    return call.restore(out, lse)

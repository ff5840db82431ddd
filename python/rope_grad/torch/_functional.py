"""The function that takes the place of `scaled_dot_product_attention`."""

from typing import Any, Literal, overload

from torch import Tensor

from .._arguments import MEMORY_LIMIT
from .._report import Method
from .._rope import Rope
from ._eager import attend_eagerly
from ._operator import attend_by_operator
from ._prepare import prepare
from ._private_api import is_observed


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
    query_segment_ids: Tensor | None = None,
    lag_bias: Tensor | None = None,
    key_bias: Tensor | None = None,
    log_decay: Tensor | None = None,
    sinks: Tensor | None = None,
    softcap: float | None = None,
    return_lse: bool = False,
    tolerance: float = 1e-3,
    logit_bound: float | None = None,
    unit_vectors: bool = False,
    method: Method = "auto",
    query_offset: int | Tensor = 0,
    q_positions: Tensor | None = None,
    k_positions: Tensor | None = None,
    memory_limit: int = MEMORY_LIMIT,
    bf16_products: bool = True,
) -> Tensor | tuple[Tensor, Tensor]:
    """Differentiable attention, with the arguments of `scaled_dot_product_attention` and more.

    Tensors are [..., heads, n, d] on the CPU, with any strides, and broadcast. Grouped heads work
    whatever `enable_gqa` says. Dropout draws from PyTorch's generator. The other options are those
    of `rope_grad.attend`.

    Narrow heads with bounded logits run in linear time, on a polynomial that keeps each attention
    weight within the relative `tolerance`. All else runs exactly. `method` forces either, and
    `logit_bound` promises the bound in advance. `last_report()` tells which method ran and why.

    f16 and bf16 are computed in f32. But where the processor multiplies bf16 numbers, the exact
    method does so for bf16 tensors, with sums in f32. `bf16_products=False` keeps f32 products, and
    saves an f32 output for the backward pass, so that only the results are rounded.

    With `return_lse` the result is `(out, lse)`. Both are differentiable; `lse` is f32 or f64.
    `key_bias` and `log_decay` are [..., heads, nk]. They, `sinks`, `lag_bias` and an `attn_mask` of
    floats are differentiable too. An upstream gradient that is not finite gives NaN gradients, as
    `GradScaler` needs.
    """
    optional = {
        "key_bias": key_bias,
        "log_decay": log_decay,
        "sinks": sinks,
        "attn_mask": attn_mask,
        "key_mask": key_mask,
        "segment_ids": segment_ids,
        "query_segment_ids": query_segment_ids,
        "lag_bias": lag_bias,
        "q_positions": q_positions,
        "k_positions": k_positions,
    }
    settings = {
        "rope": rope,
        "is_causal": is_causal,
        "query_offset": query_offset,
        "window_size": window_size,
        "scale": scale,
        "softcap": softcap,
        "dropout_p": dropout_p,
        "return_lse": return_lse,
        "tolerance": tolerance,
        "logit_bound": logit_bound,
        "unit_vectors": unit_vectors,
        "method": method,
        "memory_limit": memory_limit,
        "bf16_products": bf16_products,
    }
    call = prepare(query, key, value, optional, settings)
    attend = attend_by_operator if is_observed(*call.tensors.values()) else attend_eagerly
    return call.restore(*attend(call))

"""A layer whose logits are bounded by construction."""

import torch
from torch import Tensor, nn

from .._checks import count
from .._report import Method
from .._rope import Rope
from ._functional import attention
from ._reach import warn_unless_linear


class BoundedAttention(nn.Module):
    """Self-attention with unit queries and keys, so that logits stay within ±`logit_bound`.

    This is how a model reaches the linear-time method. Its cost grows quickly with `key_dim` and
    `logit_bound`, and only linearly with `value_dim`. `rope_theta=None` turns the rotation off.
    Input and output are [batch, n, embed_dim].
    """

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        *,
        key_dim: int = 4,
        value_dim: int = 8,
        logit_bound: float = 8.0,
        rope_theta: float | None = 10000.0,
        is_causal: bool = True,
        tolerance: float = 1e-3,
        method: Method = "auto",
    ) -> None:
        super().__init__()
        self.num_heads = count("num_heads", num_heads, 1)
        self.key_dim, self.value_dim = (
            count("key_dim", key_dim, 1),
            count("value_dim", value_dim, 1),
        )
        if not 0 < logit_bound < float("inf"):
            raise ValueError(f"logit_bound must be positive and finite, but is {logit_bound}")
        self.logit_bound, self.is_causal = logit_bound, is_causal
        self.tolerance, self.method = tolerance, method
        if method == "auto" and 0 < tolerance < 1:
            warn_unless_linear((self.key_dim, self.value_dim), logit_bound, tolerance)
        self.rope = None if rope_theta is None else Rope(key_dim - key_dim % 2, rope_theta)
        self.in_proj = nn.Linear(embed_dim, num_heads * (2 * key_dim + value_dim), bias=False)
        self.out_proj = nn.Linear(num_heads * value_dim, embed_dim, bias=False)

    def project(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Unit queries, unit keys and values, before rotation: [batch, heads, n, width]."""
        projected = self.in_proj(x).unflatten(-1, (self.num_heads, -1)).transpose(-3, -2)
        precise = projected.to(torch.promote_types(projected.dtype, torch.float32))
        query, key, value = precise.split([self.key_dim, self.key_dim, self.value_dim], dim=-1)
        return nn.functional.normalize(query, dim=-1), nn.functional.normalize(key, dim=-1), value

    def attend(self, query: Tensor, key: Tensor, value: Tensor, key_mask: Tensor | None) -> Tensor:
        """The attention itself. Override it to use another, such as `sharded_attention`."""
        return attention(
            query,
            key,
            value,
            rope=self.rope,
            is_causal=self.is_causal,
            scale=self.logit_bound,
            key_mask=key_mask,
            tolerance=self.tolerance,
            logit_bound=self.logit_bound,
            unit_vectors=True,
            method=self.method,
        )

    def forward(self, x: Tensor, key_mask: Tensor | None = None) -> Tensor:
        heads = self.attend(*self.project(x), key_mask)
        out: Tensor = self.out_proj(heads.transpose(-3, -2).flatten(-2).to(x.dtype))
        return out

    def extra_repr(self) -> str:
        widths = f"key_dim={self.key_dim}, value_dim={self.value_dim}"
        return f"num_heads={self.num_heads}, {widths}, logit_bound={self.logit_bound}"

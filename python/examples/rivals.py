"""What `LongAttention` is measured against."""

import math
from typing import Any

import torch
from rope_grad import Rope
from rope_grad.torch import attention
from torch import Tensor, nn
from torch.nn import functional

HEAD_WIDTH = 16


class SoftmaxAttention(nn.Module):
    """Ordinary causal attention with RoPE, or with forget gates too, on the exact kernel."""

    def __init__(self, embed_dim: int, heads: int, gated: bool) -> None:
        super().__init__()
        self.heads, self.rope = heads, Rope(HEAD_WIDTH)
        self.in_proj = nn.Linear(embed_dim, 3 * heads * HEAD_WIDTH, bias=False)
        self.out_proj = nn.Linear(heads * HEAD_WIDTH, embed_dim, bias=False)
        self.gate = nn.Linear(embed_dim, heads) if gated else None
        if self.gate is not None:
            # The same spans as in LongAttention.
            with torch.no_grad():
                self.gate.bias.copy_(torch.linspace(math.log(4), math.log(256), heads))

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.in_proj(x).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        decay = None if self.gate is None else functional.logsigmoid(self.gate(x)).mT
        heads = attention(q, k, v, rope=self.rope, is_causal=True, log_decay=decay, method="exact")
        out: Tensor = self.out_proj(heads.transpose(1, 2).flatten(2))
        return out


def pytorch_attention(query: Tensor, key: Tensor, value: Tensor, **options: Any) -> Tensor:
    """What `LongAttention` asks of `attention`, on PyTorch's kernel with an n × n mask."""
    assert options["key_mask"] is None and options["segment_ids"] is None
    slots = torch.arange(query.shape[2])
    if "rope" in options:
        angles = slots[:, None] * torch.tensor(options["rope"].frequencies, dtype=torch.float64)
        cos, sin = angles.cos().to(query.dtype), angles.sin().to(query.dtype)
        halves = (x.chunk(2, -1) for x in (query, key))
        query, key = (torch.cat([a * cos - b * sin, a * sin + b * cos], -1) for a, b in halves)
    if "log_decay" in options:
        clock = options["log_decay"].double().cumsum(-1)
        bias = (clock[..., None] - clock[..., None, :]).to(query.dtype)
    else:
        bias = options["key_bias"][..., None, :]
    lag = slots[:, None] - slots
    reach, _ = options.get("window_size", (len(slots), 0))
    mask = bias.masked_fill((lag < 0) | (lag > reach), -math.inf)
    return functional.scaled_dot_product_attention(
        query, key, value, mask, scale=options.get("scale")
    )

"""A linear-attention rival: the gated delta rule of Yang, Kautz and Hatamizadeh, arXiv:2412.06464.

Each head has a matrix for its state: `S ← a (I − β k kᵀ) S + β k vᵀ`, and the output is `Sᵀ q`.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

CHUNK, TAPS = 64, 4


def delta_rule(
    query: Tensor, key: Tensor, value: Tensor, log_decay: Tensor, rate: Tensor
) -> Tensor:
    """All heads share `query` and `key`, [batch, n, d]. `value` is [batch, n, heads, width], and
    `log_decay` and `rate`, which are ln a and β, are [batch, n, heads]."""
    batch, length, heads, width = value.shape

    def chunks(x: Tensor) -> Tensor:
        padding = (0, 0) * (x.dim() - 2) + (0, -length % CHUNK)
        return torch.unflatten(functional.pad(x, padding), 1, (-1, CHUNK))

    query, key, value, rate = map(chunks, (query, key, value, rate))
    clock = chunks(log_decay).cumsum(2)
    elapsed = clock.mT[..., None] - clock.mT[..., None, :]
    fading = elapsed.tril().exp().tril()
    # In a chunk the writes u solve u_i + β_i Σ_{j<i} fading_ij <k_i, k_j> u_j = β_i (v_i − read_i).
    overlaps = rate.mT[..., None] * fading * (key @ key.mT)[:, :, None]
    solver = torch.linalg.solve_triangular(
        overlaps, torch.eye(CHUNK, dtype=key.dtype), upper=False, unitriangular=True
    )
    solver = solver * rate.mT[..., None, :]
    since_start, until_end = (x.exp()[..., None] for x in (clock, clock[:, :, -1:] - clock))
    state, reads, writes = key.new_zeros(batch, key.shape[-1], heads * width), [], []
    parts = (query, key, value, solver, since_start, until_end)
    for q, k, v, solve, start, end in zip(*(part.unbind(1) for part in parts), strict=True):
        reads.append(start * (q @ state).view_as(v))
        writes.append(solve @ (v - start * (k @ state).view_as(v)).transpose(1, 2))
        kept = start[:, -1].expand(-1, -1, width).reshape(batch, 1, -1)
        state = torch.baddbmm(kept * state, k.mT, (end * writes[-1].transpose(1, 2)).flatten(2))
    near = (fading * (query @ key.mT)[:, :, None]) @ torch.stack(writes, 1)
    return (torch.stack(reads, 1) + near.transpose(2, 3)).flatten(1, 2)[:, :length]


def unit(x: Tensor) -> Tensor:
    return x * ((x * x).sum(-1, keepdim=True) + 1e-12).rsqrt()


class ShortConvolution(nn.Module):
    """Causal and for each channel alone, with `copies` filters for each, and then SiLU."""

    def __init__(self, channels: int, copies: int = 1) -> None:
        super().__init__()
        self.copies, channels = copies, copies * channels
        self.filters = nn.Conv2d(channels, channels, (1, TAPS), groups=channels, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        # With two spatial axes, PyTorch has a kernel that keeps the channels last.
        padded = functional.pad(x, (0, 0, TAPS - 1, 0)).repeat(1, 1, self.copies)
        mixed = self.filters(padded[:, None].permute(0, 3, 1, 2))
        return functional.silu(mixed.permute(0, 2, 3, 1).squeeze(1))


class GatedDeltaRule(nn.Module):
    """Its convolutions widen keys `copies` times, which buys a large state with few parameters.

    `values` is their width over all heads, so the state has `copies · embed_dim · values` numbers.
    """

    def __init__(self, embed_dim: int, values: int, copies: int, heads: int = 4) -> None:
        super().__init__()
        self.widths = [embed_dim, embed_dim, values, heads, heads]
        self.in_proj = nn.Linear(embed_dim, sum(self.widths), bias=False)
        self.mix_query, self.mix_key = (ShortConvolution(embed_dim, copies) for _ in range(2))
        self.mix_value = ShortConvolution(values)
        # The heads start out forgetting over 4 to 16,384 tokens.
        self.gate_bias = nn.Parameter(torch.linspace(math.log(4), math.log(16384), heads))
        self.norm = nn.RMSNorm(values // heads, 1e-5)
        self.out_proj = nn.Linear(values, embed_dim, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        q, k, v, gate, rate = self.in_proj(x).split(self.widths, -1)
        q, k = unit(self.mix_query(q)), unit(self.mix_key(k))
        v = self.mix_value(v).unflatten(-1, (gate.shape[-1], -1))
        heads = delta_rule(q, k, v, functional.logsigmoid(gate + self.gate_bias), rate.sigmoid())
        out: Tensor = self.out_proj(self.norm(heads).flatten(2))
        return out

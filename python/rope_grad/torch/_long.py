"""A layer that takes linear time whatever it learns."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _native
from .._arguments import native_attention
from .._checks import count, number
from .._rope import Rope, recipe_of
from ._bridge import as_type, shared
from ._cache import Cache, Owner, SealedStream
from ._functional import attention
from ._padding import put_back, real_first, reordered
from ._reach import warn_unless_linear

# A key's bias is this times a linear function, so that it soon outweighs thousands of other keys.
# The native decoder has the same number.
_BIAS_GAIN = 4.0
# The first head's gate starts out forgetting over this many tokens, and the last over the window.
_SHORTEST_SPAN = 4.0
# A head that has turned away from a token seldom turns back, so recall needs many, if narrow, ones.
_RECALL_HEADS = 24
# Narrow keys pay for a wider bound, with which a query can pick one key from among more.
_RECALL_SIZES: dict[str, Any] = {"global_key_dim": 3, "global_value_dim": 3, "logit_bound": 8.0}
# At a gain of 0, global heads stand still while local ones solve the short tasks. At 1, their noise
# harms the learning of text.
_RECALL_GAIN = 0.1
_SIZES = ("local_heads", "local_dim", "global_heads", "global_key_dim", "global_value_dim")
# What a cache depends on, besides the rotation and the weights.
_SETTINGS = ("embed_dim", *_SIZES, "window", "logit_bound", "tolerance")


class _Heads(NamedTuple):
    """[batch, heads, n, width], and a decay or a bias [batch, heads, n]. An encoder's local heads
    have no gate, so theirs is empty."""

    query: Tensor
    key: Tensor
    value: Tensor
    gate: Tensor


class LongAttention(nn.Module):
    """Self-attention in linear time, with two kinds of heads.

    Local heads are wide, rotated and exact. Each has a forget gate, and sees the last `window`
    tokens. Global heads see all earlier tokens through the polynomial. They are narrow and not
    rotated, their logits stay within ±`logit_bound`, and each key has a bias of any size. Their
    cost grows quickly with `global_key_dim` and `logit_bound`, and their output has a learned gain
    that starts at 0. Either kind may have no heads.

    With `causal=False`, for encoders, global heads see all tokens, and local heads see
    `window - 1` tokens to either side, with a learned bias for each lag in place of the gate.

    Input and output are [batch, n, embed_dim]. By default every 32 channels have three local heads
    and two global ones. To learn to recall from far back, use `for_recall`.
    """

    # Layers that earlier releases pickled lack these.
    causal: bool = True
    _starts_for_recall: bool = False

    def __init__(
        self,
        embed_dim: int,
        *,
        local_heads: int | None = None,
        local_dim: int = 12,
        window: int = 256,
        rope_theta: float = 10000.0,
        global_heads: int | None = None,
        global_key_dim: int = 4,
        global_value_dim: int = 8,
        logit_bound: float = 4.0,
        tolerance: float = 1e-3,
        causal: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(causal, bool):
            raise TypeError(f"causal must be a bool, but is {type(causal).__name__}")
        self.causal = causal
        self.embed_dim = count("embed_dim", embed_dim, 1)
        self.local_dim = count("local_dim", local_dim, 2)
        if local_heads is None:
            local_heads = max(1, 3 * embed_dim // 32)
        if global_heads is None:
            global_heads = max(1, embed_dim // 16)
        self.local_heads = count("local_heads", local_heads)
        self.global_heads = count("global_heads", global_heads)
        if self.local_heads + self.global_heads == 0:
            raise ValueError("local_heads and global_heads are both 0")
        self.window = count("window", window, 1)
        self.global_key_dim = count("global_key_dim", global_key_dim, 1)
        self.global_value_dim = count("global_value_dim", global_value_dim, 1)
        self.logit_bound = number("logit_bound", logit_bound)
        if not 0 < self.logit_bound < math.inf:
            raise ValueError(f"logit_bound must be positive and finite, but is {logit_bound}")
        self.tolerance = number("tolerance", tolerance)
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, but is {tolerance}")
        if self.global_heads:
            widths = self.global_key_dim, self.global_value_dim
            warn_unless_linear(widths, self.logit_bound, self.tolerance)
        self.rope = Rope(local_dim - local_dim % 2, rope_theta)
        self.in_proj = nn.Linear(embed_dim, sum(self._projected_widths()), bias=False)
        if causal:
            self.gate_bias = nn.Parameter(torch.empty(self.local_heads))
        else:
            self.lag_bias = nn.Parameter(torch.empty(self.local_heads, 2 * self.window - 1))
        self.global_gain = nn.Parameter(torch.empty(self.global_heads))
        values = self.local_heads * local_dim + self.global_heads * global_value_dim
        self.out_proj = nn.Linear(values, embed_dim, bias=False)
        self.reset_parameters()

    @classmethod
    def for_recall(cls, embed_dim: int, **options: Any) -> "LongAttention":
        """A layer whose sizes and first weights suit learning to recall from far back.

        It has at least 24 global heads, with keys and values of width 3 and logits within ±8, and
        they take part from the first step. `options` are those of the constructor, and override
        these sizes. Its weights load into any layer of the same sizes.
        """
        heads = max(_RECALL_HEADS, count("embed_dim", embed_dim, 1) // 8)
        layer = cls(embed_dim, **{**_RECALL_SIZES, "global_heads": heads, **options})
        layer._starts_for_recall = True
        layer.reset_parameters()
        return layer

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Spreads the local heads' spans, and starts the global heads. Call it after the
        projections have reset themselves."""
        ends = math.log(_SHORTEST_SPAN), math.log(max(self.window, _SHORTEST_SPAN))
        log_spans = torch.linspace(*ends, self.local_heads)
        if self.causal:
            # logsigmoid(ln τ) is about −1/τ.
            self.gate_bias.copy_(log_spans)
        else:
            lags = torch.arange(1 - self.window, self.window)
            self.lag_bias.copy_(-lags.abs() / log_spans.exp()[:, None])
        if self._starts_for_recall:
            self.global_gain.fill_(_RECALL_GAIN)
            # A token whose bias started low would never be seen again.
            self.in_proj.weight[len(self.in_proj.weight) - self.global_heads :] = 0
        else:
            # An untrained global head adds much the same noise to every token. It does not average
            # out over a sequence, and so drowns the gradients of all else.
            self.global_gain.zero_()

    def _projected_widths(self) -> list[int]:
        local = (self.local_dim, self.local_dim, self.local_dim, int(self.causal))
        far = (self.global_key_dim, self.global_key_dim, self.global_value_dim, 1)
        return [self.local_heads * w for w in local] + [self.global_heads * w for w in far]

    def _check(self, x: Tensor, key_mask: Tensor | None) -> None:
        if x.dim() != 3 or x.shape[2] != self.embed_dim:
            raise ValueError(f"x must be [batch, n, {self.embed_dim}], but is {list(x.shape)}")
        if key_mask is not None and key_mask.shape != x.shape[:2]:
            raise ValueError(f"key_mask must be {list(x.shape[:2])}, but is {list(key_mask.shape)}")

    def _project(self, x: Tensor, key_mask: Tensor | None) -> tuple[_Heads, _Heads]:
        if key_mask is not None:
            x = x.masked_fill(key_mask[..., None] == 0, 0)
        projected = _precise(self.in_proj(x))
        q, k, v, gate, far_q, far_k, far_v, bias = projected.split(self._projected_widths(), -1)

        def by_head(part: Tensor, width: int) -> Tensor:
            return torch.unflatten(part, -1, (part.shape[-1] // width, width))

        log_decay = nn.functional.logsigmoid(gate + self.gate_bias) if self.causal else gate
        if key_mask is not None:
            log_decay = log_decay.masked_fill(key_mask[..., None] == 0, 0)
        local = [by_head(part, self.local_dim) for part in (q, k, v)]
        far = [_unit(by_head(part, self.global_key_dim)) for part in (far_q, far_k)]
        far.append(by_head(far_v, self.global_value_dim))
        return (
            _Heads(*(part.transpose(1, 2) for part in (*local, log_decay))),
            _Heads(*(part.transpose(1, 2) for part in (*far, _BIAS_GAIN * bias))),
        )

    def _local_options(self) -> dict[str, Any]:
        window = (self.window - 1, 0 if self.causal else self.window - 1)
        pattern = {"is_causal": self.causal, "window_size": window}
        return {"rope": self.rope, "method": "exact", **pattern}

    def _global_options(self) -> dict[str, Any]:
        bound = self.logit_bound
        return {"scale": bound, "logit_bound": bound, "tolerance": self.tolerance}

    def _as_owner(self) -> Owner:
        settings = {name: getattr(self, name) for name in _SETTINGS}
        return Owner.of(self, settings | {"rope": recipe_of(self.rope)}, self.in_proj)

    def _combine(self, outputs: list[Tensor], x: Tensor) -> Tensor:
        if self.global_heads:
            outputs[-1] = outputs[-1] * self.global_gain[:, None, None]
        heads = torch.cat([heads.transpose(1, 2).flatten(2).to(x.dtype) for heads in outputs], 2)
        out: Tensor = self.out_proj(heads)
        return out

    def forward(
        self,
        x: Tensor,
        key_mask: Tensor | None = None,
        segment_ids: Tensor | None = None,
        *,
        attend: Callable[..., Tensor] = attention,
    ) -> Tensor:
        """`key_mask` is false at padding. `segment_ids` packs several sequences.

        Both are [batch, n]. Padding may lie anywhere: it is not read, its ids included, it does not
        count as distance, and its output is zero. With `attend=sharded_attention`, `x` is this
        rank's slice.
        """
        self._check(x, key_mask)
        if segment_ids is not None:
            if segment_ids.shape not in (x.shape[:2], (1, x.shape[1]), x.shape[1:2]):
                shapes = f"{list(x.shape[:2])}, but is {list(segment_ids.shape)}"
                raise ValueError(f"segment_ids must be {shapes}")
            segment_ids = segment_ids.expand(x.shape[:2])
        if attend is not attention and len(x) > 0 and _has_other_ranks():
            return self._row_by_row(x, key_mask, segment_ids, attend)
        if key_mask is None:
            return self._attend(x, None, segment_ids, attend)
        order = real_first(key_mask != 0)
        ids = None if segment_ids is None else reordered(segment_ids, order)
        out = self._attend(reordered(x, order), reordered(key_mask, order), ids, attend)
        return put_back(out, order, key_mask != 0)

    def _row_by_row(
        self, x: Tensor, key_mask: Tensor | None, ids: Tensor | None, attend: Callable[..., Tensor]
    ) -> Tensor:
        """Padding at the end of a slice would lie between two ranks' tokens, so it is left out.
        Any rank may have some, and all must make the same calls."""
        is_real = torch.ones(x.shape[:2], dtype=torch.bool) if key_mask is None else key_mask != 0
        rows = [
            self._attend(
                x[row, real][None], None, None if ids is None else ids[row, real][None], attend
            )[0]
            for row, real in enumerate(is_real)
        ]
        return (
            rows[0].new_zeros(*x.shape[:2], rows[0].shape[1]).index_put((is_real,), torch.cat(rows))
        )

    def _attend(
        self,
        x: Tensor,
        key_mask: Tensor | None,
        segment_ids: Tensor | None,
        attend: Callable[..., Tensor],
    ) -> Tensor:
        """The real tokens of each row must be adjacent."""
        local, far = self._project(x, key_mask)
        pattern = {"key_mask": key_mask, "segment_ids": segment_ids}
        outputs = []
        # Unit vectors must not be rounded to the type of an autocast.
        with torch.autocast("cpu", enabled=False):
            if self.local_heads:
                options = {**self._local_options(), **pattern}
                if self.causal:
                    options["log_decay"] = local.gate
                else:
                    options["lag_bias"] = self.lag_bias.to(local.query.dtype)
                outputs.append(attend(*local[:3], **options))
            if self.global_heads:
                options = {**self._global_options(), **pattern, "unit_vectors": True}
                outputs.append(
                    attend(*far[:3], key_bias=far.gate, is_causal=self.causal, **options)
                )
        return self._combine(outputs, x)

    @torch.no_grad()
    def decode(
        self, x: Tensor, cache: Any = None, key_mask: Tensor | None = None
    ) -> tuple[Tensor, Any]:
        """The rows of `forward` for the next tokens, and the cache for those after them.

        `cache` is None at first. Neither its size nor the time for a token grows with the length.
        It is never changed, so one can be continued in several ways. It can be copied and pickled,
        and `cache.select(rows)` gives one with these rows of the batch. There are no gradients.
        """
        if not self.causal:
            raise ValueError("decode needs a causal layer, but this one has causal=False")
        self._check(x, key_mask)
        owner, batch = self._as_owner(), x.shape[0]
        if cache is not None:
            self._check_cache(cache, owner, batch)
        projected = _precise(self.in_proj(x))
        sizes = tuple(owner.settings[name] for name in _SIZES)
        decoder = _decoder(torch.get_num_threads(), sizes, self.window, owner.settings["rope"])
        stream = None if cache is None else cache.stream
        if cache is None and self.global_heads:
            stream = SealedStream(threads=torch.get_num_threads(), **self._global_options())

        def lent(tensor: Tensor) -> object:
            return shared(as_type(tensor, projected.dtype))

        is_real = None if key_mask is None else shared(key_mask[:, None] != 0)
        tokens = shared(projected), lent(self.gate_bias), lent(self.global_gain), is_real
        past = cache and [*map(lent, cache[:3]), shared(cache.key_mask)]
        heads, parts, pushed = decoder.decode(tokens, past, stream and stream._native)
        if stream is not None and pushed is not None:
            stream = stream._after(pushed, batch)
        out: Tensor = self.out_proj(as_type(torch.from_numpy(heads), x.dtype))
        return out, Cache.sealed(map(torch.from_numpy, parts), stream, owner)

    def _check_cache(self, cache: Any, owner: Owner, batch: int) -> None:
        if not isinstance(cache, Cache):
            raise TypeError(f"cache must come from decode, but is {type(cache).__name__}")
        if (seal := cache.check()) is not None:
            owner.check(seal.owner)
        rows, heads, _, width = cache.key.shape
        if (heads, width) != (self.local_heads, self.local_dim):
            raise ValueError(
                f"cache is of another layer, with {heads} local heads of width {width}"
            )
        if (cache.stream is None) != (self.global_heads == 0):
            raise ValueError("cache is of another layer, or has lost the state of its global heads")
        if rows != batch:
            raise ValueError(f"cache has {rows} rows, but x has {batch}; see cache.select(rows)")

    def extra_repr(self) -> str:
        local = f"local_heads={self.local_heads}, local_dim={self.local_dim}, window={self.window}"
        widths = f"global_key_dim={self.global_key_dim}, global_value_dim={self.global_value_dim}"
        far = f"global_heads={self.global_heads}, {widths}, logit_bound={self.logit_bound}"
        return f"{local}, {far}" + ("" if self.causal else ", causal=False")


# Pickles of format 2 hold this name, for the caches of layers without global heads.
_Cache = Cache


def _has_other_ranks() -> bool:
    distributed = torch.distributed
    return (
        distributed.is_available()
        and distributed.is_initialized()
        and distributed.get_world_size() > 1
    )


@lru_cache(maxsize=64)
def _decoder(threads: int, sizes: tuple[int, ...], window: int, rope: str) -> _native.LongDecoder:
    local = native_attention({"rope": rope}, sizes[1], threads, for_torch=True)
    return _native.LongDecoder(local, sizes, window - 1)


def _precise(projected: Tensor) -> Tensor:
    return projected if projected.dtype == torch.float64 else as_type(projected, torch.float32)


def _unit(vectors: Tensor) -> Tensor:
    # On rows this short, `normalize` takes three times as long.
    vectors = vectors.contiguous()
    return vectors * (vectors * vectors).sum(-1, keepdim=True).clamp_min(1e-24).rsqrt()

"""What `LongAttention.decode` hands from one call to the next."""

import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _native
from .._checks import row_numbers
from .._stream import Stream
from ._bridge import shared

# The version of what a pickle holds.
_FORMAT = 1
# The entries of each weight that tell one layer from another.
_SAMPLED_WEIGHTS = 8


class Owner(NamedTuple):
    """The layer of a cache: the object itself, or any with its settings and weights."""

    settings: dict[str, Any]
    weights: list[float]
    layer: "weakref.ref[nn.Module] | None" = None

    @classmethod
    def of(cls, layer: nn.Module, settings: dict[str, Any], projection: nn.Module) -> "Owner":
        entries = (weight.reshape(-1)[-_SAMPLED_WEIGHTS:] for weight in projection.parameters())
        return cls(settings, [x for some in entries for x in some.tolist()], weakref.ref(layer))

    def check(self, other: "Owner") -> None:
        for name, own in self.settings.items():
            if (theirs := other.settings.get(name)) != own:
                raise ValueError(f"cache is of another layer: its {name} is {theirs}, not {own}")
        is_same_object = other.layer is not None and other.layer is self.layer
        if not is_same_object and other.weights != self.weights:
            raise ValueError("cache is of another layer, which has other weights")


class Seal(NamedTuple):
    """What a cache was when it was made."""

    owner: Owner
    # One checksum of the tensors for each row of the batch.
    rows: list[int]
    # The tokens in the stream.
    position: int

    def __reduce__(self) -> tuple[Any, ...]:
        return Seal, (self.owner._replace(layer=None), self.rows, self.position)


class SealedStream(Stream):
    """The global heads' state, which remembers the tensors that it goes with."""

    seal: Seal


class _Parts(NamedTuple):
    # The last tokens of each row, [batch, heads, n, ...]. A shorter row has padding before them.
    key: Tensor
    value: Tensor
    log_decay: Tensor
    key_mask: Tensor
    stream: Stream | None


class Cache(_Parts):
    """What the next token can see of the local heads, and the state of the global ones.

    It can be copied and pickled. To reorder it, as for beam search, use `select`.
    """

    # A cache that was put together by hand has none.
    seal: Seal | None = None

    @classmethod
    def sealed(cls, tensors: Iterable[Tensor], stream: Stream | None, owner: Owner) -> "Cache":
        """`stream` must not be part of another cache."""
        key, value, log_decay, key_mask = tensors
        cache = cls(key, value, log_decay, key_mask, stream)
        cache.seal = Seal(owner, cache._checksums(), 0 if stream is None else stream.position)
        if isinstance(stream, SealedStream):
            stream.seal = cache.seal
        return cache

    def select(self, rows: Iterable[int] | Tensor) -> "Cache":
        """A new cache with these rows of the batch, in this order. Rows may repeat."""
        seal = self.check()
        chosen = row_numbers(rows, len(self.key))
        key, value, log_decay, key_mask = (part[chosen] for part in self[:4])
        stream = self.stream and self.stream.select(chosen)
        if seal is None:
            return Cache(key, value, log_decay, key_mask, stream)
        return Cache.sealed((key, value, log_decay, key_mask), stream, seal.owner)

    def _checksums(self) -> list[int]:
        return _native.cache_checksums([shared(part) for part in self[:4]])

    def _fits(self) -> bool:
        if not all(isinstance(part, Tensor) for part in self[:4]) or self.key.dim() != 4:
            return False
        batch, heads, length, _ = self.key.shape
        shapes = (self.key.shape, (batch, heads, length), (batch, 1, length))
        return (
            (self.value.shape, self.log_decay.shape, self.key_mask.shape) == shapes
            and self.key.dtype == self.value.dtype == self.log_decay.dtype
            and self.key.dtype in (torch.float32, torch.float64)
            and self.key_mask.dtype == torch.bool
        )

    def check(self) -> Seal | None:
        """Raises ValueError unless the parts agree. Returns the seal, if there is one."""
        seal: Seal | None = getattr(self.stream, "seal", self.seal)
        if not self._fits():
            agree = False
        elif seal is None:
            agree = self.stream is None
        elif self.stream is None:
            agree = set(self._checksums()) <= set(seal.rows)
        else:
            # Among rows with equal tensors, the checksums cannot see a new order.
            is_clear = self.seal is not None or len(set(seal.rows)) == len(seal.rows)
            is_in_step = (self._checksums(), self.stream.position) == (seal.rows, seal.position)
            agree = is_clear and is_in_step
        if not agree:
            raise ValueError(
                "the parts of cache no longer agree; to reorder it, use cache.select(rows)"
            )
        return seal

    def _replace(self, /, **parts: Any) -> "Cache":
        changed = super()._replace(**parts)
        changed.seal = self.seal if self.stream is None else None
        return changed

    def __deepcopy__(self, memo: dict[int, Any]) -> "Cache":
        key, value, log_decay, key_mask = (part.clone() for part in self[:4])
        twin = Cache(key, value, log_decay, key_mask, self.stream and self.stream.__copy__())
        twin.seal = self.seal
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (_FORMAT, tuple(self), self.seal)


def _restored(version: int, parts: tuple[Any, ...], seal: Seal | None) -> Cache:
    if version != _FORMAT:
        raise ValueError(
            f"cache was stored in format {version}, and this release reads format {_FORMAT}"
        )
    cache = Cache(*parts)
    cache.seal = seal
    return cache

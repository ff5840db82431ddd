"""Collectives in which an error on one rank is raised on all."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")
_KINDS = (ValueError, TypeError, NotImplementedError, MemoryError)


class Ranks:
    def __init__(self, group: dist.ProcessGroup | None) -> None:
        self.group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        if self.rank < 0:
            raise ValueError("this process is not a member of the group")

    def share(self, message: T) -> list[T]:
        messages: list[Any] = [None] * self.size
        dist.all_gather_object(messages, message, self.group)
        return messages

    def together(self, work: Callable[[], T]) -> T:
        """Runs local work, and waits to hear that it went well everywhere."""
        error: Exception | None = None
        try:
            result = work()
        except Exception as caught:
            error = caught
        failures = torch.tensor([int(error is not None)])
        dist.all_reduce(failures, group=self.group)
        if not failures:
            return result
        kind = next((kind for kind in _KINDS if isinstance(error, kind)), RuntimeError)
        causes = self.share(None if error is None else (kind, str(error)))
        rank, (kind, cause) = next((rank, cause) for rank, cause in enumerate(causes) if cause)
        raise kind(f"rank {rank}: {cause}") from error

    def gather(self, tensor: Tensor) -> Tensor:
        """Tensors of one shape, stacked by rank."""
        stacked = tensor.new_empty(self.size, *tensor.shape)
        dist.all_gather(list(stacked), tensor.contiguous(), self.group)
        return stacked

    def any(self, flags: Tensor) -> Tensor:
        counts = flags.long()
        dist.all_reduce(counts, group=self.group)
        return counts > 0

    def fetch(
        self, tensor: Tensor, axis: int, owned: Sequence[range], wanted: Sequence[range]
    ) -> Tensor:
        """The tokens that this rank wants, where `tensor` holds along `axis` those that it owns."""
        return self._trade(tensor.movedim(axis, 0), owned, wanted).movedim(0, axis).contiguous()

    def give_back(
        self, tensor: Tensor, axis: int, owned: Sequence[range], wanted: Sequence[range]
    ) -> Tensor:
        """The transpose of `fetch`: each token's rows are summed on the rank that owns it."""
        own = owned[self.rank]
        received = self._trade(tensor.movedim(axis, 0), wanted, owned)
        total = tensor.new_zeros(*tensor.shape[:axis], len(own), *tensor.shape[axis + 1 :])
        places = [_overlap(own, theirs) for theirs in wanted]
        pieces = received.split([place.stop - place.start for place in places])
        for place, piece in zip(places, pieces, strict=True):
            total.movedim(axis, 0)[place] += piece
        return total

    def _trade(self, rows: Tensor, held: Sequence[range], due: Sequence[range]) -> Tensor:
        """Every rank sends each other one the rows that it holds and the other is due."""
        pieces = [rows[_overlap(held[self.rank], theirs)] for theirs in due]
        places = [_overlap(due[self.rank], theirs) for theirs in held]
        sizes = [place.stop - place.start for place in places]
        received = rows.new_empty(sum(sizes), *rows.shape[1:])
        sent = torch.cat(pieces).contiguous()
        dist.all_to_all_single(received, sent, sizes, [len(piece) for piece in pieces], self.group)
        return received


def _overlap(own: range, other: range) -> slice:
    """Where the tokens of both lie among `own`."""
    start, stop = (min(max(end - own.start, 0), len(own)) for end in (other.start, other.stop))
    return slice(start, stop)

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
        self.group, self.rank, self.size = group, dist.get_rank(group), dist.get_world_size(group)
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

    def join(self, tensor: Tensor, lengths: Sequence[int], axis: int) -> Tensor:
        """Slices of the given lengths, joined along `axis`."""
        padded = tensor.new_zeros(*tensor.shape[:axis], max(1, *lengths), *tensor.shape[axis + 1 :])
        padded.narrow(axis, 0, lengths[self.rank]).copy_(tensor)
        pieces = zip(self.gather(padded), lengths, strict=True)
        return torch.cat([piece.narrow(axis, 0, length) for piece, length in pieces], axis)

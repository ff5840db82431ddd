"""PyTorch's broadcasting, brought to the operator's [batch, heads, ...]."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._bridge import as_type


class Axes(NamedTuple):
    # Those of the result, before its rows.
    leading: tuple[int, ...]
    # There is just one, and it is the batch. Otherwise the last is the heads.
    lacks_heads: bool

    def fold(self, name: str, tensor: Tensor, trailing: int) -> Tensor:
        """Makes two axes of all but the `trailing` ones. A batch of 1 stays so."""
        rank = max(len(self.leading), 1) + trailing
        if (
            len(self.leading) == 2
            and tensor.dim() == rank
            and tensor.shape[0] in (1, self.leading[0])
        ):
            return tensor
        if tensor.dim() > len(self.leading) + trailing:
            most = len(self.leading) + trailing
            raise ValueError(f"{name} must have at most {most} axes, but is {list(tensor.shape)}")
        tensor = tensor[(None,) * (rank - tensor.dim())]
        batch = self.leading[:-1]
        if not batch:
            return tensor.unsqueeze(1 if self.lacks_heads else 0)
        own = tensor.shape[: len(batch)]
        if any(size != 1 and size != full for size, full in zip(own, batch, strict=True)):
            raise ValueError(f"{name} is {list(tensor.shape)}, but the batch is {list(batch)}")
        if any(size != 1 for size in own):
            tensor = tensor.expand(*batch, *tensor.shape[len(batch) :])
        return tensor.flatten(0, len(batch) - 1)


def _with_heads(tensor: Tensor, heads: int) -> Tensor:
    own = tensor.shape[1]
    if own == heads:
        return tensor
    return (
        tensor.expand(-1, heads, -1, -1) if own == 1 else tensor.repeat_interleave(heads // own, 1)
    )


def broadcast(
    tensors: list[Tensor], needs_heads: bool, working: torch.dtype
) -> tuple[list[Tensor], Axes]:
    """Queries, keys and values with four axes. Shared heads of keys and values stay shared.

    Tensors that are repeated get the `working` type, so that their gradients are summed in it.
    """
    query, key, value = tensors[0].shape, tensors[1].shape, tensors[2].shape
    ranks = [len(query), len(key), len(value)]
    # Even views that change nothing take longer than a short call.
    if ranks == [4, 4, 4] and query[0] == key[0] == value[0] and query[1] >= key[1] == value[1]:
        return tensors, Axes((query[0], query[1]), False)
    if min(ranks) < 2:
        raise ValueError(f"query, key and value need at least 2 axes; got {ranks}")
    rank = max(ranks)
    if rank == 2:
        return [tensor[None, None] for tensor in tensors], Axes((), False)
    tensors = [tensor[(None,) * (rank - tensor.dim())] for tensor in tensors]
    of_query, of_key, of_value = (tensor.shape[-3] for tensor in tensors)
    # Equal first axes may be a batch, with a key mask for each entry.
    if rank == 3 and of_query == of_key == of_value and not needs_heads:
        return [tensor.unsqueeze(1) for tensor in tensors], Axes((of_query,), True)
    try:
        batch = torch.broadcast_shapes(*[tensor.shape[:-3] for tensor in tensors])
    except RuntimeError as error:
        raise ValueError(f"query, key and value differ in their batch: {error}") from None
    shared = of_key if of_key == of_value else math.lcm(of_key, of_value)
    heads = shared if of_query == 1 else of_query
    if of_key != of_value and (shared == 0 or heads % shared):
        raise ValueError(
            f"{heads} query heads cannot share {of_key} key and {of_value} value heads"
        )
    tensors = [as_type(tensor, working) for tensor in tensors]
    folded = [tensor.expand(*batch, -1, -1, -1)[None].flatten(0, -4) for tensor in tensors]
    counts = (heads, shared, shared)
    return [_with_heads(*pair) for pair in zip(folded, counts, strict=True)], Axes(
        (*batch, heads), False
    )

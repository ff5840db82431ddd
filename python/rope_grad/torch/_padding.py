"""Moving padding out of the way, so that it does not count as distance between real tokens."""

import torch
from torch import Tensor


def real_first(is_real: Tensor) -> Tensor:
    """For each row of `[batch, n]`, the order that puts its real tokens before its padding."""
    return torch.argsort((~is_real).byte(), dim=1, stable=True)


def reordered(tensor: Tensor, order: Tensor) -> Tensor:
    """The tokens `order[row]` of each row of `[batch, n, ...]`."""
    indices = order.reshape(*order.shape, *[1] * (tensor.dim() - 2))
    return tensor.gather(1, indices.expand_as(tensor))


def put_back(rows: Tensor, order: Tensor, is_real: Tensor) -> Tensor:
    """Undoes `reordered` for `[batch, n, width]`, and gives the padding zeros."""
    return reordered(rows, torch.argsort(order, dim=1)).masked_fill(~is_real[..., None], 0)

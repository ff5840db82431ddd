"""From the mask that a model hands back to the options of the operator."""

from typing import Any

import torch
from torch import Tensor

from ._masks import is_description, read_description, starts_at_first_key

Options = dict[str, Any]


def require(holds: Tensor, refusal: str) -> None:
    if torch.compiler.is_compiling():
        # A graph cannot branch on a value, so it raises a RuntimeError when it runs.
        torch._assert_async(holds, refusal)
    elif not holds:
        raise NotImplementedError(refusal)


def is_whole_pattern(mask: Tensor | None) -> bool:
    """Whether the mask says all that is seen, and is not just padding."""
    return mask is not None and (mask.dim() != 2 or mask.is_floating_point())


def add_mask(options: Options, mask: Tensor) -> None:
    """Either mask may hold booleans or terms."""
    other = options.get("attn_mask")
    if other is None:
        options["attn_mask"] = mask
    elif mask.dtype == other.dtype == torch.bool:
        options["attn_mask"] = mask & other
    elif torch.bool in (mask.dtype, other.dtype):
        seen, terms = (mask, other) if mask.dtype == torch.bool else (other, mask)
        options["attn_mask"] = terms.masked_fill(~seen, -torch.inf)
    else:
        options["attn_mask"] = mask + other


def _read_matrix(mask: Tensor, heads: int, keys: int) -> Options:
    if mask.shape[-1] != 1 and mask.shape[-1] < keys:
        raise ValueError(f"rope_grad got {keys} keys, but a mask of shape {tuple(mask.shape)}")
    mask = mask[(None,) * (4 - mask.dim())][..., :keys]
    if mask.stride(2) == 0 and not mask.requires_grad:
        mask = mask[:, :, :1]
    if mask.shape[1] not in (1, heads):
        mask = mask.repeat_interleave(heads // mask.shape[1], 1)
    if mask.shape[1:3] != (1, 1) or mask.requires_grad:
        return {"attn_mask": mask}
    if not mask.is_floating_point():
        return {"key_mask": mask[:, 0, 0].expand(-1, keys)}
    hidden = mask <= torch.finfo(mask.dtype).min
    return {"attn_mask": mask.masked_fill(hidden, -torch.inf)}


def as_triangle(mask: Tensor) -> Options:
    """The padding and the causal triangle that a matrix must be, for the polynomial to take it."""
    refusal = "the polynomial of rope_grad takes only padding and a triangle as a dense mask"
    seen = mask if mask.dtype == torch.bool else mask == 0
    if mask.is_floating_point():
        require((seen | (mask <= torch.finfo(mask.dtype).min)).all(), refusal)
    padding, (rows, keys) = seen[:, 0, -1], seen.shape[2:]
    # The furthest that any query sees past its own index.
    anywhere = seen.any(0).any(0)
    last = keys - 1 - anywhere.flip(1).byte().argmax(1)
    offset = ((last - torch.arange(rows)) * anywhere.any(1)).max().clamp(min=0)
    triangle = torch.arange(keys) <= offset + torch.arange(rows)[:, None]
    require((seen == (padding[:, None, None] & triangle)).all(), refusal)
    return {
        "attn_mask": None,
        "key_mask": padding,
        "is_causal": True,
        "query_offset": offset.item(),
    }


def read_mask(mask: Tensor | None, causal: bool, query: Tensor, keys: int) -> tuple[int, Options]:
    """How many keys are in use, and what is seen of them. `causal` is what the layer says."""
    _, heads, queries, _ = query.shape
    if mask is None:
        return keys, {"is_causal": bool(causal and queries > 1)}
    options: Options
    if is_description(mask):
        if mask.shape[3] == 0:
            return keys, {}
        # One query is decoding, which is too brief for the check.
        if queries > 1:
            require(
                starts_at_first_key(mask), "rope_grad does not take a mask whose keys were moved"
            )
        pattern, key_mask = read_description(mask)
        options = {"window_size": (pattern.reach,) * 2, "segment_ids": pattern.segment_ids}
        end = key_mask.shape[1]
        options.update({"key_mask": key_mask, "is_causal": pattern.is_causal})
        return end, {**options, "query_offset": end - queries}
    if is_whole_pattern(mask):
        return keys, _read_matrix(mask, heads, keys)
    end = mask.shape[1]
    offset = end - queries if causal else 0
    return end, {"key_mask": mask, "is_causal": causal, "query_offset": offset}

"""The masks that a model gets from us, and how we read those that it hands back.

A mask passes through the model, which may use it itself. Under a name that it does not know, it
expects the mask of eager attention: additive, with four axes. Only a model that declares that it
hands masks on unread gets a form without the n × n matrix.
"""

import warnings
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig, PreTrainedModel, masking_utils

_HOLDS = "rope_grad applies padding and a causal triangle, but this mask holds "


def _models_for(config_type: type, base: type[PreTrainedModel]) -> list[type[PreTrainedModel]]:
    found = []
    for model in base.__subclasses__():
        own = model.config_class
        if isinstance(own, type) and own is not PreTrainedConfig and issubclass(config_type, own):
            found.append(model)
        found += _models_for(config_type, model)
    return found


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _hands_masks_on(config_type: type) -> bool:
    models = _models_for(config_type, PreTrainedModel)
    own_code = [model for model in models if not model._can_set_attn_implementation()]
    # transformers tells this from the source, which a class defined elsewhere may lack.
    if any(model.__module__.startswith("transformers") for model in own_code):
        name = config_type.__name__.removesuffix("Config")
        warnings.warn(
            f"{name} has attention code of its own, which runs in place of rope_grad", stacklevel=1
        )
    declared = (
        model._supports_sdpa and (model._supports_flash_attn or model._supports_attention_backend)
        for model in models
    )
    return bool(models) and not own_code and all(declared)


def make_mask(**arguments: Any) -> Tensor | None:
    pattern, queries = arguments.get("mask_function"), arguments["q_length"]
    compact = _hands_masks_on(type(arguments.get("config")))
    # A model that will change its causal mask says so.
    implicit = compact and arguments.get("allow_is_causal_skip", True)
    if (
        implicit
        and pattern is masking_utils.causal_mask_function
        and not arguments.get("kv_offset")
    ):
        # The padding up to the last query stands for the triangle.
        padding, end = arguments.get("attention_mask"), int(arguments.get("q_offset", 0)) + queries
        if padding is None:
            return torch.ones(arguments["batch_size"], end, dtype=torch.bool)
        return nn.functional.pad(padding, (0, end - padding.shape[-1]))
    one_row = compact and pattern is masking_utils.bidirectional_mask_function
    changes = {"allow_is_causal_skip": implicit, "q_length": 1 if one_row else queries}
    seen: Tensor | None = masking_utils.sdpa_mask(**arguments | changes)
    if seen is None:
        return None
    dtype = arguments.get("dtype", torch.float32)
    additive = torch.where(seen, torch.zeros((), dtype=dtype), torch.finfo(dtype).min)
    return additive.expand(-1, -1, queries, -1)


class Seen(NamedTuple):
    """What the queries see, in the operator's terms."""

    # How many keys are in use. A static cache has unused room past them.
    keys: int
    key_mask: Tensor | None
    # That of the causal triangle, if there is one.
    offset: int | None


def is_dense(mask: Tensor | None) -> bool:
    """Whether the mask is the whole pattern, and not just padding."""
    return mask is not None and (mask.dim() != 2 or mask.is_floating_point())


def as_booleans(mask: Tensor) -> Tensor:
    """A dense mask as [batch, heads, queries or 1, keys], true where a query attends."""
    mask = mask[(None,) * (4 - mask.dim())]
    mask = mask[:, :, :1] if mask.stride(2) == 0 else mask
    if mask.dtype == torch.bool:
        return mask
    if mask.requires_grad or not mask.is_floating_point():
        raise NotImplementedError(_HOLDS + "a bias")
    seen = mask == 0
    _require((seen | (mask <= torch.finfo(mask.dtype).min)).all(), _HOLDS + "a bias")
    return seen


def _require(holds: Tensor, refusal: str) -> None:
    if torch.compiler.is_compiling():
        # A graph cannot branch on a value, so it raises a RuntimeError when it runs.
        torch._assert_async(holds, refusal)
    elif not holds:
        raise NotImplementedError(refusal)


def read_mask(mask: Tensor | None, causal: bool, queries: int, keys: int) -> Seen:
    """`causal` is what the layer says of itself. A mask from `make_mask` overrules it."""
    if mask is None:
        return Seen(keys, None, 0 if causal and queries > 1 else None)
    if not is_dense(mask):
        end = mask.shape[1]
        return Seen(end, mask, end - queries if causal or mask.dtype == torch.bool else None)
    if mask.shape[-1] != 1 and mask.shape[-1] < keys:
        raise ValueError(f"rope_grad got {keys} keys, but a mask of shape {tuple(mask.shape)}")
    seen = as_booleans(mask)[..., :keys].expand(-1, -1, -1, keys)
    padding, rows = seen[:, 0, -1], seen.shape[2]
    # The furthest that any query sees past its own index.
    anywhere = seen.any(0).any(0)
    last = keys - 1 - anywhere.flip(1).byte().argmax(1)
    offset = ((last - torch.arange(rows)) * anywhere.any(1)).max().clamp(min=0)
    triangle = torch.arange(keys) <= offset + torch.arange(rows)[:, None]
    _require(
        (seen == (padding[:, None, None] & triangle)).all(),
        _HOLDS + "something else, such as a sliding window or packed sequences",
    )
    if rows == 1 or (not torch.compiler.is_compiling() and offset >= keys - 1):
        return Seen(keys, padding, None)
    return Seen(keys, padding, cast(int, offset.item()))

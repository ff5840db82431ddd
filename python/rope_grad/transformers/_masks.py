"""The masks that a model gets from us.

A mask passes through the model, which may use it itself. Under a name that it does not know, it
expects the mask of eager attention: additive, with four axes. Only a model that declares that it
hands masks on unread gets a description in place of the n × n matrix.

A description is an int32 tensor [batch, code, queries, keys], whose middle axes are broadcast. An
entry is four times the key's segment, plus 2 for the first key, plus 1 unless it is padding. The
length of the code's axis tells the pattern: unlike a value, a length is known to the compiler, and
unlike an attribute, it survives checkpointing. The last query sits at the last key, so a model may
drop the first queries, as Gemma 4 does. One that moves the keys is refused.

A mask that we were asked for is the only source of a window, as under eager attention. So it is
never None where a keyword might bring one.
"""

import inspect
import sys
import warnings
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig, PreTrainedModel, masking_utils

from ._patterns import Pattern, recognise

# A description without keys, which no layer has to read.
_NOTHING_HIDDEN = torch.zeros(1, 2, 1, 0, dtype=torch.int32, device="cpu")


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


@cache
def _asks_for_matrices(module: str) -> bool:
    try:
        source = inspect.getsource(sys.modules[module])
    except (KeyError, OSError, TypeError):
        return True
    return "allow_is_causal_skip" in source or "allow_is_bidirectional_skip" in source


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _may_change_masks(config_type: type) -> bool:
    models = _models_for(config_type, PreTrainedModel)
    return any(_asks_for_matrices(model.__module__) for model in models)


def is_description(mask: Tensor | None) -> bool:
    return mask is not None and mask.dim() == 4 and mask.dtype == torch.int32 and mask.shape[1] > 1


def read_description(mask: Tensor) -> tuple[Pattern, Tensor]:
    """The pattern, and the key mask."""
    code, entries = mask.shape[1] - 2, mask[:, 0, 0]
    ids = entries // 4 if code % 4 >= 2 else None
    return Pattern(bool(code % 2 == 1), code // 4 - 1, ids), entries % 2 == 1


def starts_at_first_key(mask: Tensor) -> Tensor:
    """Whether the keys of a description still lie where they were described."""
    return (mask[:, 0, 0, 0] % 4 >= 2).all()


def _describe(pattern: Pattern, arguments: dict[str, Any]) -> Tensor | None:
    first, queries = arguments.get("kv_offset", 0), arguments["q_length"]
    # The keys up to the last query. A static cache has unused room past them.
    end = int(arguments.get("q_offset", 0)) + queries
    is_square = first == 0 and end == queries == arguments["kv_length"]
    if not (pattern.is_causal or is_square) or not 0 < end - first <= arguments["kv_length"]:
        return None
    padding = arguments.get("attention_mask")
    if padding is None:
        entries = torch.ones(arguments["batch_size"], end - first, dtype=torch.int32)
    else:
        entries = nn.functional.pad(padding, (0, end - padding.shape[-1]))[:, first:].int()
    entries = entries + 2 * (torch.arange(end - first) == 0).int()
    is_packed = pattern.segment_ids is not None
    if pattern.segment_ids is not None:
        entries = entries + 4 * pattern.segment_ids.int()
    code = int(pattern.is_causal) + 2 * int(is_packed) + 4 * (pattern.reach + 1)
    return entries[:, None, None].expand(-1, 2 + code, queries, -1)


def _may_describe(pattern: Pattern, arguments: dict[str, Any]) -> bool:
    # A model that will change its mask asks for a matrix, but so does transformers when it packs.
    if pattern.segment_ids is not None:
        return not _may_change_masks(type(arguments.get("config")))
    side = "causal" if pattern.is_causal else "bidirectional"
    return bool(arguments.get(f"allow_is_{side}_skip", True))


def _hides_nothing(pattern: Pattern, arguments: dict[str, Any]) -> bool:
    """Whether one query sees a whole cache, as in decoding."""
    if torch.compiler.is_compiling() or torch._C._get_tracing_state():
        return False
    end, padding = int(arguments.get("q_offset", 0)) + 1, arguments.get("attention_mask")
    return (
        pattern.is_causal
        and pattern.reach < 0
        and pattern.segment_ids is None
        and arguments["q_length"] == 1
        and arguments.get("kv_offset", 0) == 0
        and arguments["kv_length"] == end
        and (
            padding is None
            or (type(padding) is Tensor and padding.shape[-1] == end and bool(padding.all()))
        )
    )


def make_mask(**arguments: Any) -> Tensor | None:
    function, queries = arguments.get("mask_function"), arguments["q_length"]
    compact = _hands_masks_on(type(arguments.get("config")))
    # Padding alone fits into one row of the form that every model knows.
    one_row = function is masking_utils.bidirectional_mask_function
    pattern = recognise(function) if compact and not one_row else None
    if pattern is not None and _may_describe(pattern, arguments):
        if _hides_nothing(pattern, arguments):
            return _NOTHING_HIDDEN
        description = _describe(pattern, arguments)
        if description is not None:
            return description
    one_row = one_row and compact
    changes: dict[str, Any] = {"allow_is_causal_skip": False, "q_length": 1 if one_row else queries}
    if getattr(arguments.get("config"), "sliding_window", None) is not None:
        changes["allow_is_bidirectional_skip"] = False
    seen: Tensor | None = masking_utils.sdpa_mask(**{**arguments, **changes})
    if seen is None:
        return None
    dtype = arguments.get("dtype", torch.float32)
    additive = torch.where(seen, torch.zeros((), dtype=dtype), torch.finfo(dtype).min)
    return additive.expand(-1, -1, queries, -1)
